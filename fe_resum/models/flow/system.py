"""The momentum equation with a projection, as a system for the continuation loop."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fe_resum.control.options import StepOptions
from fe_resum.errors import MeshError, UnsupportedFormError
from fe_resum.forms.bases import owned_size
from fe_resum.forms.refusals import check_data
from fe_resum.linalg.solver import SolverSettings, UnsolvableMatrix
from fe_resum.models.flow.boundaries import permeable_facets
from fe_resum.models.flow.projections import DarcyProjection, Projection
from fe_resum.numerics.norm import Tolerance
from fe_resum.parallel import greatest, on_any_rank
from fe_resum.systems.form_system import FormSystem


class FlowSystem(FormSystem):
    """The state is the velocity; the pressure comes with each rate.

    Attributes:
        permeable: The owned boundary facets on which the normal velocity is free.
        rate_divergence: What the projection left in the rate at the last `remember`.
    """

    stiffness_remedy = (
        "Viscosity on the smallest cells sets it: try order=20 or a mesh without very small "
        "cells; otherwise an implicit method is the better choice."
    )
    inverse: Projection

    def __init__(
        self,
        form: ufl.Form,
        u: fem.Function,
        p: fem.Function,
        t: fem.Constant,
        bcs: Sequence[Any] | None,
        options: StepOptions,
        settings: SolverSettings,
        compile_options: dict[str, Any],
    ) -> None:
        self._pressure_space = p.function_space
        super().__init__(form, u, t, None, bcs, options, settings, compile_options)
        self._comm = u.function_space.mesh.comm
        self.rate_divergence = np.zeros(owned_size(p.function_space))
        self.permeable = permeable_facets(u.function_space, self.boundary)
        closed = not on_any_rank(self._comm, len(self.permeable) > 0)
        self._projection_arguments = p.function_space, closed, settings, compile_options
        self.inverse = DarcyProjection(self, *self._projection_arguments)
        check_data(self.data, [p], u.function_space.mesh)

    def start(self, time: float) -> None:
        try:
            super().start(time)
        except UnsupportedFormError as error:
            if not isinstance(error.__context__, UnsolvableMatrix):
                raise
            raise MeshError(
                "The pressure is not determined on this mesh. Look for a cell whose vertices are "
                'all on walls, and refine or split it, or use projection="chorin"; and for a '
                "closed part that is not connected to the rest."
            ) from None
        self.inverse.check_balance(time)
        self.inverse.check_balance(time, of_rate=True)

    def rate(self, time: float, state: np.ndarray) -> np.ndarray:
        self.inverse.unloaded = state
        return super().rate(time, state)

    @property
    def acceleration(self) -> np.ndarray:
        """The last rate."""
        return self._origin[2][: self.size]

    def remember(self) -> None:
        """Notes that the state of the last rate is the one that the user's Functions hold."""

    def has_rate_of(self, state: np.ndarray) -> bool:
        """Whether the last rate, and so the pressure, belongs to this very array."""
        return self._origin[1] is state

    def tolerance(self, state: np.ndarray) -> Tolerance:
        # At rest under a force the velocity is all rounding error; the pressure gives its scale.
        pressure = greatest(self._comm, np.abs(self.inverse.pressure))
        return self._tolerance(state, float(np.sqrt(pressure)))
