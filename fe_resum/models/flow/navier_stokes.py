"""`NavierStokes`: incompressible flow on Taylor-Hood elements."""

import math
from collections.abc import Sequence
from numbers import Real
from time import perf_counter
from typing import Unpack

import numpy as np
import ufl
from dolfinx import fem

from fe_resum.assembly.dofs.conditions import Conditions
from fe_resum.control.implicit import ImplicitEquations
from fe_resum.errors import MeshError, OptionError
from fe_resum.forms.expressions import Given
from fe_resum.forms.fields import Fields
from fe_resum.models.flow.boundaries import (
    OpenBoundary,
    check_fills_space,
    check_open,
    checked_facets,
    checked_open_boundaries,
    traction,
    warn_of_forgotten_walls,
)
from fe_resum.models.flow.boundary_force import BoundaryForce
from fe_resum.models.flow.chorin.system import ChorinSystem
from fe_resum.models.flow.coupled import CoupledFlow
from fe_resum.models.flow.hooks import FlowHooks
from fe_resum.models.flow.momentum import Momentum
from fe_resum.models.flow.projections import DarcyProjection, may_need_definite_matrices
from fe_resum.models.flow.system import FlowSystem
from fe_resum.steppers.arguments import check_single, check_state
from fe_resum.steppers.driver import Driver
from fe_resum.steppers.hooks import Hooks
from fe_resum.steppers.model import Model
from fe_resum.steppers.options import Options, checked_settings
from fe_resum.steppers.stage import Stage
from fe_resum.systems.form_system import FormSystem
from fe_resum.systems.problem import Problem


