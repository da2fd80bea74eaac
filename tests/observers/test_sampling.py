"""Functionals that vary much faster, or much less, than a step allows for."""

import numpy as np
import pytest
import ufl
from problems import Uniform

import fe_resum as fr
from fe_resum.observers import sampling


class Counted:
    def __init__(self, problem, function):
        self.problem, self.function, self.calls = problem, function, 0

    def __call__(self):
        self.calls += 1
        return self.function(self.problem.value)


def crossings(function, value, end, **options):
    """Of a function of u = t, with the probes that each step took."""
    problem = Uniform(0.0)
    functional, stepper = Counted(problem, function), problem.stepper(1, **options)
    event = fr.Event(functional, value, terminal=False)
    stepper.solve(end, events=[event])
    return event.times, functional.calls / stepper.stats.steps


def test_every_crossing_of_a_phase(method):
    exact = np.add.outer(2 * np.pi * np.arange(16), [np.pi / 6, 5 * np.pi / 6]).ravel()
    np.testing.assert_allclose(crossings(np.sin, 0.5, 100.0)[0], exact)


@pytest.mark.parametrize("periods", [12, 24, 48])
def test_a_period_that_divides_the_step(periods):
    times, _ = crossings(lambda u: np.cos(2 * np.pi * u), 0.0, periods)
    np.testing.assert_allclose(times, 0.25 + np.arange(2 * periods) / 2)


def test_a_ripple_on_a_long_trend():
    times, _ = crossings(lambda u: u + 2 * np.sin(u), 1001 * np.pi, 1e4)
    np.testing.assert_allclose(
        np.subtract(times, 1001 * np.pi), [-1.895494, 0, 1.895494], atol=1e-5
    )


def test_a_terminal_event_long_before_the_end():
    problem = Uniform(0.0)
    event = fr.Event(lambda: np.sin(problem.value), 0.5)
    assert problem.stepper(1).solve(1e9, events=[event]) == pytest.approx(np.pi / 6)


def test_the_greatest_of_many_peaks(method):
    problem = Uniform(0.0)
    peak = 20.5 * np.pi
    functional = Counted(problem, lambda u: np.sin(u) * np.array([1 - (u / peak - 1) ** 2, 2]))
    greatest = fr.Maximum(functional)
    problem.stepper(1).solve(100.0, on_step=greatest)
    np.testing.assert_allclose(greatest.value, [1, 2], rtol=1e-10)
    assert (greatest.time[0], problem.t.value) == pytest.approx((peak, 100))


@pytest.mark.parametrize(
    ("function", "value", "exact"),
    [
        (lambda u: abs(u - 3.3), 1e-3, [3.299, 3.301]),
        (lambda u: float(u > 3.3), 0.5, [3.3]),
        (lambda u: np.exp(-(((u - 3.3) / 0.05) ** 2)), np.exp(-1), [3.25, 3.35]),
        (lambda u: np.random.default_rng(abs(hash(u))).random(), 2.0, []),
        (lambda u: u / 3 + u / 7 - u * 10 / 21, 1.0, []),
        (lambda u: np.float32(u), 3.3, [3.3]),
    ],
    ids=["kink", "jump", "pulse", "noise", "rounding", "single precision"],
)
def test_rough_functionals_take_bounded_effort(function, value, exact):
    times, probes = crossings(function, value, 10.0)
    np.testing.assert_allclose(times, exact, rtol=1e-6)
    assert probes < (1500 if exact else 100)


def test_giving_up_is_reported(monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_PROBES", 200)
    with pytest.warns(UserWarning, match="too fast to follow.*max_step"):
        crossings(np.sin, 2.0, 1e4)


def test_short_steps_take_few_probes():
    problem = Uniform(0.0)
    stepper = problem.stepper(ufl.cos(problem.t), method="bdf")
    level, peak = Counted(problem, float), Counted(problem, float)
    greatest = fr.Maximum(peak)
    stepper.solve(20.0, events=[fr.Event(level, 2.0)], on_step=greatest)
    assert greatest.value == pytest.approx(1, rel=1e-4)
    assert level.calls < 5.5 * stepper.stats.steps
    assert peak.calls < 6 * stepper.stats.steps


def test_noise_around_the_value_is_crossed_a_few_times_only():
    times, _ = crossings(lambda u: np.random.default_rng(abs(hash(u))).random(), 0.5, 10.0)
    assert len(times) < 20
