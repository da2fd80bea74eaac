"""Kinds of forms and data, against the Pade summation or exact solutions; and refusals."""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from linear_cases import Square, block, hill, rest
from scipy.integrate import solve_ivp
from ufl import conditional, div, dx, exp, grad, inner, lt, sin

import fe_resum as fr


def assert_agrees_with_pade(F, u, t, bcs, times, parts=(slice(None),), velocity=None):
    functions = [f for f in (u, velocity) if f is not None]
    initial, results = [f.x.array.copy() for f in functions], []
    for options in ({"summation": "shifted", "rtol": 1e-8}, {"summation": "pade", "rtol": 1e-11}):
        t.value = 0.0
        for function, values in zip(functions, initial, strict=True):
            function.x.array[:] = values
        stepper = fr.Stepper(F, u, t, bcs, velocity=velocity, **options)
        results.append(np.array([u.x.array.copy() for _ in stepper.sample(times)]))
    for part in parts:
        found, expected = (result[:, part] for result in results)
        errors = np.linalg.norm(found - expected, axis=1) / np.linalg.norm(expected, axis=1)
        assert errors.max() < 1e-7


SOURCES = {
    "switched": lambda x, t: conditional(lt(t, 0.3), x[0], 0) + abs(sin(5 * t)),
    "late pulse": lambda x, t: 1e3 * exp(-(((t - 0.8) / 0.002) ** 2)),
    "moving spot": lambda x, t: 9 * exp(-30 * ((x[0] - t) ** 2 + (x[1] - 0.5) ** 2)),
    "cancelling": lambda x, t: 1e8 * (1 - ufl.cos(1e-4 * t)) * 1e-3,
}


@pytest.mark.parametrize("name", SOURCES)
def test_sources(name):
    problem = Square(hill, 8, k=0.05)
    F = problem.F - SOURCES[name](problem.x, problem.t) * problem.v * dx(degree=3)
    assert_agrees_with_pade(F, problem.u, problem.t, problem.bcs, [0.01, 0.3, 0.31, 0.7, 1.0])


@pytest.mark.parametrize("second", [False, True])
def test_boundary_data_that_travel_and_jump(second):
    problem = Square(hill, 6, k=0.05, second=second)
    x, t = problem.x, problem.t
    value = exp(sin(4 * x[0] - 3 * t)) + conditional(lt(t, 0.5), 0, x[1])
    bcs = [fr.dirichletbc(value, problem.edge, problem.V)]
    times = [0.01, 0.4, 0.501, 1.0]
    assert_agrees_with_pade(problem.F, problem.u, t, bcs, times, velocity=problem.velocity)


def test_a_moving_source_takes_one_step():
    problem = Square(hill, 30)
    problem.F -= SOURCES["moving spot"](problem.x, problem.t) * problem.v * dx(degree=3)
    stepper = problem.stepper(rtol=1e-8)
    stepper.solve(0.5)
    assert (stepper.stats.steps, stepper.stats.factorizations) == (1, 1)
    assert stepper.stats.solves < 300


def test_a_source_with_a_root_at_the_start():
    problem = Square(rest, 4)
    u, v, t = problem.u, problem.v, problem.t
    F = (fr.Dt(u) * v + inner(grad(u), grad(v)) - (1 + t**1.5) * v) * dx
    fr.Stepper(F, u, t, summation="shifted", rtol=1e-8).solve(2.0)
    assert u.x.array == pytest.approx(2 + 2**2.5 / 2.5, rel=1e-7)


def mixed(*elements):
    domain = mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    parts = [basix.ufl.element("Lagrange", "triangle", k, shape=shape) for k, shape in elements]
    W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    domain.topology.create_connectivity(1, 2)
    facets = mesh.exterior_facet_indices(domain.topology)
    edge = fem.locate_dofs_topological(W.sub(0), 1, facets)
    fields = [np.ravel(W.sub(i).collapse()[1]) for i in range(len(parts))]
    return fem.Function(W), fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain), edge, fields


def test_stokes_in_a_closed_domain():
    w, t, x, edge, fields = mixed((2, (2,)), (1, ()))
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(w.function_space)
    F = inner(fr.Dt(u), v) + 0.1 * inner(grad(u), grad(v)) - p * div(v) - q * div(u)
    F = (F - ufl.cos(t) * x[1] * v[0]) * dx
    through = ufl.as_vector([(1 + sin(4 * t)) * x[1] * (1 - x[1]), 0])
    bcs = [fr.dirichletbc(through, edge, w.function_space.sub(0))]
    assert_agrees_with_pade(F, w, t, bcs, [0.0, 1e-3, 0.2, 1.0], fields)


