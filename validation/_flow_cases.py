"""Navier-Stokes problems for the validations and the tests."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import fe_resum as fr

# Botella and Peyret 1998: least u on x = 0.5, greatest and least v on y = 0.5.
EXTREMA = {100: (-0.2140424, 0.1795728, -0.2538030), 1000: (-0.3885698, 0.3769447, -0.5270771)}


class Box:
    """Taylor-Hood fields on the unit square or cube, at rest at t = 0."""

    def __init__(
        self, cells: int, cell_type: str = "triangle", degree: int = 2, comm: Any = MPI.COMM_WORLD
    ) -> None:
        self.degree, self.comm, kind = degree, comm, getattr(mesh.CellType, cell_type)
        self.dimension = dimension = mesh.cell_dim(kind)
        create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
        self.mesh = create(self.comm, *[cells] * dimension, kind)
        self.V = fem.functionspace(self.mesh, ("Lagrange", self.degree, (dimension,)))
        self.u = fem.Function(self.V)
        self.p = fem.Function(fem.functionspace(self.mesh, ("Lagrange", self.degree - 1)))
        self.t, self.nu = fem.Constant(self.mesh, 0.0), fem.Constant(self.mesh, 1.0)
        self.x = ufl.SpatialCoordinate(self.mesh)

    def facets(self, sides: str = "x0 x1 y0 y1 z0 z1") -> np.ndarray:
        """The facets of some sides; "y1" is the side y = 1."""
        found = [
            mesh.locate_entities_boundary(
                self.mesh,
                self.dimension - 1,
                lambda x, side=side: np.isclose(x["xyz".index(side[0])], int(side[1])),
            )
            for side in sides.split()
            if side[0] in "xyz"[: self.dimension]
        ]
        return np.unique(np.concatenate(found))

    def fixed(self, value: Any, *sides: str, component: int | None = None) -> Any:
        """A condition on the velocity or one component, by default on the whole boundary."""
        space = self.V if component is None else self.V.sub(component)
        dofs = fem.locate_dofs_topological(space, self.dimension - 1, self.facets(*sides))
        return fr.dirichletbc(value, dofs, space)

    def flow(self, *bcs: Any, **options: Any) -> Any:
        return fr.NavierStokes(self.u, self.p, self.t, bcs=bcs, **{"nu": self.nu} | options)

    def start_from(self, velocity: Any) -> None:
        self.u.interpolate(fem.Expression(velocity, self.V.element.interpolation_points))

    def integral(self, integrand: Any) -> float:
        dx = ufl.dx(self.mesh, degree=2 * self.degree + 3)
        return self.comm.allreduce(fem.assemble_scalar(fem.form(integrand * dx)))

    def errors(self, velocity: Any, pressure: Any, *, closed: bool = True) -> np.ndarray:
        """The L2 errors of velocity and pressure; in a closed domain, up to a constant pressure."""
        mean = fem.Constant(self.mesh, self.integral(pressure) if closed else 0.0)
        gaps = self.u - velocity, self.p - pressure + mean
        return np.sqrt([self.integral(ufl.inner(gap, gap)) for gap in gaps])


def lshape(cells: int, **options: Any) -> tuple[Any, fem.Function]:
    """The flow of Tayeh 2022, 3.4.7, on uniform triangles, and its velocity."""
    square = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    kept = mesh.locate_entities(square, 2, lambda x: np.minimum(x[0], x[1]) < 0.5 + 1e-9)
    domain = mesh.create_submesh(square, 2, kept)[0]
    V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    u, p = fem.Function(V), fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    t = fem.Constant(domain, 0.0)
    inlet, outlet, boundary = (
        mesh.locate_entities_boundary(domain, 1, where)
        for where in (lambda x: x[1] > 1 - 1e-9, lambda x: x[0] > 1 - 1e-9, lambda x: x[0] < 2)
    )
    walls = fem.locate_dofs_topological(V, 1, np.setdiff1d(boundary, np.union1d(inlet, outlet)))
    flow = fr.NavierStokes(
        u,
        p,
        t,
        nu=fem.Constant(domain, 0.01),
        bcs=[fem.dirichletbc(np.zeros(2), walls, V)],
        open_boundaries=[(inlet, ufl.sin(3 * t)), (outlet, 0.0)],
        **options,
    )
    return flow, u


def energy(u: fem.Function) -> float:
    local = fem.assemble_scalar(fem.form(ufl.inner(u, u) / 2 * ufl.dx))
    return u.function_space.mesh.comm.allreduce(local)


def cavity(box: Box, speed: Any = 1.0, *, leaky: bool = False, **options: Any) -> Any:
    conditions = [box.fixed([speed, 0], "y1"), box.fixed([0, 0], "x0 x1 y0")]
    return box.flow(*(conditions[::-1] if leaky else conditions), **options)


def channel(box: Box, **options: Any) -> Any:
    """Pressure 8 at x = 0; the side x = 1 is open because nothing is said of it."""
    inlet = [(box.facets("x0"), 8.0)]
    return box.flow(box.fixed([0, 0], "y0 y1"), open_boundaries=inlet, **options)


def taylor_green(box: Box) -> tuple[Any, Any]:
    """Decaying vortices, carried along so that the flow crosses every side."""
    drift = ufl.as_vector([0.5, 0.25])
    x, y = np.pi * (box.x - drift * box.t)
    decay = ufl.exp(-2 * np.pi**2 * box.nu * box.t)
    vortices = ufl.as_vector([ufl.sin(x) * ufl.cos(y), -ufl.cos(x) * ufl.sin(y)])
    return drift + decay * vortices, decay**2 * (ufl.cos(2 * x) + ufl.cos(2 * y)) / 4


def ethier_steinman(box: Box) -> tuple[Any, Any]:
    """The Beltrami flow of Ethier and Steinman (1994), with a = pi / 4 and d = pi / 2."""
    a, d = np.pi / 4, np.pi / 2

    def component(x: Any, y: Any, z: Any) -> Any:
        return ufl.exp(a * x) * ufl.sin(a * y + d * z) + ufl.exp(a * z) * ufl.cos(a * x + d * y)

    x, y, z = box.x
    shape = ufl.as_vector([component(x, y, z), component(y, z, x), component(z, x, y)])
    velocity = -a * ufl.exp(-(d**2) * box.nu * box.t) * shape
    return velocity, -ufl.inner(velocity, velocity) / 2


def solved_errors(box: Box, solution: Any, nu: float, end: float, **options: Any) -> np.ndarray:
    """The errors at `end`, from the exact initial and boundary velocities."""
    box.nu.value = nu
    velocity, pressure = solution(box)
    box.start_from(velocity)
    box.flow(box.fixed(velocity), **options).solve(end)
    return box.errors(velocity, pressure)
