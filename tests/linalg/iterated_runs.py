"""Whole runs whose solves are iterations, against independent truth, on any number of ranks."""

from contextlib import contextmanager

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from solver_cases import iterating, multigrids
from ufl import div, dx, grad, inner, sym

import fe_resum as fr
from fe_resum.linalg.iterative.solver import IterativeSolver
from fe_resum.linalg.ldu.solver import DirectSolver
from fe_resum.methods import costs

COMM, RTOL = MPI.COMM_WORLD, 1e-6


@contextmanager
def iterations_alone():
    """Lists each solve's iterations and multigrid parts, and fails if a factor is made."""
    solves, solve = [], IterativeSolver.solve

    def listing(self, *arguments):
        solution = solve(self, *arguments)
        solves.append((self.iterations, multigrids(self)))
        return solution

    with iterating(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(IterativeSolver, "solve", listing)
        patch.delattr(DirectSolver, "factorise")
        yield solves


def walls(space, marker=lambda x: np.full(x.shape[1], True)):
    dimension = space.mesh.topology.dim - 1
    facets = mesh.locate_entities_boundary(space.mesh, dimension, marker)
    return fem.locate_dofs_topological(space, dimension, facets)


def error(function, exact):
    """The root mean square of the difference at the dofs, over that of the values."""
    expected = fem.Function(function.function_space)
    points = function.function_space.element.interpolation_points
    expected.interpolate(fem.Expression(exact, points))
    local = np.square([function.x.array - expected.x.array, expected.x.array]).sum(axis=1)
    gap, size = np.sqrt(COMM.allreduce(local))
    return gap / size


def check_nonlinear_heat_in_si_units_starts_without_the_series():
    """The elements hold the solution, so only the steps err."""
    domain = mesh.create_box(COMM, [[0, 0, 0], [1e-3] * 3], [7] * 3)
    space = fem.functionspace(domain, ("Lagrange", 1))
    u, v, t = fem.Function(space), ufl.TestFunction(space), fem.Constant(domain, 0.0)
    x = ufl.SpatialCoordinate(domain)
    exact = 300 + 1e5 * (x[0] + x[1] * ufl.sin(t))
    source = 4e6 * 1e5 * x[1] * ufl.cos(t) - div(exact * grad(exact))
    form = (4e6 * fr.Dt(u) * v + u * inner(grad(u), grad(v)) - source * v) * dx
    u.interpolate(lambda x: 300 + 1e5 * x[0])
    with iterations_alone() as solves, pytest.MonkeyPatch.context() as patch:
        patch.setattr(costs, "_LARGEST_START", 0)
        stepper = fr.Stepper(form, u, t, [fr.dirichletbc(exact, walls(space), space)])
        stepper.solve(20.0)
    assert error(u, exact) < 10 * RTOL
    assert [span.method for span in stepper.stats.methods] == ["bdf"]
    assert np.median([count for count, _ in solves]) <= 5
    # The terms at the quadrature points have never taken their memory.
    programs = [
        kernel._program for group in stepper._system.groups for kernel in group.pointwise.kernels
    ]
    assert {program.held_terms for program in programs} == {1}


def flow(cells, *, is_open, nu=1.0, **options):
    """A quadratic velocity and a linear pressure, which the elements hold."""
    domain = mesh.create_unit_square(COMM, cells, cells)
    space = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    u, p = fem.Function(space), fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    t, x = fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)
    shape = ufl.as_vector([x[1] * (1 - x[1]), 0 if is_open else x[0] ** 2])
    velocity, pressure = ufl.cos(t) * shape, (2 + ufl.sin(t)) * ((1 if is_open else 0.5) - x[0])
    force = -ufl.sin(t) * shape + grad(velocity) * velocity - nu * div(grad(velocity))
    held = walls(space, lambda x: (x[0] < 1) | (x[1] * (1 - x[1]) == 0) | (not is_open))
    u.interpolate(fem.Expression(velocity, space.element.interpolation_points))
    bcs = [fr.dirichletbc(velocity, held, space)]
    with iterations_alone() as solves:
        stepper = fr.NavierStokes(u, p, t, nu=nu, bcs=bcs, force=force + grad(pressure), **options)
        stepper.solve(1.0)
    assert max(error(u, velocity), error(p, pressure)) < 10 * RTOL
    assert stepper.stats.methods[-1].method == "bdf"
    return np.median([count for count, parts in solves if parts])