def test_a_field_without_a_time_derivative():
    w, t, x, edge, fields = mixed((1, ()), (1, ()))
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(w.function_space)
    F = fr.Dt(u) * v + 1e-3 * inner(grad(p), grad(v)) + (p - sin(t) * x[0]) * q
    w.sub(0).interpolate(block)
    bcs = [fr.dirichletbc(t * x[0], edge, w.function_space.sub(0))]
    F = (F - inner(grad(u), grad(q))) * dx
    assert_agrees_with_pade(F, w, t, bcs, [1e-3, 0.2, 1.0], fields)


def test_fields_of_first_and_second_order_in_unlike_units():
    w, t, x, edge, fields = mixed((1, ()), (1, ()))
    (u, heat), (v, q) = ufl.split(w), ufl.TestFunctions(w.function_space)
    F = fr.Dt(fr.Dt(u)) * v + inner(grad(u), grad(v)) - 1e-6 * heat * v.dx(0)
    F += fr.Dt(heat) * q + 0.1 * inner(grad(heat), grad(q)) + 1e6 * fr.Dt(u).dx(0) * q
    w.sub(0).interpolate(hill)
    bcs = [fr.dirichletbc(0.1 * sin(t) * x[0], edge, w.function_space.sub(0))]
    velocity = fem.Function(w.function_space)
    assert_agrees_with_pade(F * dx, w, t, bcs, [0.2, 1.0], fields, velocity)


def test_equations_tested_in_the_other_order():
    w, t, _, _, fields = mixed((1, ()), (1, ()))
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(w.function_space)
    F = (fr.Dt(u) - p) * q + fr.Dt(p) * v + inner(grad(u), grad(v))
    w.sub(0).interpolate(hill)
    assert_agrees_with_pade(F * dx, w, t, [], [0.2, 1.0], fields)


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        (lambda p: p.u**2, "this term is nonlinear"),
        (lambda p: p.u * fr.Dt(p.u), "this term is nonlinear"),
        (lambda p: abs(p.u), "this term is nonlinear"),
        (lambda p: p.t * p.u, "depends on t"),
        (lambda p: conditional(lt(p.t, 1), p.u, 0), "depends on t"),
        (lambda p: conditional(lt(p.x[0], p.t), 1, 0), "both the place and t"),
    ],
)
def test_unsupported_terms_are_refused_at_construction(term, cause):
    problem = Square(hill, 3)
    problem.F += term(problem) * problem.v * dx
    with pytest.raises(fr.UnsupportedFormError, match=cause):
        problem.stepper()


def test_a_singular_mass_is_refused():
    with pytest.raises(fr.UnsupportedFormError, match="singular"):
        Square(hill, 3, c=0).stepper()


@pytest.mark.parametrize("option", [{"order": 8}, {"fixed_step": 0.1}, {"criterion": "residual"}])
def test_options_of_the_taylor_series_are_refused(option):
    with pytest.raises(fr.OptionError, match="leave out"):
        Square(hill, 3).stepper(**option)


def test_only_stepper_takes_it():
    problem = Square(hill, 3)
    velocity = fem.Function(fem.functionspace(problem.mesh, ("Lagrange", 2, (2,))))
    for call in (
        lambda: fr.resum([1.0, 1.0, 0.5], "shifted"),
        lambda: solve_ivp(lambda t, y: -y, (0, 1), [1.0], fr.SeriesSolver, summation="shifted"),
        lambda: fr.NavierStokes(velocity, problem.u, problem.t, nu=1.0, summation="shifted"),
    ):
        with pytest.raises(fr.OptionError, match="only Stepper"):
            call()


def test_failures_leave_the_last_good_state():
    problem = Square(hill, 4)
    problem.F -= problem.v / (1 - problem.t) * dx
    with pytest.raises(fr.StepFailure, match="singular or not finite"):
        problem.stepper().solve(2.0)
    assert 0.999 < float(problem.t) < 1
    assert np.isfinite(problem.u.x.array).all()

    problem = Square(hill, 4, r=-500)
    with pytest.raises(fr.StepFailure):
        problem.stepper().solve(10.0)
    assert np.isfinite(problem.u.x.array).all()


def test_a_free_body_drifts_and_keeps_its_heat():
    problem = Square(block, 6)
    problem.bcs = []
    heat = fem.form(problem.u * dx)
    before = fem.assemble_scalar(heat)
    problem.stepper(rtol=1e-8).solve(1e3)
    assert problem.u.x.array == pytest.approx(before, rel=1e-7)

    problem = Square(rest, 6, second=True)
    problem.bcs, problem.velocity.x.array[:] = [], 2.0
    problem.stepper(rtol=1e-8).solve(5.0)
    assert problem.u.x.array == pytest.approx(10.0, rel=1e-7)


def test_three_ranks_agree_with_the_matrix_exponential(mpirun):
    assert "agreed" in mpirun(3, Path(__file__).with_name("shifted_ranks.py")).stdout
