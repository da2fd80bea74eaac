"""How a stepper turns its problem into what the time loop needs."""

from fe_resum.control.implicit import ImplicitEquations
from fe_resum.steppers.hooks import Hooks
from fe_resum.steppers.stage import Stage
from fe_resum.systems.form_system import FormSystem
from fe_resum.systems.implicit import FormEquations
from fe_resum.systems.problem import Problem


class Model:
    """A plain form; a ready-made equation overrides what it needs. All methods are collective.

    They are called again if `update` turns out to set more than it did at first.
    """

    def system(self, problem: Problem) -> FormSystem:
        """The system, not yet started."""
        return FormSystem(problem)

    def equations(self, system: FormSystem) -> ImplicitEquations:
        """Those of the implicit step. Called when they are first needed."""
        return FormEquations(system)

    def hooks(self, system: FormSystem, stage: Stage) -> Hooks:
        """The model's part in the run of a started system."""
        return Hooks()
