"""`LevelSet`: an interface carried by a flow."""

from dataclasses import replace
from time import perf_counter
from typing import Unpack

import basix
import numpy as np
from dolfinx import fem

from fe_resum.assembly.state_layout import write
from fe_resum.control.method import Segment
from fe_resum.errors import OptionError
from fe_resum.forms.bases import owned_size
from fe_resum.forms.expressions import Given
from fe_resum.forms.mesh_links import MeshLinks
from fe_resum.models.level_set.contour import Contour, ContourFinder
from fe_resum.models.level_set.distance import make_signed_distance
from fe_resum.models.level_set.transport import Transport
from fe_resum.steppers.arguments import check_single, check_state
from fe_resum.steppers.hooks import Hooks
from fe_resum.steppers.model import Model
from fe_resum.steppers.options import Options
from fe_resum.steppers.stage import Stage
from fe_resum.steppers.stepper import Stepper
from fe_resum.systems.form_system import FormSystem
from fe_resum.systems.problem import Problem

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
        velocity: Given,
        inflow: Given | None = None,
        reinitialize: bool = False,
        **options: Unpack[Options],
    ) -> None:
        started = perf_counter()
        check_single(phi, "LevelSet")
        check_state(phi, t)
        _check_space(phi)
        maps, is_updated = MeshLinks(options.get("entity_maps")).maps, bool(options.get("update"))
        transport = Transport(
            phi, t, velocity, inflow, options.get("jit_options"), maps, is_updated
        )
        self._phi, self._finder = phi, ContourFinder(phi.function_space)
        self._model = _Model(transport, self._finder, phi.copy() if reinitialize else None)
        super().__init__(transport.form, phi, t, **options)
        self.stats.setup_time = perf_counter() - started

    def inside_measure(self) -> float:
        """The area, or in 3D the volume, where `phi` is negative now. Collective."""
        return sum(self._comm.allgather(_contour(self._finder, self._phi).inside))

    def interface_measure(self) -> float:
        """The length, or in 3D the area, of the interface now. Collective."""
        return sum(self._comm.allgather(float(_contour(self._finder, self._phi).sizes.sum())))

    def reinitialize(self) -> None:
        """Makes `phi` the signed distance to its interface, if it has one. Collective."""
        make_signed_distance(self._phi, _contour(self._finder, self._phi))


class _Model(Model):
    def __init__(
        self, transport: Transport, finder: ContourFinder, work: fem.Function | None
    ) -> None:
        self._transport, self._finder, self._work = transport, finder, work

    def system(self, problem: Problem) -> FormSystem:
        problem.data.start_afresh()
        self._transport.follow_velocity()
        return super().system(problem)

    def hooks(self, system: FormSystem, stage: Stage) -> Hooks:
        steady = system.autonomous and not self._transport.is_timed
        return _Hooks(self._transport, self._finder, self._work, steady)


class _Hooks(Hooks):
    """Keeps the penalty in step with the velocity; and, given a work Function, `phi` a distance."""

    def __init__(
        self, transport: Transport, finder: ContourFinder, work: fem.Function | None, steady: bool
    ) -> None:
        self._transport, self._finder, self._work, self._steady = transport, finder, work, steady

    def before_update(self) -> None:
        self._transport.follow_velocity()

    def after_step(self) -> None:
        if not self._steady:
            self._transport.follow_velocity()

    def amended(self, segment: Segment) -> Segment:
        if (work := self._work) is None:
            return segment
        write(segment.end_state, work)
        contour, space = _contour(self._finder, work), work.function_space
        departures = np.linalg.norm(contour.gradients, axis=1) - 1
        excess = contour.sizes @ (departures**2 - _SLOPE_SLACK**2)
        if sum(space.mesh.comm.allgather(excess)) <= 0:
            return segment
        make_signed_distance(work, contour)
        return replace(segment, end_state=work.x.array[: owned_size(space)].copy())

    def checkpoint_scalars(self) -> dict[str, float]:
        return {"slowness": float(self._transport.slowness)}

    def after_load(self, scalars: dict[str, float]) -> None:
        self._transport.slowness.value = scalars.get("slowness", 0.0)


def _contour(finder: ContourFinder, phi: fem.Function) -> Contour:
    phi.x.scatter_forward()
    return finder(phi.x.array)


def _check_space(phi: fem.Function) -> None:
    element, mesh = phi.ufl_element(), phi.function_space.mesh
    lagrange = getattr(element, "element_family", None) == basix.ElementFamily.P
    if phi.ufl_shape or not lagrange or element.discontinuous:
        raise OptionError(
            'phi must be a scalar Function in ("Lagrange", degree), such as degree 2.'
        )
    if mesh.topology.dim != mesh.geometry.dim:
        raise OptionError("LevelSet needs a mesh that fills its space, not a surface or a curve.")
