"""The matrices and loads of a form that is linear in the unknown."""

import numpy as np

from fe_resum.errors import UnsupportedFormError
from fe_resum.forms.refusals import refusal
from fe_resum.forms.separation import inputs_of, multipliers_of
from fe_resum.methods.shifted.forcing import Forcing
from fe_resum.methods.shifted.pencil import LinearPencil
from fe_resum.methods.shifted.work import Work
from fe_resum.systems.form_system import FormSystem

_REMEDY = "Leave method out, and one that takes this form is chosen."


class LinearParts:
    """A view of a started, linear system, which follows its changes. All methods are collective.

    Attributes:
        forcing: The sources and boundary data.
        fixed: The state's entries that boundary data set.
        work: What the method has cost beside its sparse solves and factorisations.
    """

    def __init__(self, system: FormSystem) -> None:
        self._system, layout = system, system.layout
        sources = [group.pointwise for group in system.groups]
        levels = len(layout.functions)
        self.work = Work(layout.comm.allreduce(layout.size) / layout.comm.size)
        self.forcing = Forcing(
            system.clock, sources, system.boundary, levels, system.norm, self.work
        )
        self.fixed = np.flatnonzero(layout.repeated(system.boundary.fixed))
        self._pencil: LinearPencil | None = None

    @property
    def pencil(self) -> LinearPencil:
        """The form's matrices; another object after they have changed."""
        system = self._system
        matrices = system.jacobians.constant_matrices(len(system.layout.functions))
        if self._pencil is None or self._pencil.matrices != matrices:
            self._pencil = LinearPencil(
                matrices,
                system.layout,
                system.boundary.fixed,
                system.free_constants,
                system.norm,
                system.settings,
                self.work,
            )
        return self._pencil


def why_not_linear(system: FormSystem) -> UnsupportedFormError | None:
    """The refusal of a system that the shifted method cannot take, or None."""
    for piece in system.structure.rest:
        factors = list(piece.factors.values())
        if not inputs_of(factors, "unknown"):
            continue
        multipliers = multipliers_of(factors, lambda node: "unknown" in node.kinds)
        if multipliers is not None and any(node.live for node in multipliers):
            cause = "an operator that is constant in time, and this term's depends on t"
        else:
            cause = "a form that is linear in the unknown, and this term is nonlinear"
        return refusal(f'method="shifted" needs {cause}', piece.integral, _REMEDY)
    if system.has_switches:
        return refusal(
            'method="shifted" needs data that switch at the same time everywhere, and a '
            "branch in this form or its boundary data depends on both the place and t",
            system.form,
            f"Smooth the branch. Or: {_REMEDY}",
        )
    if len(system.layout.functions) == 2 and any(system.structure.lags.values()):
        return refusal(
            'method="shifted" takes no constraint in a form that is second order in time',
            system.form,
            _REMEDY,
        )
    return None
