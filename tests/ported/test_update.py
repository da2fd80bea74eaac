import math

import numpy as np
import pytest
import ufl
from data_cases import rod
from dolfinx import fem
from scipy.special import erf

import fe_resum as fr
from fe_resum import Dt


class Integral:
    """u' = f(t), with f from `update`."""

    def __init__(self, function, **options):
        V, self.u, v, self.t, _ = rod(1)
        self.source, self.calls = fem.Constant(V.mesh, 0.0), []

        def update(time):
            self.calls.append(time)
            self.source.value = function(time)

        form = (Dt(self.u) - self.source) * v * ufl.dx
        self.stepper = fr.Stepper(form, self.u, self.t, update=update, **options)

    def until(self, end):
        self.stepper.solve(end)
        return self.u.x.array[0]


KNOTS = np.random.default_rng(0).random(41)
INTEGRALS = {
    "many periods": (lambda s: 1 + math.cos(60 * s), 1 + math.sin(60) / 60),
    "root": (math.sqrt, 2 / 3),
    "zero over zero": (lambda s: math.sin(s) / s, 0.9460830703671830),
    "narrow bell": (lambda s: math.exp(-(((s - 0.6) / 1e-3) ** 2)), 1e-3 * math.sqrt(math.pi)),
    "short pulse": (lambda s: float(0.613 < s < 0.618), 0.005),
    "kinks": (lambda s: np.interp(s, np.linspace(0, 1, 41), KNOTS), np.trapezoid(KNOTS) / 40),
    "stairs": (lambda s: math.floor(10 * s), 4.5),
    "single precision": (lambda s: np.float32(2 + math.sin(s)), 3 - math.cos(1)),
    "flat start": (lambda s: math.exp(-1 / s) / s**2, math.exp(-1)),
    "steep front": (lambda s: 1 + erf((s - 0.3) / 1e-6), 1.4),
}


@pytest.mark.parametrize("name", INTEGRALS)
def test_awkward_data_are_integrated(name):
    function, exact = INTEGRALS[name]
    problem = Integral(function)
    assert problem.until(1.0) == pytest.approx(exact, rel=1e-6)
    assert problem.source.value == function(1.0)
    assert min(problem.calls) > 0 and max(problem.calls) == 1 and len(problem.calls) < 12_000


def test_max_step_bounds_the_gap_between_calls():
    problem = Integral(lambda s: float(0.61 < s < 0.6131), max_step=3e-3)
    assert problem.until(1.0) == pytest.approx(3.1e-3, rel=1e-6)
    assert np.diff(np.unique(problem.calls)).max() <= 3e-3


def test_a_pulse_at_a_sample_is_found():
    problem = Integral(lambda s: float(abs(s - 0.5) < 1e-9))
    list(problem.stepper.sample([0.5, 1.0]))
    assert problem.u.x.array[0] == pytest.approx(2e-9, rel=1e-6)


def test_a_pulse_that_shows_too_late_is_reported():
    problem = Integral(lambda s: 1 + float(abs(s - 0.5) < 1e-9))
    with pytest.warns(UserWarning, match="t = 0.5 .* max_step"):
        for step in problem.stepper.steps(1.0):
            if step.t_start < 0.5 < step.t_end:
                step.evaluate(0.5, problem.u)


def test_what_update_reads_may_change_in_the_loop():
    frequency = 1.0
    problem = Integral(lambda s: math.sin(frequency * s))
    for time in problem.stepper.sample([math.pi, 1.5 * math.pi]):
        frequency = 2.0 if time == math.pi else frequency  # The value at pi stays zero.
    assert problem.u.x.array[0] == pytest.approx(3, rel=1e-6)


def test_short_calls_and_a_late_start():
    problem = Integral(lambda s: math.cos(s - 1e9))
    problem.t.value = 1e9
    for end in 1e9 + np.arange(1, 21) / 16:
        assert problem.until(end) == pytest.approx(math.sin(end - 1e9), rel=1e-5)


def test_windows_do_not_restart_the_implicit_step():
    def counts(is_updated):
        V, u, v, t, ends = rod()
        level = fem.Constant(V.mesh, 0.0)
        u.x.array[:] = 2
        form = (Dt(u) * v + (1 + u**2) * u.dx(0) * v.dx(0)) * ufl.dx
        update = (lambda s: setattr(level, "value", 1 + math.cos(s))) if is_updated else None
        bc = fr.dirichletbc(level if is_updated else 1 + ufl.cos(t), ends, V)
        stepper = fr.Stepper(form, u, t, [bc], update=update, method="bdf")
        stepper.solve(12.0)
        return u.x.array, stepper.stats

    (updated, stats), (written, usual) = counts(True), counts(False)
    np.testing.assert_allclose(updated, written, rtol=1e-5)
    assert stats.solves < 1.3 * usual.solves


def test_update_may_read_and_set_t():
    V, u, v, t, _ = rod(1)
    source = fem.Function(V)
    expression = fem.Expression(ufl.cos(t), V.element.interpolation_points, V.mesh.comm)

    def update(time):
        t.value = time
        source.interpolate(expression)

    assert fr.Stepper((Dt(u) - source) * v * ufl.dx, u, t, update=update).solve(1.0) == t.value == 1
    np.testing.assert_allclose(u.x.array, math.sin(1), rtol=1e-6)


@pytest.mark.parametrize(
    ("message", "action"),
    [
        ("no counters", lambda u, c: setattr(c, "value", c.value + 1)),
        ("from the unknown", lambda u, c: setattr(c, "value", u.x.array[0])),
        ("changes the unknown", lambda u, c: u.x.array.fill(5)),
        ("moves the mesh", lambda u, c: u.function_space.mesh.geometry.x.fill(0)),
    ],
)
def test_what_is_no_function_of_time_is_refused(message, action):
    V, u, v, t, _ = rod(1)
    source = fem.Constant(V.mesh, 0.0)
    with pytest.raises(fr.OptionError, match=message):
        form = (Dt(u) - source) * v * ufl.dx
        fr.Stepper(form, u, t, update=lambda _: action(u, source)).solve(1.0)
    assert t.value == 0 and not u.x.array.any() and V.mesh.geometry.x.any()


def test_missing_data_end_the_run_where_they_begin():
    problem = Integral(lambda s: 1.0 if s < 0.4 else math.nan)
    with pytest.raises(fr.StepFailure, match="not finite"):
        problem.until(1.0)
    assert problem.t.value == pytest.approx(0.4) and problem.u.x.array[0] == pytest.approx(0.4)


def test_an_exception_in_update_loses_nothing():
    readings = {0: 1.0}
    problem = Integral(lambda s: readings[int(s)])
    with pytest.raises(KeyError):
        problem.until(1.5)
    readings[1] = 3.0
    assert problem.until(1.5) == pytest.approx(2.5)


def test_update_must_be_a_function():
    _, u, v, t, _ = rod(1)
    with pytest.raises(fr.OptionError, match="update must be a function"):
        fr.Stepper(Dt(u) * v * ufl.dx, u, t, update=3.0)
