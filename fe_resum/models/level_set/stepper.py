"""`LevelSet`: an interface carried by a flow."""

import math
from collections.abc import Generator
from dataclasses import replace
from time import perf_counter
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from fe_resum.assembly.state_layout import write
from fe_resum.control.expansion import Segment
from fe_resum.errors import OptionError
from fe_resum.forms.bases import owned_size
from fe_resum.models.level_set.contour import Contour, ContourFinder
from fe_resum.models.level_set.distance import make_signed_distance
from fe_resum.models.level_set.transport import Transport
from fe_resum.observers.step import Step
from fe_resum.steppers.arguments import check_state
from fe_resum.steppers.stepper import Stepper
from fe_resum.summation.protocol import Summation

# Root mean square of |grad phi| - 1 on the interface, below which a step's end is left alone.
_SLOPE_SLACK = 0.02


class LevelSet(Stepper):
    """Steps `phi' + velocity . grad(phi) = 0`. The interface is `phi = 0`, its inside `phi < 0`.

    The other options and methods are those of `Stepper`.

    Args:
        phi: In a scalar, continuous Lagrange space; degree 2 is a good choice.
        t: Holds the start time, and then the time of `phi`.
        velocity: Numbers, a Function, or UFL in space and time.
        inflow: The value of `phi` wherever the velocity enters the domain, if it does: a number,
            a Function, or UFL in space and time.
        reinitialize: Whether to make `phi` a signed distance again at the end of each step at
            which it has ceased to be one.
    """

    def __init__(
        self,
        phi: fem.Function,
        t: fem.Constant,
        *,
        velocity: Any,
        inflow: Any = None,
        reinitialize: bool = False,
        summation: str | Summation = "pade",
        order: int | None = None,
        rtol: float = 1e-6,
        atol: float | None = None,
        max_step: float = math.inf,
        petsc_options: dict[str, Any] | None = None,
        petsc_options_prefix: str = "fe_resum_",
        jit_options: dict[str, Any] | None = None,
    ) -> None:
        started = perf_counter()
        check_state(phi, t)
        _check_space(phi)
        self._finder = ContourFinder(phi.function_space)
        self._work = fem.Function(phi.function_space)
        self._reinitializes = reinitialize
        self._transport = Transport(phi, t, velocity, inflow, jit_options)
        self._transport.follow_velocity()
        super().__init__(
            self._transport.form,
            phi,
            t,
            summation=summation,
            order=order,
            rtol=rtol,
            atol=atol,
            max_step=max_step,
            petsc_options=petsc_options,
            petsc_options_prefix=petsc_options_prefix,
            jit_options=jit_options,
        )
        self.stats.setup_time = perf_counter() - started

    def inside_measure(self) -> float:
        """The area, or in 3D the volume, where `phi` is negative now. Collective."""
        return sum(self._comm.allgather(self._contour(self._u).inside))

    def interface_measure(self) -> float:
        """The length, or in 3D the area, of the interface now. Collective."""
        return sum(self._comm.allgather(float(self._contour(self._u).sizes.sum())))

    def reinitialize(self) -> None:
        """Makes `phi` the signed distance to its interface, if it has one. Collective."""
        make_signed_distance(self._u, self._contour(self._u))

    def _contour(self, phi: fem.Function) -> Contour:
        phi.x.scatter_forward()
        return self._finder(phi.x.array)

    def _take_up_changes(self) -> None:
        if self._watch.changes():
            self._transport.follow_velocity()
            super()._take_up_changes()

    def _follow(self, segment: Segment, *others: Any) -> Generator[Step | float, None, bool]:
        if self._reinitializes:
            segment = self._reinitialized(segment)
        stopped = yield from super()._follow(segment, *others)
        if not self._system.autonomous:
            self._transport.follow_velocity()
            super()._take_up_changes()
        return stopped

    def _reinitialized(self, segment: Segment) -> Segment:
        write(segment.end_state, self._work)
        contour = self._contour(self._work)
        departures = np.linalg.norm(contour.gradients, axis=1) - 1
        excess = contour.sizes @ (departures**2 - _SLOPE_SLACK**2)
        if sum(self._comm.allgather(excess)) <= 0:
            return segment
        make_signed_distance(self._work, contour)
        state = self._work.x.array[: owned_size(self._work.function_space)].copy()
        self._loop.restart(segment.t_end, state)
        return replace(segment, end_state=state)

    def _checkpointed_scalars(self) -> dict[str, float]:
        return super()._checkpointed_scalars() | {"slowness": float(self._transport.slowness)}

    def _loaded(self, scalars: dict[str, float]) -> None:
        self._transport.slowness.value = scalars.get("slowness", 0.0)


def _check_space(phi: fem.Function) -> None:
    element, mesh = phi.ufl_element(), phi.function_space.mesh
    lagrange = getattr(element, "element_family", None) == basix.ElementFamily.P
    if phi.ufl_shape or not lagrange or element.discontinuous:
        raise OptionError(
            'phi must be a scalar Function in ("Lagrange", degree), such as degree 2.'
        )
    if mesh.topology.dim != mesh.geometry.dim:
        raise OptionError("LevelSet needs a mesh that fills its space, not a surface or a curve.")
