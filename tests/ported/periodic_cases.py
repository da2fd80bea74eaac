"""Periodic domains. On a uniform mesh of degree 1, a Fourier mode is an exact discrete solution."""

import sys
from functools import partial

from mpi4py import MPI  # noqa: F401 (before DOLFINx)

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from exact import COMM, Case, main
from ufl import div, dot, grad, inner

import fe_resum as fr
from fe_resum import Dt

K = 2 * np.pi


def rates(cells):
    """Of decay under unit diffusion, and of turning under unit transport, for the mode K."""
    angle = K / cells
    mass = (2 + np.cos(angle)) / 3
    return 2 * cells**2 * (1 - np.cos(angle)) / mass, cells * np.sin(angle) / mass


def travelling_wave(domain, cells, shape=()):
    dimension = domain.topology.dim
    V = fem.functionspace(domain, ("Lagrange", 1, shape))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
    wind = ufl.as_vector([1.0, 0.5, -0.25][:dimension])
    F = (inner(Dt(u) + dot(grad(u), wind), v) + 0.01 * inner(grad(u), grad(v))) * ufl.dx
    F += inner(u, v) * ufl.ds  # There is no boundary left.
    decay, turning = rates(cells)

    def exact(x, s):
        phase = K * x[:dimension].sum(axis=0) - turning * s * [1, 1.5, 1.25][dimension - 1]
        wave = np.exp(-0.01 * dimension * decay * s) * np.sin(phase) + 3
        return np.array([wave, 1 - 2 * wave]) if shape else wave

    bcs = [fr.periodic(V, shift) for shift in np.eye(dimension)]
    return Case(partial(fr.Stepper, F, u, t, bcs), t, {u: exact})


def case_interval():
    return travelling_wave(mesh.create_unit_interval(COMM, 16), 16)


def case_vector_in_two_directions():
    return travelling_wave(
        mesh.create_unit_square(COMM, 6, 6, mesh.CellType.quadrilateral), 6, (2,)
    )


def case_three_directions():
    return travelling_wave(mesh.create_unit_cube(COMM, 4, 4, 4, mesh.CellType.hexahedron), 4)


def channel():
    domain = mesh.create_rectangle(COMM, [(0, 0), (2, 1)], [4, 3])
    walls = mesh.locate_entities_boundary(domain, 1, lambda x: np.abs(x[1] - 0.5) > 0.49)
    y, t = ufl.SpatialCoordinate(domain)[1], fem.Constant(domain, 0.0)
    force = ufl.as_vector([y * (1 - y) * ufl.cos(t) + 0.2 * ufl.sin(t), 1 + t])

    def velocity(x, s):
        return np.array([x[1] * (1 - x[1]) * np.sin(s), 0 * x[0]])

    return domain, walls, t, force, velocity, lambda x, s: (1 + s) * (x[1] - 0.5)


def case_mixed_channel():
    domain, walls, t, force, velocity, pressure = channel()
    P2, P1 = (
        basix.ufl.element("Lagrange", "triangle", k, shape=s) for k, s in ((2, (2,)), (1, ()))
    )
    W = fem.functionspace(domain, basix.ufl.mixed_element([P2, P1]))
    w = fem.Function(W)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    F = inner(Dt(u) + grad(u) * u - force, v) + 0.1 * inner(grad(u), grad(v))
    F = (F - p * div(v) - div(u) * q) * ufl.dx
    wall = fr.dirichletbc([0, 0], fem.locate_dofs_topological(W.sub(0), 1, walls), W.sub(0))
    return Case(
        partial(fr.Stepper, F, w, t, [wall, fr.periodic(W, (2, 0))]), t, {w: [velocity, pressure]}
    )


def case_flow_in_a_channel(**given):
    domain, walls, t, force, velocity, pressure = channel()
    V, Q = (fem.functionspace(domain, e) for e in (("Lagrange", 2, (2,)), ("Lagrange", 1)))
    u, p = fem.Function(V), fem.Function(Q)
    wall = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, walls), V)
    bcs = [fr.periodic(V, (-2, 0)), wall]
    make = partial(fr.NavierStokes, u, p, t, nu=0.1, bcs=bcs, force=force, **given)
    return Case(make, t, {u: velocity, p: pressure}, found=[p])


def case_dirichlet_on_one_twin():
    """Only the far end is given, and it holds the near one too."""
    line = mesh.create_unit_interval(COMM, 5)
    V = fem.functionspace(line, ("Lagrange", 3))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(line, 0.0)
    F = ((Dt(u) - ufl.cos(t) - 2) * v + u.dx(0) * v.dx(0)) * ufl.dx
    far = fr.dirichletbc(ufl.sin(t), fem.locate_dofs_geometrical(V, lambda x: x[0] > 0.999), V)
    exact = {u: lambda x, s: x[0] * (1 - x[0]) + np.sin(s)}
    return Case(partial(fr.Stepper, F, u, t, [fr.periodic(V, 1), far]), t, exact)


if __name__ == "__main__":
    main(sys.modules[__name__])
