"""The problems, each given both to fe_resum and as `M u' + K u + N(u) = loads` to its peers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, dx, grad, inner

import fe_resum as fr
from fe_resum.models.level_set.stepper import LevelSet
from fe_resum.models.level_set.transport import Transport

MESHES = Path(__file__).parents[1] / "meshes"
# The flags of fe_resum's own kernels, for every form of every peer.
JIT_OPTIONS = {"cffi_extra_compile_args": ["-O3", "-fno-math-errno", "-march=native"]}


@dataclass
class Problem:
    """One space-discrete system.

    Attributes:
        u: Holds the initial state when the problem is made.
        make_stepper: Takes a stepper's options.
        stiffness: The form of K.
        fixed: Positions in the array of `u` that have Dirichlet data.
        nonlinear: The form of N, in `u`.
        loads: Pairs of a function of time and a linear form.
        moving_boundary: A function of time, its derivative, and the Dirichlet values they scale.
            Otherwise the initial values are held.
        pressure: The multiplier of `div u = 0`.
        mass: The form of M, if it is not the L2 product. Errors are measured in its norm.
        damping: The form of C, which makes the system `M u'' + C u' + K u = loads`, from rest.
        needs_jacobian: Whether N is too strong for Newton's method to converge with K alone.
    """

    u: fem.Function
    t: fem.Constant
    end: float
    make_stepper: Callable[..., Any]
    stiffness: ufl.Form
    fixed: np.ndarray
    nonlinear: ufl.Form | None = None
    loads: list[tuple[Callable[[float], float], ufl.Form]] = field(default_factory=list)
    moving_boundary: tuple[Callable, Callable, np.ndarray] | None = None
    pressure: fem.Function | None = None
    mass: ufl.Form | None = None
    damping: ufl.Form | None = None
    needs_jacobian: bool = False

    def __post_init__(self) -> None:
        self.initial = self.u.x.array.copy()
        if self.mass is None:
            space = self.u.function_space
            self.mass = inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * dx

    @property
    def unknowns(self) -> int:
        """On all ranks, the pressure's included."""
        maps = [f.function_space.dofmap for f in (self.u, self.pressure) if f is not None]
        return sum(m.index_map.size_global * m.index_map_bs for m in maps)

    @property
    def times(self) -> np.ndarray:
        """The ten output times."""
        return self.end * np.arange(1, 11) / 10

    def stepper(self, **options: Any) -> Any:
        """A new stepper at the initial state."""
        self.u.x.array[:], self.t.value = self.initial, 0.0
        return self.make_stepper(**options)


def heat(cells: int, dimension: int = 2) -> Problem:
    """A Gaussian hill on P1 elements (Tayeh 2022, 3.2.3)."""
    create = mesh.create_rectangle if dimension == 2 else mesh.create_box
    domain = create(MPI.COMM_WORLD, np.outer([-2.0, 2.0], [1] * dimension), [cells] * dimension)
    space = fem.functionspace(domain, ("Lagrange", 1))
    u, t, w, v = arguments(space)
    u.interpolate(lambda x: np.exp(-5 * (x**2).sum(axis=0)))
    condition = fem.dirichletbc(0.0, edge(space), space)
    fixed = condition.dof_indices()[0]
    u.x.array[fixed] = 0
    form = (fr.Dt(u) * v + inner(grad(u), grad(v))) * dx
    make = partial(fr.Stepper, form, u, t, [condition])
    return Problem(u, t, 1.0, make, inner(grad(w), grad(v)) * dx, fixed)


def burgers(cells: int) -> Problem:
    """Burgers' equation on crossed P2 elements (Tayeh 2022, 3.3.3)."""
    corners, crossed = [(0, 0), (0.5, 0.5)], mesh.DiagonalType.crossed
    domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, [cells] * 2, diagonal=crossed)
    space = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    u, t, w, v = arguments(space)
    u.interpolate(lambda x: (np.sin(np.pi * x[0]) + np.cos(np.pi * x[1]), x[0] + x[1]))
    condition = fem.dirichletbc(u.copy(), edge(space))
    form = (inner(fr.Dt(u) + grad(u) * u, v) + 0.02 * inner(grad(u), grad(v))) * dx
    make = partial(fr.Stepper, form, u, t, [condition])
    stiffness = 0.02 * inner(grad(w), grad(v)) * dx
    return Problem(u, t, 0.625, make, stiffness, condition.dof_indices()[0], convection(u))