def check_a_closed_flow():
    assert flow(12, is_open=False, method="bdf") < 30


def slow_flows_take_as_many_iterations_on_a_finer_mesh():
    for is_open in (False, True):
        assert flow(32, is_open=is_open) < 1.4 * flow(12, is_open=is_open, method="bdf")


def slow_a_flow_starts_without_the_series():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(costs, "_LARGEST_START", 0)
        assert flow(16, is_open=True) < 30


def creep(cells, method):
    """A steel beam on a viscous bed, far from the origin, returns to rest as the elements can."""
    domain = mesh.create_rectangle(COMM, [[1e3, 0], [1e3 + 8, 1]], [8 * cells, cells])
    space = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u, v, t = fem.Function(space), ufl.TestFunction(space), fem.Constant(domain, 0.0)
    x = ufl.SpatialCoordinate(domain) - ufl.as_vector([1e3, 0])
    shape = 1e-4 * ufl.as_vector([x[0], 2 * x[0]])
    exact, lag = ufl.exp(-t) * shape, u - ufl.exp(-t) * shape
    stress = 1.6e11 * sym(grad(lag)) + 1.2e11 * div(lag) * ufl.Identity(2)
    form = (1e6 * inner(fr.Dt(u) + exact, v) + inner(stress, grad(v))) * dx
    u.interpolate(fem.Expression(shape, space.element.interpolation_points))
    clamp = fem.dirichletbc(np.zeros(2), walls(space, lambda x: np.isclose(x[0], 1e3, 1e-9)), space)
    with iterations_alone() as solves:
        fr.Stepper(form, u, t, [clamp], method=method).solve(1.0)
    assert error(u, exact) < 10 * RTOL
    return np.median([count for count, parts in solves if parts])


def check_a_beam_has_its_rigid_motions():
    assert creep(8, "shifted") < 45


def slow_a_beam_takes_as_many_iterations_on_a_finer_mesh():
    for method in ("shifted", "bdf"):
        assert creep(32, method) < 2 * creep(8, method)  # without multigrid it would be 4


def slow_curl_curl_falls_back_to_a_factor():
    domain = mesh.create_unit_cube(COMM, 5, 5, 5)
    space = fem.functionspace(domain, basix.ufl.element("N1curl", "tetrahedron", 1))
    u, v, t = fem.Function(space), ufl.TestFunction(space), fem.Constant(domain, 0.0)
    x = ufl.SpatialCoordinate(domain)
    shape = ufl.as_vector([1 - x[1], x[0], 2])
    exact = ufl.cos(t) * shape
    form = inner(fr.Dt(u) + ufl.sin(t) * shape, v) + 1e5 * inner(ufl.curl(u - exact), ufl.curl(v))
    for method in ("shifted", "bdf"):
        t.value = 0.0
        u.interpolate(fem.Expression(shape, space.element.interpolation_points))
        with iterating():
            fr.Stepper(form * dx, u, t, method=method).solve(1.0)
        assert error(u, exact) < 10 * RTOL


def slow_fields_in_unlike_units_one_without_a_time_derivative():
    domain = mesh.create_unit_square(COMM, 16, 16)
    scalar = basix.ufl.element("Lagrange", "triangle", 1)
    w = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element([scalar, scalar])))
    (a, b), (v, q) = ufl.split(w), ufl.TestFunctions(w.function_space)
    t = fem.Constant(domain, 0.0)
    form = (fr.Dt(a) + 1e12 * b) * v + inner(grad(a), grad(v))
    form += 1e20 * ((b - 1e-12 * a**2) * q + inner(grad(b), grad(q)))
    w.sub(0).interpolate(lambda x: 1 + 0 * x[0])
    with iterating():
        fr.Stepper(form * dx, w, t, method="bdf").solve(3.0)
    assert error(w.sub(0).collapse(), 1 / (1 + t)) < 10 * RTOL
    assert error(w.sub(1).collapse(), 1e-12 / (1 + t) ** 2) < 10 * RTOL


CHECKS, SLOW_CHECKS = (
    [check for name, check in list(globals().items()) if name.startswith(start)]
    for start in ("check_", "slow_")
)

if __name__ == "__main__":
    for check in CHECKS + SLOW_CHECKS:
        check()