class NavierStokes(Driver):
    """Solves the incompressible Navier-Stokes equations on Taylor-Hood elements, in 2D or 3D.

    The equations are `u' + (u . grad) u - div(nu grad u) + grad p = force` and `div u = 0`. The
    methods and the attribute `stats` are those of `Stepper`. There is no upwinding and no
    turbulence model, so the mesh must resolve the flow.

    A boundary without a condition on the normal velocity is open. There,
    `nu du/dn - p n = -pressure n` holds, and the pressure is 0 unless you give one. You get a
    warning if such a boundary looks like a forgotten wall. In a closed domain `p` has mean zero,
    and a run raises `OptionError` if inflow and outflow differ by more than 0.2% of their sum.

    Args:
        u: The velocity, in a vector Lagrange space of degree 2 or more. Before the first step it
            is projected in L2, so that it meets the boundary conditions and has no divergence.
        p: A Function in a continuous Lagrange space of lower degree. Whenever `u` is written, it
            receives the pressure divided by the density.
        t: A scalar Constant that holds the start time, and then the time of `u`.
        nu: The kinematic viscosity. It is a number, 0 or more, or scalar UFL in space, time and
            `u`.
        bcs: A list of conditions on the velocity or on its components. Where two overlap, the
            later one holds. A condition on one component gives a slip wall along an axis. Where
            the velocity is periodic, so is the pressure.
        force: The force per unit mass. It is a vector of numbers, or UFL in space, time and `u`.
        open_boundaries: A list of pairs `(facets, pressure)`. Each has an array of boundary facets
            and the pressure over density there, as a number or scalar UFL.
        projection: How the series is kept free of divergence. The default, `"darcy"`, is exact.
            `"chorin"` splits each term into two mass solves and a Poisson solve, which is faster
            on large meshes. `rtol` does not bound the error of this splitting, but you get a
            warning if its estimate passes 4% of the greatest speed. With `"chorin"`, the pressure
            of an open boundary must not depend on `u` or on the normal. Implicit steps are exact
            with either projection.
        feedback: The rate, in 1 / time, at which `"chorin"` damps the divergence that it leaves.
            By default it follows the fastest rate of the flow. 0 gives the published scheme, in
            which the divergence builds up. Giving it selects `"chorin"` and `method="series"`.
        **options: The keyword options of `Stepper`, such as `rtol` and `update`. The option
            `velocity` and the method `"shifted"` do not apply.

    Raises:
        OptionError: The spaces are not a Taylor-Hood pair, a given pressure would have no effect,
            or another argument is outside its limits.
        MeshError: The equations do not determine the pressure on this mesh.
        UnsupportedFormError: The data hold a term that the chosen method cannot solve.

    Examples:
        A pressure difference drives a channel flow, whose speed in the middle tends to 1.

        >>> import fe_resum as fr
        >>> import numpy as np
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> domain = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
        >>> Q = fem.functionspace(domain, ("Lagrange", 1))
        >>> u, p, t = fem.Function(V), fem.Function(Q), fem.Constant(domain, 0.0)
        >>> inlet = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0))
        >>> walls = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], x[1] ** 2))
        >>> no_slip = fr.dirichletbc([0, 0], fem.locate_dofs_topological(V, 1, walls), V)
        >>> flow = fr.NavierStokes(u, p, t, nu=1.0, bcs=[no_slip], open_boundaries=[(inlet, 8.0)])
        >>> flow.solve(1.0)
        1.0
        >>> print(f"{fr.Probe(u, (0.5, 0.5))()[0]:.3f}")
        1.000
    """

    _system: FlowSystem

    def __init__(
        self,
        u: fem.Function,
        p: fem.Function,
        t: fem.Constant,
        *,
        nu: Given,
        bcs: Conditions = None,
        force: Given | None = None,
        open_boundaries: Sequence[tuple[np.ndarray, Given]] | None = None,
        projection: str | None = None,
        feedback: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        started = perf_counter()
        check_single(u, "NavierStokes")
        check_state(u, t)
        settings = checked_settings(u, options, feedback=feedback)
        if settings.method == "shifted":
            raise OptionError(
                '"shifted" needs a linear form, so only Stepper takes it. Leave the method out.'
            )
        _check_spaces(u, p)
        _check_projection(projection, feedback)
        if settings.method == "bdf":  # its first step is one of the series, and must be exact too
            projection = "darcy"
        mesh, fields = u.function_space.mesh, Fields(u, None, options.get("entity_maps"))
        boundaries = checked_open_boundaries(open_boundaries, mesh)
        self._momentum = Momentum(u, nu, force)
        self._flow = model = _Flow(self._momentum, p, boundaries, projection, feedback)
        form = self._momentum.form()
        if not model.is_split:
            form += traction(boundaries, fields.argument(0), mesh)
        self._p, self._compiling = p, settings.compiler
        self._forces: dict[tuple[int, ...], BoundaryForce] = {}
        super().__init__(fields.residual(form), fields, t, bcs, settings, model)
        if settings.method == "bdf" and self._system.inverse.is_singular:
            raise MeshError(
                'The pressure is not determined on this mesh, as method="bdf" needs. Leave the '
                "method out, or refine the cells whose vertices are all on walls."
            )
        system = self._system
        warn_of_forgotten_walls(boundaries, system.permeable, system.conditions, system.boundary)
        self.stats.setup_time = perf_counter() - started

    def force_on(self, facets: np.ndarray) -> np.ndarray:
        """Computes the force of the fluid on a part of the boundary, at the time in `t`.

        It uses the symmetric stress. All ranks must call it together.

        Args:
            facets: The indices of this rank's boundary facets in that part.

        Returns:
            The components of the force divided by the density, the same on every rank.

        Raises:
            OptionError: No rank has given a facet, or some facets are inside the domain.
        """
        key = tuple(self._comm.allgather(hash(np.asarray(facets).tobytes())))
        if key not in self._forces:
            owned = checked_facets(facets, self._p.function_space.mesh, "force_on")
            self._forces[key] = BoundaryForce(self._momentum, self._p, owned, self._compiling)
        if self._flow.shown.acceleration is None or self._stage.changes():
            self.solve(float(self._t.value))
        acceleration = self._flow.shown.acceleration
        assert acceleration is not None
        return self._forces[key](acceleration, self._system.layout.numbering)


class _Flow(Model):
    """How a flow is built.

    Attributes:
        shown: The hooks of the present system.
    """

    def __init__(
        self,
        momentum: Momentum,
        p: fem.Function,
        boundaries: Sequence[OpenBoundary],
        projection: str | None,
        feedback: float | None,
    ) -> None:
        self._momentum, self._p, self._boundaries = momentum, p, boundaries
        self._projection, self._feedback = projection, feedback
        self.is_split = projection == "chorin" or feedback is not None

    def system(self, problem: Problem) -> FormSystem:
        system = (ChorinSystem if self.is_split else FlowSystem)(problem, self._p)
        check_open(self._boundaries, system.permeable, problem.fields.comm)
        if isinstance(system, ChorinSystem):
            system.split(self._momentum, problem.t, self._boundaries, self._feedback)
        elif self._projection is None and isinstance(system.inverse, DarcyProjection):
            system.inverse.prefers_definite = may_need_definite_matrices(problem.solver)
        return system

    def equations(self, system: FormSystem) -> ImplicitEquations:
        assert isinstance(system, FlowSystem)
        return CoupledFlow(system)

    def hooks(self, system: FormSystem, stage: Stage) -> Hooks:
        assert isinstance(system, FlowSystem)
        self.shown = FlowHooks(system, self._p, stage)
        return self.shown


def _check_spaces(u: fem.Function, p: fem.Function) -> None:
    mesh = u.function_space.mesh
    check_fills_space(mesh)
    if isinstance(p, fem.Function) and p.function_space.mesh is mesh:
        elements = u.ufl_element(), p.ufl_element()
        if (
            u.ufl_shape == (mesh.topology.dim,) == (mesh.geometry.dim,) != (1,)
            and p.ufl_shape == ()
            and not p.function_space.component()
            and all(not e.is_mixed and e.sobolev_space == ufl.H1 for e in elements)
            and elements[0].embedded_superdegree > elements[1].embedded_superdegree
        ):
            return
    raise OptionError(
        "NavierStokes needs Taylor-Hood elements on one 2D or 3D mesh: u a Function in "
        '("Lagrange", k, (dimension,)) with k >= 2, and p a Function in ("Lagrange", k - 1). '
        "For other elements, write the mixed form for Stepper."
    )


def _check_projection(projection: str | None, feedback: float | None) -> None:
    if projection not in (None, "chorin", "darcy"):
        raise OptionError(f'projection must be "chorin" or "darcy", not {projection!r}.')
    if feedback is not None and not (
        projection != "darcy" and isinstance(feedback, Real) and 0 <= float(feedback) < math.inf
    ):
        raise OptionError('feedback must be a number, zero or more, and needs projection="chorin".')