def lshape(size_factor: float) -> Problem:
    """Flow through a bend under a pressure sin(3t), on P2-P1 elements (Tayeh 2022, 3.4.7)."""
    if size_factor == 1:
        data = fr.read_mesh(MESHES / "lshape.msh", MPI.COMM_WORLD)
    else:
        data = fr.read_mesh(MESHES / "lshape.geo", MPI.COMM_WORLD, size_factor=size_factor)
    space = fem.functionspace(data.mesh, ("Lagrange", 2, (2,)))
    u, t, w, v = arguments(space)
    p = fem.Function(fem.functionspace(data.mesh, ("Lagrange", 1)))
    walls = fem.locate_dofs_topological(space, 1, data.facets("walls"))
    condition = fem.dirichletbc(np.zeros(2), walls, space)
    inlet = np.sort(data.facets("inlet"))
    ends = [(inlet, ufl.sin(3 * t)), (data.facets("outlet"), 0.0)]
    make = partial(fr.NavierStokes, u, p, t, nu=0.01, bcs=[condition], open_boundaries=ends)
    ds = ufl.Measure("ds", data.mesh, subdomain_data=mesh.meshtags(data.mesh, 1, inlet, 1))
    loads = [(lambda time: np.sin(3 * time), -dot(ufl.FacetNormal(data.mesh), v) * ds(1))]
    stiffness, fixed = 0.01 * inner(grad(w), grad(v)) * dx, condition.dof_indices()[0]
    return Problem(u, t, 2.0, make, stiffness, fixed, convection(u), loads, pressure=p)


def cylinder(end: float = 8.0) -> Problem:
    """The DFG 2D-3 flow (John 2004) on curved P2-P1 elements."""
    data = fr.read_mesh(MESHES / "cylinder.msh", MPI.COMM_WORLD)
    space = fem.functionspace(data.mesh, ("Lagrange", 2, (2,)))
    u, t, w, v = arguments(space)
    p = fem.Function(fem.functionspace(data.mesh, ("Lagrange", 1)))
    nodes = fem.locate_dofs_topological(space, 1, data.facets("inlet", "walls", "cylinder"))
    inlet = fem.locate_dofs_topological(space, 1, data.facets("inlet"))
    profile, y = fem.Function(space), space.tabulate_dof_coordinates()[inlet, 1]
    profile.x.array[2 * inlet] = 6 * y * (0.41 - y) / 0.41**2
    rate = np.pi / 8
    condition = fr.dirichletbc(ufl.sin(rate * t) * profile, nodes, space)
    make = partial(fr.NavierStokes, u, p, t, nu=1e-3, bcs=[condition])
    moving = (lambda s: np.sin(rate * s), lambda s: rate * np.cos(rate * s), profile.x.array)
    whole = dx(degree=7)  # the rule that DOLFINx gives the whole form on these cells
    stiffness, transport = 1e-3 * inner(grad(w), grad(v)) * whole, inner(grad(u) * u, v) * whole
    fixed, mass = np.concatenate([2 * nodes, 2 * nodes + 1]), inner(w, v) * whole
    return Problem(u, t, end, make, stiffness, fixed, transport, [], moving, p, mass)


def channel(cells: int) -> Problem:
    """A vortex in a channel with open ends, on P2-P1 elements: a flow that is quick to mesh."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    space = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    u, t, w, v = arguments(space)
    p = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    u.interpolate(lambda x: np.sin(np.pi * x[:2]) ** 2 * np.sin(2 * np.pi * x[1::-1]) * [[1], [-1]])
    walls = fem.locate_dofs_geometrical(space, lambda x: np.isclose(abs(x[1] - 0.5), 0.5))
    condition = fem.dirichletbc(np.zeros(2), walls, space)
    make = partial(fr.NavierStokes, u, p, t, nu=1e-3, bcs=[condition])
    stiffness, fixed = 1e-3 * inner(grad(w), grad(v)) * dx, condition.dof_indices()[0]
    return Problem(u, t, 1.0, make, stiffness, fixed, convection(u), pressure=p)


def level_set(cells: int) -> Problem:
    """A circle in a steady vortex, on stabilised P2 elements (Tayeh 2022, 4.3.1)."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    phi, t, w, _ = arguments(fem.functionspace(domain, ("Lagrange", 2)))
    phi.interpolate(lambda x: np.hypot(x[0] - 0.5, x[1] - 0.75) - 0.15)
    x, y = np.pi * ufl.SpatialCoordinate(domain)
    velocity = ufl.as_vector(
        [-(ufl.sin(x) ** 2) * ufl.sin(2 * y), ufl.sin(2 * x) * ufl.sin(y) ** 2]
    )
    transport = Transport(phi, t, velocity, None, JIT_OPTIONS)
    transport.follow_velocity()
    in_space = ufl.Form([part for part in transport.form.integrals() if part.metadata()])
    make = partial(LevelSet, phi, t, velocity=velocity)
    return Problem(phi, t, 1.0, make, ufl.replace(in_space, {phi: w}), np.empty(0, int))


def arguments(
    space: fem.FunctionSpace,
) -> tuple[fem.Function, fem.Constant, ufl.Argument, ufl.Argument]:
    """The unknown, the time, and the trial and test functions."""
    time = fem.Constant(space.mesh, 0.0)
    return fem.Function(space), time, ufl.TrialFunction(space), ufl.TestFunction(space)


def convection(u: fem.Function) -> ufl.Form:
    """The nonlinear term of a flow."""
    return inner(grad(u) * u, ufl.TestFunction(u.function_space)) * dx


def edge(space: fem.FunctionSpace) -> np.ndarray:
    """The nodes on the boundary."""
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    facets = mesh.exterior_facet_indices(topology)
    return fem.locate_dofs_topological(space, topology.dim - 1, facets)
