import functools

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import boundary_dofs
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import splu
from ufl import grad, inner

import fe_resum as fr

# Tayeh 2022, tables 3.6 and 3.7: x, y, u, v.
TABLE = np.array(
    [
        [0.1, 0.1, 0.96955, 0.09811],
        [0.3, 0.1, 1.14966, 0.14035],
        [0.2, 0.2, 0.86202, 0.16717],
        [0.4, 0.2, 0.97901, 0.17133],
        [0.1, 0.3, 0.66345, 0.26370],
        [0.2, 0.4, 0.58256, 0.32871],
        [0.4, 0.4, 0.76048, 0.32713],
    ]
)
NU, END = 0.02, 0.625


def initial_velocity(cells):
    corners, crossed = [(0, 0), (0.5, 0.5)], mesh.DiagonalType.crossed
    domain = mesh.create_rectangle(MPI.COMM_SELF, corners, [cells, cells], diagonal=crossed)
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 2, (2,))))
    u.interpolate(lambda x: (np.sin(np.pi * x[0]) + np.cos(np.pi * x[1]), x[0] + x[1]))
    return u


def series(cells, summation, rtol):
    u = initial_velocity(cells)
    space = u.function_space
    v, t = ufl.TestFunction(space), fem.Constant(space.mesh, 0.0)
    form = (inner(fr.Dt(u) + grad(u) * u, v) + NU * inner(grad(u), grad(v))) * ufl.dx
    bc = fem.dirichletbc(u.copy(), boundary_dofs(space))
    stepper = fr.Stepper(form, u, t, [bc], summation=summation, rtol=rtol)
    stepper.solve(END)
    return u, stepper.stats


def sbdf4(cells, steps):
    """The same space-discrete system without fe_resum: SBDF4, started by DOP853."""
    u, dt = initial_velocity(cells), END / steps
    space = u.function_space
    w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    free = np.ones((len(u.x.array) // 2, 2), bool)
    free[boundary_dofs(space)] = False
    free = free.ravel()
    mass, viscous = (
        fem.assemble_matrix(fem.form(a * ufl.dx)).to_scipy().tocsr()[free]
        for a in (inner(w, v), NU * inner(grad(w), grad(v)))
    )
    lift = viscous[:, ~free] @ u.x.array[~free]
    mass, viscous = mass[:, free], viscous[:, free]
    convection = fem.form(inner(grad(u) * u, v) * ufl.dx)

    def load(y):
        u.x.array[free] = y
        return -fem.assemble_vector(convection).array[free] - lift

    by_mass, implicit = (
        splu(matrix.tocsc(), "MMD_AT_PLUS_A", options={"SymmetricMode": True}).solve
        for matrix in (mass, 25 / 12 * mass + dt * viscous)
    )

    def rate(t, y):
        return by_mass(load(y) - viscous @ y)

    times = dt * np.arange(4)
    start = solve_ivp(rate, times[[0, -1]], u.x.array[free], "DOP853", times, rtol=1e-8, atol=1e-8)
    states = list(start.y.T)
    loads = [load(y) for y in states]
    for _ in range(steps - 3):
        past = mass @ np.dot([-1 / 4, 4 / 3, -3, 4], states)
        states = [*states[1:], implicit(past + dt * np.dot([-1, 4, -6, 4], loads))]
        loads = [*loads[1:], load(states[-1])]
    return u.x.array.copy()


def distance(values, wanted):
    return np.linalg.norm(values - wanted) / np.linalg.norm(wanted)


@functools.cache
def reference(cells):
    """Right to 5e-9: halving the step divides the error by eleven or more."""
    coarse, fine = sbdf4(cells, 500), sbdf4(cells, 1000)
    assert distance(coarse, fine) <= 5e-8
    return fine


def test_the_thesis_mesh_gives_its_table_and_the_independent_solution():
    u, stats = series(20, "pade", 1e-7)
    np.testing.assert_allclose(fr.Probe(u, TABLE[:, :2])(), TABLE[:, 2:], atol=1e-4, rtol=0)
    assert distance(u.x.array, reference(20)) <= 1e-7
    assert stats.solves <= 1300
    assert stats.factorizations == 1


@pytest.mark.parametrize("summation", ["taylor", "borel", "factorial", "pade"])
def test_each_summation_meets_its_tolerance_on_a_coarse_mesh(summation):
    u, stats = series(6, summation, 1e-7)
    assert distance(u.x.array, reference(6)) <= 1e-7
    assert stats.factorizations == 1
