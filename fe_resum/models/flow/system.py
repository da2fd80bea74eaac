"""The momentum equation with a projection, as a system for the time loop."""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from fe_resum.assembly.dofs.conditions import SortedConditions
from fe_resum.assembly.dofs.periodic import periodic
from fe_resum.assembly.tolerance import dof_weights
from fe_resum.control.method import Segment
from fe_resum.errors import MeshError, OptionError, UnsupportedFormError
from fe_resum.forms.refusals import check_data
from fe_resum.linalg.solver import UnsolvableMatrix
from fe_resum.models.flow.boundaries import permeable_facets
from fe_resum.models.flow.constraint import Constraint
from fe_resum.models.flow.projections import DarcyProjection, Projection
from fe_resum.numerics.norm import Norm, Tolerance
from fe_resum.parallel import greatest
from fe_resum.systems.form_system import FormSystem
from fe_resum.systems.problem import Problem


class FlowSystem(FormSystem):
    """The state is the velocity; the pressure comes with each rate.

    Attributes:
        permeable: The owned boundary facets on which the normal velocity is free.
        pressure_conditions: Make the pressure periodic wherever the velocity is.
        pressure_numbering: Of the pressure's entries.
        rate_divergence: What the projection left in the rate at the last `observe`.
        traction_left_out: The open boundaries' term, if the form does not hold it.
    """

    inverse: Projection

    def __init__(self, problem: Problem, p: fem.Function) -> None:
        self._pressure_space = space = p.function_space
        conditions = SortedConditions(problem.bcs, problem.fields.spaces)
        self.pressure_conditions = [periodic(space, shift) for shift in _periods(conditions)]
        self.pressure_numbering = SortedConditions(self.pressure_conditions, [space]).numbering
        super().__init__(replace(problem, needs_series=True))
        self._comm = space.mesh.comm
        self.traction_left_out = ufl.Form([])
        self.rate_divergence = np.zeros(self.pressure_numbering.size)
        self.permeable = permeable_facets(self.conditions, self.boundary)
        self.constraint = Constraint(self, self.pressure_numbering, self.permeable)
        self.inverse = DarcyProjection(self, self.constraint)
        check_data(self.data, [p], self._comm)

    @property
    def has_multipliers(self) -> bool:
        return True

    def start(self, time: float, *, needs_rate: bool = True) -> None:
        try:
            super().start(time)
        except UnsupportedFormError as error:
            if not isinstance(error.__cause__, UnsolvableMatrix):
                raise
            raise MeshError(
                "The pressure is not determined on this mesh. Look for a closed part that is not "
                "connected to the rest."
            ) from None
        self.inverse.check_balance(time)
        self.inverse.check_balance(time, of_rate=True)

    def rate(self, time: float, state: np.ndarray) -> np.ndarray:
        self._acceleration = super().rate(time, state)
        return self._acceleration

    def observe(self, time: float, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pressure and the acceleration in a state that the user's Functions will hold."""
        self._evaluate(time, state)
        return self.inverse.pressure, self._acceleration

    def observe_exact(self) -> None:
        """Notes that the user's Functions will hold a state of the implicit step."""

    def review(self, segment: Segment, *, is_last: bool) -> None:
        """A step is about to be shown, which may be the call's last."""

    def pressure_at(self, time: float, state: np.ndarray) -> np.ndarray:
        """The pressure in any state."""
        self._evaluate(time, state)
        return self.inverse.pressure

    def pressure_norm(self) -> Norm:
        """About the root mean square of a pressure."""
        scales = np.sqrt(dof_weights(self.pressure_numbering, self.clock.scalariser, 2))
        return Norm(scales, comm=self._comm)

    def suspend_split(self) -> bool:
        """The implicit step takes over; returns whether the states so far came from a split."""
        return False

    def resume_split(self) -> None:
        """The series takes over again."""

    @property
    def speed_to_come(self) -> float:
        """That which data are about to give a fluid at rest."""
        return float(np.max(self._tolerance.fields.to_come))

    def tolerance(self, state: np.ndarray) -> Tolerance:
        return self.tolerance_under(self.inverse.pressure, state)

    def tolerance_under(self, pressure: np.ndarray, state: np.ndarray) -> Tolerance:
        """At rest under a force the velocity is all rounding; the pressure gives its scale."""
        speed = float(np.sqrt(greatest(self._comm, np.abs(pressure))))
        return self._tolerance.fields(state, speed)


def _periods(conditions: SortedConditions) -> list[tuple[float, ...]]:
    """The shifts under which the velocity is periodic."""
    for _, condition in conditions.periodic:
        if not conditions.is_whole(0, condition):
            raise OptionError(
                "A flow must be periodic in all components of its velocity. Give periodic the "
                "whole space of u; the pressure follows."
            )
    return list(dict.fromkeys(tuple(condition.shift) for _, condition in conditions.periodic))
