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
    """Moves an interface with a given velocity, by solving `phi' + velocity . grad(phi) = 0`.

    The interface is where `phi = 0`, and its inside is where `phi < 0`. The class has all the
    methods of `Stepper`, and its attribute `stats`. The scheme does not conserve the inside's area
    exactly, so watch `inside_measure()` and refine the mesh if it drifts.

    Args:
        phi: A Function in a scalar, continuous Lagrange space; degree 2 is a good choice. The
            cells may be intervals, triangles, quadrilaterals, tetrahedra or hexahedra. The mesh
            must not be a curve or a surface in a space of higher dimension.
        t: A scalar Constant that holds the start time, and then the time of `phi`.
        velocity: A vector of numbers, a Function, or UFL in space and time.
        inflow: The value of `phi` wherever the velocity enters the domain. It is a number, a
            Function, or UFL in space and time. `phi.copy()` keeps the initial values there.
        reinitialize: Whether to keep `phi` a signed distance. It is then reinitialised at the end
            of each step at which its slope on the interface differs from 1 by more than 2%, in
            the root mean square. Times inside a step are not reinitialised. A resolved interface
            is usually more accurate without this.
        **options: The other keyword options of `Stepper`, such as `rtol` and `update`.

    Raises:
        OptionError: An argument is outside its limits, or the velocity enters the domain and
            `inflow` is not given. The latter can also happen during a run.

    Examples:
        A swirl deforms a circle of radius 0.15, and keeps its area.

        >>> import fe_resum as fr
        >>> import numpy as np
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> from ufl import SpatialCoordinate, as_vector, cos, pi, sin
        >>> domain = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8, mesh.CellType.quadrilateral)
        >>> phi = fem.Function(fem.functionspace(domain, ("Lagrange", 2)))
        >>> phi.interpolate(lambda p: np.hypot(p[0] - 0.5, p[1] - 0.75) - 0.15)
        >>> t, (x, y) = fem.Constant(domain, 0.0), pi * SpatialCoordinate(domain)
        >>> swirl = as_vector([-(sin(x) ** 2) * sin(2 * y), sin(2 * x) * sin(y) ** 2])
        >>> level_set = fr.LevelSet(phi, t, velocity=cos(pi * t) * swirl)
        >>> level_set.solve(0.1)
        0.1
        >>> print(f"{level_set.inside_measure():.2f}")
        0.07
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
        """Returns the area, or in 3D the volume, where `phi < 0`. All ranks must call it."""
        return sum(self._comm.allgather(_contour(self._finder, self._phi).inside))

    def interface_measure(self) -> float:
        """Returns the length, or in 3D the area, of the interface. All ranks must call it."""
        return sum(self._comm.allgather(float(_contour(self._finder, self._phi).sizes.sum())))

    def reinitialize(self) -> None:
        """Replaces `phi` by the signed distance to its interface. All ranks must call it.

        If there is no interface, `phi` stays as it is.
        """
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
