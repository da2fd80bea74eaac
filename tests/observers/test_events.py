import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import Uniform

import fe_resum as fr

pytestmark = pytest.mark.usefixtures("method")


def oscillator():
    problem = Uniform(1.0)
    problem.velocity = fem.Function(problem.space)
    form = (fr.Dt(fr.Dt(problem.u)) + problem.u) * problem.v * ufl.dx
    return problem, fr.Stepper(form, problem.u, problem.t, velocity=problem.velocity, rtol=1e-10)


def test_a_terminal_event_stops_at_the_crossing_and_the_run_goes_on():
    problem, stepper = oscillator()
    event = fr.Event(problem.u * ufl.dx, 0.5)
    assert stepper.solve(10.0, events=[event]) == pytest.approx(np.pi / 3, rel=1e-9)
    assert (problem.t.value, problem.value) == pytest.approx((np.pi / 3, 0.5), rel=1e-9)
    assert stepper.solve(10.0, events=[event]) == pytest.approx(5 * np.pi / 3, rel=1e-9)


@pytest.mark.parametrize(("direction", "halves"), [(0, [1, 3, 5]), (1, [3]), (-1, [1, 5])])
def test_direction(direction, halves):
    problem, stepper = oscillator()
    event = fr.Event(lambda: problem.value, direction=direction, terminal=False)
    assert stepper.solve(10.0, events=[event]) == 10.0
    np.testing.assert_allclose(event.times, np.array(halves) * np.pi / 2, rtol=1e-9)


def test_a_grazing_peak_is_crossed_twice():
    problem, stepper = oscillator()
    event = fr.Event(lambda: problem.value, -np.cos(1e-3), terminal=False)
    stepper.solve(6.0, events=[event])
    np.testing.assert_allclose(event.times, [np.pi - 1e-3, np.pi + 1e-3], rtol=1e-6)


def test_events_at_one_time_all_fire():
    problem, stepper = oscillator()
    events = [
        fr.Event(lambda s=s: s * problem.value, 0.3 * s, terminal=False) for s in (1, -7, 0.1)
    ]
    stepper.solve(2.0, events=events)
    np.testing.assert_allclose([event.times for event in events], [[np.arccos(0.3)]] * 3, rtol=1e-9)


def test_a_callback_may_change_the_state_between_samples():
    problem, stepper = oscillator()

    def bounce(time):
        problem.velocity.x.array[:] *= -1

    wall = fr.Event(problem.u * ufl.dx, callback=bounce)
    times = np.linspace(0, 10, 41)
    values = [problem.value for _ in stepper.sample(times, events=[wall])]
    np.testing.assert_allclose(values, abs(np.cos(times)), atol=1e-8)
    np.testing.assert_allclose(wall.times, np.array([1, 3, 5]) * np.pi / 2, rtol=1e-9)


def test_steps_end_at_a_terminal_event():
    problem, stepper = oscillator()
    steps = list(stepper.steps(10.0, events=[fr.Event(problem.u * ufl.dx)]))
    assert steps[-1].t_end == problem.t.value == pytest.approx(np.pi / 2, rel=1e-9)


def test_bad_events_are_refused():
    problem, stepper = oscillator()
    with pytest.raises(fr.OptionError, match="without test function"):
        fr.Event(problem.u * problem.v * ufl.dx)
    with pytest.raises(fr.OptionError, match="without test function"):
        fr.Event(problem.u)
    with pytest.raises(fr.OptionError, match="list of"):
        stepper.solve(1.0, events=[lambda: 0.0])
    with pytest.raises(fr.OptionError, match="nan"):
        stepper.solve(1.0, events=[fr.Event(lambda: np.nan)])
    assert (problem.t.value, problem.value) == (0, 1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["series"], indirect=True)
def test_a_far_end_is_no_failure_when_an_event_ends_the_run():
    problem = Uniform(0.0)
    stepper = problem.stepper(1 + 100 * ufl.cos(100 * problem.t), order=4, rtol=1e-7)
    reached = stepper.solve(1e12, events=[fr.Event(lambda: float(problem.t.value), 0.3)])
    assert stepper.stats.steps > 1000
    assert problem.value == pytest.approx(reached + np.sin(30), rel=1e-5)
