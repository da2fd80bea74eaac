import numpy as np
import pytest
import scipy.special
import ufl
from dolfinx import fem, mesh
from problems import Heat, Uniform
from ufl import And, conditional

import fe_resum as fr

RTOL = 1e-8

pytestmark = pytest.mark.usefixtures("method")


@pytest.mark.parametrize("width", [0.1, 1e-6, 2.0**-40])
def test_a_pulse_ends_steps_at_both_edges(width):
    problem = Uniform(1.0)
    t = problem.t
    pulse = conditional(And(t >= 0.5, t < 0.5 + width), 1 / width, 0.0)
    ends = [step.t_end for step in problem.stepper(pulse * problem.u, rtol=RTOL).steps(1.0)]
    assert {0.5, 0.5 + width} <= set(ends)
    assert problem.value == pytest.approx(np.e, rel=10 * RTOL)


def test_a_ramp_in_boundary_data():
    heat = Heat()
    heat.u.x.array[:] = 0
    ramp = ufl.min_value(heat.t / 0.3, 1)
    heat.bcs = [fr.dirichletbc(ramp, heat.dofs, heat.space)]
    heat.form -= fr.Dt(ramp) * heat.v * ufl.dx
    ends = []
    for step in heat.stepper(rtol=RTOL).steps(1.0):
        ends.append(step.t_end)
        np.testing.assert_allclose(heat.u.x.array, min(step.t_end / 0.3, 1), rtol=10 * RTOL)
    assert min(abs(np.array(ends) - 0.3)) < 1e-15


def test_a_switch_time_held_in_a_constant_may_change():
    problem = Uniform(0.0)
    until = fem.Constant(problem.mesh, 5.0)
    stepper = problem.stepper(conditional(problem.t < until, 1.0, 0.0))
    stepper.solve(1.0)
    until.value = 1.5
    stepper.solve(3.0)
    assert problem.value == pytest.approx(1.5, rel=1e-12)


def logistic(x):
    return 1 / (1 + ufl.exp(-1e4 * x))


@pytest.mark.parametrize(
    ("rate", "start", "end", "expected"),
    [
        (lambda u, t: ufl.sign(ufl.sin(t)), 1.0, 10.0, 1 + np.pi - (10 - 3 * np.pi)),
        (lambda u, t: ufl.exp(-(((t - 5) / 1e-3) ** 2)), 0.0, 10.0, 1e-3 * np.sqrt(np.pi)),
        (lambda u, t: (t * (1 - t)) ** 25 * 4**25, 0.0, 1.0, 4**25 * scipy.special.beta(26, 26)),
        (lambda u, t: 1 + logistic(t - 0.3) - logistic(t - 0.31), 0.0, 1.0, 1.01),
        (lambda u, t: conditional(t > 0, ufl.exp(-1 / t), 0), 0.0, 1.0, scipy.special.expn(2, 1)),
        (lambda u, t: ufl.sqrt(t), 0.0, 1.0, 2 / 3),
        (lambda u, t: conditional(u < 1, 2.0, 0.5), 0.0, 1.0, 1.25),
        (lambda u, t: conditional(u > 0, 2.0, 1.0), 0.0, 1.0, 2.0),
        (lambda u, t: 1 + abs(u), 0.0, 1.0, np.e - 1),
        (lambda u, t: 1 + abs(u), -1.0, 1.0, np.e / 2 - 1),
        (lambda u, t: ufl.max_value(u, 1), 0.0, 2.0, np.e),
        (lambda u, t: conditional(abs(u - 0.5) < 1e-4, 0.01, 1.0), 0.0, 1.0, 1 - 0.02 + 2e-4),
        (lambda u, t: conditional(And(u > 0.5, u < 0.5002), 0.01, 1.0), 0.0, 1.0, 1 - 0.02 + 2e-4),
    ],
)
def test_rates_that_are_not_smooth(rate, start, end, expected, method):
    problem = Uniform(start)
    stepper = problem.stepper(rate(problem.u, problem.t), rtol=RTOL)
    stepper.solve(end)
    assert problem.value == pytest.approx(expected, rel=10 * RTOL)
    assert stepper.stats.steps < (4000 if method == "bdf" else 150)


@pytest.mark.parametrize("rtol", [1e-4, 1e-7])
def test_a_front_that_switches_cell_after_cell(rtol):
    domain = mesh.create_unit_interval(Uniform(0).mesh.comm, 40)
    space = fem.functionspace(domain, ("DG", 0))
    u, v, t = fem.Function(space), ufl.TestFunction(space), fem.Constant(domain, 0.0)
    u.interpolate(lambda x: x[0])
    x = ufl.SpatialCoordinate(domain)[0]
    start = u.x.array.copy()
    rate = conditional(u < 1, 1.0, 3.0) + conditional(t - 1 > x, 1.0, 0.0)
    fr.Stepper((fr.Dt(u) - rate) * v * ufl.dx(degree=1), u, t, rtol=rtol).solve(2.0)
    np.testing.assert_allclose(u.x.array, 1 + 3 * (1 + start) + (1 - start), rtol=10 * rtol)


def test_a_whole_exponent_in_a_constant_passes_through_zero(method):
    problem = Uniform(0.0)
    stepper = problem.stepper(1 + problem.u ** fem.Constant(problem.mesh, 2.0), rtol=RTOL)
    stepper.solve(1.0)
    assert problem.value == pytest.approx(np.tan(1), rel=10 * RTOL)
    assert stepper.stats.steps < (150 if method == "bdf" else 5)
