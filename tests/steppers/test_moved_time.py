"""A time that is moved from outside either skips nothing or is reported."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import Uniform

import fe_resum as fr

pytestmark = [pytest.mark.usefixtures("method"), pytest.mark.filterwarnings("error:t was moved")]


def pair(*, share_state):
    problem = Uniform(0.0)
    other = problem.u if share_state else fem.Function(problem.space)
    rates = [fem.Constant(problem.mesh, rate) for rate in (1.0, 2.0)]
    form = (fr.Dt(other) - rates[1]) * problem.v * ufl.dx(degree=2)
    return problem, problem.stepper(rates[0]), lambda: fr.Stepper(form, other, problem.t)


@pytest.mark.parametrize(("share_state", "end"), [(False, 1.0), (False, 2.0), (True, 1.0)])
def test_a_shared_time_is_reported_and_can_be_mended(share_state, end):
    problem, first, make = pair(share_state=share_state)
    second = make()
    first.solve(1.0)
    with pytest.raises(UserWarning, match=r"from 0 to 1 by another stepper.*set t\.value back"):
        second.solve(end)
    problem.t.value = 0.0
    step = list(second.steps(end))[-1]
    assert step.evaluate(end).x.array == pytest.approx(2 * end + share_state)


def test_a_stepper_made_after_another_has_reached_the_end():
    _, first, make = pair(share_state=True)
    first.solve(1.0)
    with pytest.warns(UserWarning, match="nothing to integrate"):
        make().solve(1.0)


def test_splitting_and_handing_over_are_silent():
    problem, first, make = pair(share_state=True)
    second = make()
    for start in (0.0, 0.1, 0.2):
        first.solve(start + 0.1)
        problem.t.value = start
        second.solve(start + 0.1)
    first.solve(1.0)
    second.solve(2.0)
    assert problem.value == pytest.approx(1 + 2 * 1.3)


@pytest.mark.parametrize("habit", ["to t", "to t, with a new state", "past t", "in a loop"])
def test_a_time_advanced_by_hand_is_reported_once(habit):
    problem, stepper, _ = pair(share_state=True)
    with pytest.warns(UserWarning, match=r"remove any `t\.value \+= dt`") as told:
        for _ in stepper.sample([1, 2, 3, 4]) if habit == "in a loop" else range(4):
            problem.t.value += 0.1
            problem.u.x.array[:] += "state" in habit
            if habit != "in a loop":
                stepper.solve(problem.t.value + 0.1 * (habit == "past t"))
    assert [warning.filename for warning in told] == [__file__]


def test_beginning_again_is_silent(tmp_path):
    problem, stepper, _ = pair(share_state=True)
    stepper.solve(0.0)
    problem.t.value = 1.0
    stepper.solve(2.0)
    problem.t.value, problem.u.x.array[:] = 5.0, 3.0
    stepper.solve(5.0)
    stepper.solve(6.0)
    stepper.save(tmp_path / "state")
    problem.t.value = 4.0
    stepper.solve(4.0)
    stepper.load(tmp_path / "state")
    stepper.solve(7.0)
    problem.t.value = 7.0 + 1e-13
    stepper.solve(8.0)
    np.testing.assert_allclose(problem.u.x.array, 6.0)
