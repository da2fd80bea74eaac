"""Data that are far out in a tail, or that cancel to rounding error, are not singular."""

import numpy as np
import pytest
import scipy.integrate
import scipy.special
import ufl
from linear_cases import Square, rest
from ufl import dx

import fe_resum as fr


class Numbers:
    """UFL's functions, for numbers."""

    tanh, exp, sin, cos, erf = np.tanh, np.exp, np.sin, np.cos, scipy.special.erf


DATA = {
    "tanh": lambda m, x, t: (1 + m.tanh((t - 5) / 0.2)) / 2,
    "erf": lambda m, x, t: 1 + m.erf((t - 5) / 0.2),
    "logistic": lambda m, x, t: 1 / (1 + m.exp(-(t - 5) / 0.02)),
    "one less a logistic": lambda m, x, t: 1 - 1 / (1 + m.exp((t - 5) / 0.1)),
    "switched off": lambda m, x, t: 1 - m.tanh((t - 1) / 0.1),
    "pulse": lambda m, x, t: m.exp(-(((t - 5) / 0.1) ** 2)),
    "modulated": lambda m, x, t: (1 + m.tanh((t - 5) / 0.2)) * (2 + m.sin(3 * t)),
    "front": lambda m, x, t: 1 + m.tanh((t - 5 - x) / 0.2),
    "torch": lambda m, x, t: m.exp(-30 * (x - t + 6) ** 2),
    "cancelling": lambda m, x, t: m.sin(t) ** 2 + m.cos(t) ** 2 - 1,
    "cancelling in space": lambda m, x, t: m.sin(t + x) - m.sin(t) * m.cos(x) - m.cos(t) * m.sin(x),
}


def solved(F, problem, bcs, **options):
    stepper = fr.Stepper(F, problem.u, problem.t, bcs, summation="shifted", **options)
    for end in (1.0, 8.0):  # the first call sees nothing but the tail
        for _ in stepper.steps(end):
            assert stepper.stats.steps < 60
    return problem.u.x.array


def integral(function):
    return scipy.integrate.quad(function, 0, 8, points=np.linspace(0.5, 7.5, 15), limit=500)[0]


@pytest.mark.parametrize("name", DATA)
def test_as_a_source(name):
    problem = Square(rest, 1)
    x, v = problem.x[0], problem.v
    lumped = dx(scheme="vertex", degree=1)
    found = solved((fr.Dt(problem.u) - DATA[name](ufl, x, problem.t)) * v * lumped, problem, [])
    places = problem.V.tabulate_dof_coordinates()[:, 0]
    exact = [integral(lambda t, x=x: DATA[name](Numbers, x, t)) for x in places]
    assert found == pytest.approx(exact, rel=1e-6, abs=1e-14)


@pytest.mark.parametrize("name", DATA)
def test_as_boundary_data(name):
    problem = Square(rest, 2, k=0.01)
    u, v = problem.u, problem.v
    F = fr.Dt(u) * v * dx(scheme="vertex", degree=1) + problem.operator(u)
    bc = fr.dirichletbc(DATA[name](ufl, problem.x[0], problem.t), problem.edge, problem.V)
    (found,) = np.delete(solved(F, problem, [bc]), problem.edge)

    def drive(t):  # on the one free node, from its four neighbours
        neighbours = DATA[name](Numbers, np.array([0, 0.5, 0.5, 1]), t)
        return 0.16 * np.mean(neighbours) * np.exp(0.16 * (t - 8))

    assert found == pytest.approx(integral(drive), rel=1e-5, abs=1e-14)


def test_a_faint_fast_ripple_on_an_offset_is_not_taken_for_rounding():
    problem = Square(rest, 1)
    F = (fr.Dt(problem.u) - (1 + 5e-7 * ufl.cos(60 * problem.t))) * problem.v * dx
    assert solved(F, problem, [], rtol=1e-11) == pytest.approx(
        8 + 5e-7 * np.sin(480) / 60, rel=1e-10
    )


def test_a_true_jump_without_a_branch_is_not_smoothed_over():
    problem = Square(rest, 1)
    F = (fr.Dt(problem.u) - ufl.atan(1e30 * (problem.t - 3.3))) * problem.v * dx
    stepper = fr.Stepper(F, problem.u, problem.t, summation="shifted")
    try:
        stepper.solve(8.0)
    except fr.StepFailure:
        assert float(problem.t) == pytest.approx(3.3)
    assert problem.u.x.array == pytest.approx(np.pi / 2 * (abs(float(problem.t) - 3.3) - 3.3))
