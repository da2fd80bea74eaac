"""What SciPy's own methods do, beyond what its tests check."""

import copy
import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import fe_resum as fr

SUMMATIONS = ["taylor", "pade", "borel", "factorial", "meijer", fr.Borel(direction=0.3)]


def solve(f, span, y0, **options):
    return solve_ivp(f, span, y0, method=fr.SeriesSolver, **options)


def rotation(t, y):
    return [-y[1], y[0]]


def test_each_entry_meets_its_own_rtol():
    random = np.random.default_rng(0)
    for _ in range(5):
        rates, start = random.uniform(-3, 3, 4), 10 ** random.uniform(-6, 6, 4)
        rtol = 10 ** random.uniform(-11, -2, 4)
        found = solve(lambda t, y, k: k * y, (0, 4), start, args=[rates], rtol=rtol, atol=0)
        assert (abs(found.y[:, -1] / (start * np.exp(4 * rates)) - 1) < 10 * rtol).all()


def test_a_loose_rtol_for_a_fast_entry_saves_steps():
    tight, loose = (
        solve(lambda t, y: [0.1, 20] * y, (0, 4), [1, 1], rtol=[1e-12, fast], refine=1)
        for fast in (1e-12, 1e-3)
    )
    assert len(loose.t) < 0.7 * len(tight.t)
    assert loose.y[0, -1] == pytest.approx(math.exp(0.4), rel=1e-11)


@pytest.mark.parametrize("rtol", [1e-16, [1e-3, 1e-30]])
def test_too_small_an_rtol_is_raised_with_a_warning(rtol):
    with pytest.warns(UserWarning, match="too small") as caught:
        found = solve(lambda t, y: y, (0, 5), [1, 1], rtol=rtol, atol=0)
    assert found.y[1, -1] == pytest.approx(math.exp(5), rel=1e-13)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rtol": [1e-3] * 3}, "rtol.*2 of them"),
        ({"rtol": [1e-3, -1]}, "rtol"),
        ({"rtol": [1e-3, 2]}, "below 1"),
        ({"rtol": [1e-3, 0], "atol": [1, 0]}, "positive where atol is 0"),
        ({"rtol": [1e-3, 1e-4], "criterion": "cochelin"}, "one rtol"),
        ({"first_step": 2}, "at most the whole span"),
        ({"first_step": np.nan}, "first_step"),
        ({"refine": 0}, "refine"),
        ({"refine": 1.5}, "refine"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(fr.OptionError, match=cause):
        solve(rotation, (0, 1), [1, 0], **options)


@pytest.mark.parametrize("summation", SUMMATIONS)
@pytest.mark.parametrize("end", [2, -0.5])
def test_solutions_and_sums_can_be_pickled_and_copied(summation, end):
    found = solve(lambda t, y: -y * y, (0, end), [1], summation=summation, dense_output=True)
    total, t = fr.resum([(-1.0) ** k for k in range(12)], summation), np.linspace(0, end, 7)
    for twin, same in (pickle.loads(pickle.dumps((found, total))), copy.deepcopy((found, total))):
        assert (twin.sol(t) == found.sol(t)).all()
        assert twin.sol(t)[0] == pytest.approx(1 / (1 + t), rel=1e-4)
        assert fr.SeriesSolver.derivative(twin.sol, t)[0] == pytest.approx(-((1 + t) ** -2), 1e-3)
        assert same(0.1) == total(0.1) == pytest.approx(1 / 1.1)


def test_another_process_reads_solutions_and_solves_without_mpi():
    found = [
        solve(rotation, (0, 3), [1, 0], summation=name, dense_output=True)
        for name in SUMMATIONS[:3]
    ]
    script = """
import importlib.util, math, pickle, sys, scipy.integrate, fe_resum as fr
assert importlib.util.find_spec("dolfinx")
for found in pickle.load(sys.stdin.buffer):
    assert abs(found.sol(1)[0] - math.cos(1)) < 1e-5
assert scipy.integrate.solve_ivp(lambda t, y: -y, (0, 1), [1], fr.SeriesSolver).success
assert abs(fr.resum([1, -1, 1, -1, 1, -1], "pade")(3) - 0.25) < 1e-9
assert not {"mpi4py.MPI", "petsc4py", "dolfinx"} & set(sys.modules)
from dolfinx import mesh  # its wheel finds MPI's library only if that is loaded
"""
    subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(found), check=True, timeout=99
    )


@pytest.mark.parametrize("option", ["max_step", "fixed_step"])
@pytest.mark.parametrize("span", [(5, 9), (5, 1), (1e20, np.inf)])
@pytest.mark.parametrize("step", [1e-20, 1e-15])
def test_a_step_that_the_time_cannot_resolve_is_a_failure(option, span, step):
    found = solve(lambda t, y: -y, span, [1], dense_output=True, **{option: step})
    assert found.status == -1
    assert "step size is less" in found.message and option in found.message
    assert found.sol(span[0]) == 1


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("first", [1e-30, 1e-12, 0.3, 1.0, np.inf])
def test_any_first_step_leads_to_the_end(sign, first):
    for start in (0, 5):
        found = solve(rotation, (start, start + sign), [1, 0], first_step=first)
        assert found.y[:, -1] == pytest.approx([math.cos(1), sign * math.sin(1)], rel=1e-6)
        assert first > 1 or abs(found.t[1] - start) == pytest.approx(first, abs=1e-14)


@pytest.mark.parametrize("span", [(0, 1e-4), (2, -17), (3, 3)])
def test_f_is_called_only_within_the_span(span):
    times = []
    solve(lambda t, y: times.append(t) or 0.1 * y, span, [1])
    plain = [time for time in times if isinstance(time, float)]
    assert min(span) <= min(plain) <= max(plain) <= max(span)


@pytest.mark.parametrize("options", [{}, {"max_step": 2.5}, {"order": 30}])
def test_brief_events_are_found_and_do_not_change_the_times(options):
    plain = solve(rotation, (0, 400), [1, 0], **options)
    found = solve(rotation, (0, 400), [1, 0], events=lambda t, y: y[1] - 0.9, **options)
    assert (found.t == plain.t).all()
    turns = 2 * np.pi * np.arange(64)[:, np.newaxis]
    exact = turns + np.pi / 2 + np.array([-1, 1]) * math.acos(0.9)
    assert found.t_events[0] == pytest.approx(exact.ravel(), abs=1e-3)


def test_events_are_found_on_a_straight_path_and_in_a_small_ripple():
    crossing = solve(lambda t, y: [1], (0, 10), [0], events=lambda t, y: (y[0] - 3) * (y[0] - 6))
    assert crossing.t_events[0] == pytest.approx([3, 6])

    def ripple(t, y):
        return [1, np.cos(t)]

    found = solve(ripple, (0, 400), [0, 300], rtol=1e-8, events=lambda t, y: y[1] - 300.9)
    assert len(found.t_events[0]) == 128


def test_short_straight_steps_are_reported_whole():
    assert len(solve(rotation, (0, 3), [1, 0], max_step=0.1).t) == 31
    stiff = solve(lambda t, y: [-1e3 * (y[0] - y[1]), -y[1]], (0, 3), [1, 1], dense_output=True)
    assert len(stiff.t) < 1.2 * stiff.sol.interpolants[0].stats.steps


def test_refine_divides_each_step():
    steps, thirds = (solve(rotation, (0, 20), [1, 0], refine=count) for count in (1, 3))
    assert (thirds.t[::3] == steps.t).all()
    assert thirds.y[0] == pytest.approx(np.cos(thirds.t), abs=1e-5)
