"""What an implicit step must get right, by default and when it is asked for."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import ufl
from dolfinx import fem
from problems import Heat
from stiff_problems import Line, ode_run
from ufl import dx

import fe_resum as fr
from fe_resum import Dt

both = pytest.mark.parametrize("method", ["auto", "bdf"])


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9])
def test_a_decay_from_rough_data_keeps_the_tolerance_between_step_ends(rtol):
    heat = Heat(16)
    heat.u.x.array[:] = np.random.default_rng(0).uniform(0, 1, len(heat.u.x.array))
    exact = heat.exact()
    for step in heat.stepper(method="bdf", rtol=rtol).steps(10.0):  # 12 factors e
        inside = step.t_start + 0.4 * (step.t_end - step.t_start)
        assert exact.error(step.t_end) <= 10 * rtol
        assert exact.error(inside, step.evaluate(inside)) <= 10 * rtol


def test_short_calls_share_the_steps_and_factors_of_one_long_call():
    counts = []
    for ends in ([2.0], np.linspace(0.01, 2, 200)):
        heat = Heat(24)
        exact, stepper = heat.exact(), heat.stepper(method="bdf")
        assert max(exact.error(stepper.solve(end)) for end in ends) <= 1e-5
        counts.append(np.array([stepper.stats.solves, stepper.stats.factorizations]))
    assert (counts[1] <= 1.4 * counts[0] + 2).all()


def test_no_step_is_longer_than_max_step():
    steps = list(Heat().stepper(method="bdf", max_step=0.05, rtol=1e-3).steps(3.0))
    assert max(step.t_end - step.t_start for step in steps) <= 0.05 * (1 + 1e-9)
    assert len(steps) < 110


@both
def test_robertson_kinetics_over_eleven_decades(method):
    def rates(t, y):
        slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-slow, slow - fast, fast]

    found, truth, stats = ode_run(
        rates, [1.0, 0.0, 0.0], np.geomspace(1e-4, 1e7, 12), method=method
    )
    np.testing.assert_allclose(found, truth, rtol=1e-5)
    assert stats.solves < 4000


@pytest.mark.parametrize("method", ["auto", pytest.param("bdf", marks=pytest.mark.slow)])
def test_relaxation_oscillations_jump_on_time(method):
    def rates(t, y):
        return [y[1], 1000 * (1 - y[0] ** 2) * y[1] - y[0]]

    found, truth, stats = ode_run(rates, [2.0, 0.0], [700.0, 900.0, 1700.0], method=method)
    np.testing.assert_allclose(found, truth, rtol=1e-4)
    assert stats.solves < 12000


@both
def test_a_weakly_damped_fast_oscillation_does_not_hold_the_step(method):
    """Orders 3 to 5 are unstable for it at steps of about its period."""

    def rates(t, y):
        p, q = y[0] - ufl.cos(t) - 2, y[1] - ufl.cos(t) - 2
        return [-30 * p + 1000 * q - ufl.sin(t) + p**3, -1000 * p - 30 * q - ufl.sin(t)]

    found, _, stats = ode_run(rates, [3.1, 3.0], [20.0], method=method, rtol=1e-4)
    np.testing.assert_allclose(found[0], 2 + np.cos(20), rtol=1e-3)
    assert stats.solves < 5000  # 24,000 steps at the limit of stability


@both
@pytest.mark.parametrize("seed", [1e-5, 1e-8])
def test_an_instability_grows_from_far_below_the_tolerance(method, seed):
    """A fast decay hides the seed at first; the uniform mode then obeys w' = w - w^3."""
    line = Line(400)
    line.u.interpolate(lambda x: 1 + seed + seed**0.5 / 30 * np.cos(3 * np.pi * x[0]))
    w = line.u - 1
    form = ((Dt(line.u) - w + w**3) * line.v + line.diffusion) * dx(degree=4)
    seed = line.integral(w)
    event = fr.Event(w * dx, np.sign(seed) / 2, terminal=False)
    fr.Stepper(form, line.u, line.t, method=method).solve(1e4, events=[event])
    assert event.times == pytest.approx([np.log(1 / (3 * seed**2)) / 2], rel=2e-3)
    assert np.abs(line.u.x.array - 1) == pytest.approx(1, rel=1e-5)


@both
def test_an_instability_that_sets_in_slowly_is_found(method):
    line = Line(200)
    line.u.x.array[:] = 1 + 1e-9
    w, rate = line.u - 1, (line.t - 1) / 100
    form = ((Dt(line.u) - rate * w + w**3) * line.v + line.diffusion) * dx(degree=4)
    fr.Stepper(form, line.u, line.t, method=method).solve(1000.0)
    assert np.abs(line.u.x.array - 1) == pytest.approx(np.sqrt(9.99), rel=1e-3)


@both
def test_an_ignition_after_a_long_induction(method):
    def rates(t, y):
        burning = 1e12 * y[1] * ufl.exp(-12000 / y[0])
        return [1000 * burning, -burning]

    line = Line(100, 2)
    for field, value in zip(line.u.split(), (330.0, 1.0), strict=True):
        field.interpolate(lambda x, value=value: value + 0 * x[0])
    form = (ufl.inner(Dt(line.u) - ufl.as_vector(rates(0, line.u)), line.v) + line.diffusion) * dx
    event = fr.Event(line.u[0] * dx, 400.0)
    fr.Stepper(form, line.u, line.t, method=method).solve(1e6, events=[event])
    delay = scipy.integrate.quad(lambda T: 1 / float(rates(0, [T, 1.33 - T / 1000])[0]), 330, 400)
    assert event.times == pytest.approx([delay[0]], rel=3e-4)


@both
def test_a_prediction_outside_the_domain_of_a_logarithm_only_shortens_the_step(method):
    line = Line(200)
    line.u.x.array[:] = 1.0
    target = ufl.ln(1e-4 + ufl.exp(-(line.t**4)))
    form = ((Dt(line.u) + 1e6 * (ufl.ln(line.u) - target)) * line.v + line.diffusion) * dx(degree=2)
    fr.Stepper(form, line.u, line.t, method=method, rtol=1e-2).solve(50.0)
    assert line.u.x.array == pytest.approx(1e-4, rel=1e-2)


@pytest.mark.slow
@both
def test_a_stefan_problem_follows_neumanns_solution(method):
    """Solid just below its melting range, heated from the left; the Stefan number is 1."""
    line, width = Line(1000), 1e-2
    line.u.x.array[:] = -width
    enthalpy = line.u + ufl.min_value(ufl.max_value(line.u / width + 0.5, 0), 1)
    lumped = dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    form = Dt(enthalpy) * line.v * lumped + line.diffusion * dx
    stepper = fr.Stepper(form, line.u, line.t, [line.fixed(1.0, 0)], method=method, rtol=1e-3)
    erf = scipy.special.erf
    speed = scipy.optimize.brentq(lambda s: s * np.exp(s * s) * erf(s) - np.pi**-0.5, 0.1, 2)
    x = line.space.tabulate_dof_coordinates()[:, 0]
    for time in stepper.sample([0.02, 0.1]):
        assert x[line.u.x.array > 0].max() == pytest.approx(2 * speed * time**0.5, rel=0.015)
        liquid = np.maximum(1 - erf(x / (2 * time**0.5)) / erf(speed), -width)
        assert line.u.x.array == pytest.approx(liquid, abs=0.015)
    assert stepper.stats.solves < 20000


@both
@pytest.mark.parametrize("rtol", [1e-3, pytest.param(1e-6, marks=pytest.mark.slow)])
def test_richards_equation_keeps_its_mass(method, rtol):
    """Rain on dry soil, with van Genuchten's curves as in Celia et al. 1990; SI units."""
    line, rain = Line(200), 2e-6
    line.u.x.array[:] = -10.0
    saturation = (1 + (3.35 * line.u) ** 2) ** -0.5
    content = 0.102 + 0.266 * saturation
    conductivity = 9.22e-5 * saturation**0.5 * (1 - (1 - saturation**2) ** 0.5) ** 2
    rule = dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    flux = conductivity * (line.u.dx(0) + 1)
    form = (Dt(content) * line.v + flux * line.v.dx(0)) * rule - rain * line.x * line.v * ufl.ds
    stepper = fr.Stepper(form, line.u, line.t, method=method, rtol=rtol)
    before = line.integral(content * rule)
    for time in stepper.sample([600.0, 3600.0, 20000.0]):
        assert line.integral(content * rule) == pytest.approx(before + rain * time, rel=rtol / 10)
    assert stepper.stats.methods[-1].method == "bdf"


def test_a_state_without_a_series_starts_at_order_one():
    """The rate's root has no series at 0; the solution is known through its inverse."""
    line = Line(4)
    line.u.interpolate(lambda x: 1 + 0 * x[0])
    form = (Dt(line.u) - 1 - ufl.sqrt(ufl.max_value(line.u - 1, 0))) * line.v * dx(degree=2)
    root = np.sqrt(3.0)
    fr.Stepper(form, line.u, line.t, method="bdf").solve(2 * (root - np.log1p(root)))
    assert line.u.x.array == pytest.approx(4, rel=1e-5)


@both
@pytest.mark.parametrize("start", [1e3, 1e9])
def test_a_transient_that_is_too_fast_for_the_clock(method, start):
    line = Line(4)
    line.t.value, line.u.x.array[:] = start, 2.0
    form = (Dt(line.u) + 1e11 * (line.u**2 - 1 - (line.t - start))) * line.v * dx(degree=2)
    stepper = fr.Stepper(form, line.u, line.t, method=method)
    stepper.solve(start + 8)
    assert line.u.x.array == pytest.approx(3, rel=1e-5)
    assert stepper.stats.solves < 3000


def test_a_logistic_coefficient_that_overflows_far_from_its_turn():
    line = Line(300)
    line.u.interpolate(lambda x: np.cos(np.pi * x[0]))
    weight = 1 + 1 / (1 + ufl.exp((5 - line.u) / 1e-3))
    form = (Dt(line.u) * line.v + weight * line.diffusion) * dx(degree=2)
    stepper = fr.Stepper(form, line.u, line.t)
    stepper.solve(0.1)
    assert line.u.x.array.max() == pytest.approx(np.exp(-0.1 * np.pi**2), rel=2e-5)
    assert stepper.stats.solves < 400


def test_a_changed_coefficient_reaches_the_implicit_step():
    line = Line(300)
    scale = fem.Constant(line.mesh, 0.0)
    line.u.interpolate(lambda x: 2 + 0 * x[0])
    form = (
        (Dt(line.u**2 * (1 + scale)) + scale * line.u**2) * line.v + scale * line.diffusion
    ) * dx
    stepper = fr.Stepper(form, line.u, line.t, method="bdf")
    stepper.solve(1.0)
    scale.value = 3.0
    stepper.solve(3.0)
    assert line.u.x.array == pytest.approx(2 * np.exp(-0.75), rel=1e-5)
