"""The continuation loop, driven through ODEs."""

import math
import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import fe_resum as fr

SUMMATIONS = ["taylor", "pade", "borel", "factorial"]


def solve(f, span, y0, **options):
    return solve_ivp(f, span, y0, method=fr.SeriesSolver, refine=1, **options)


def logistic(t, y):
    return y * (1 - y)


@pytest.mark.filterwarnings("ignore:The fixed step")
@pytest.mark.parametrize("summation", SUMMATIONS)
@pytest.mark.parametrize("order", [2, 3, 4, 6])
def test_fixed_step_converges_at_its_order(summation, order):
    def error(step):
        options = {"fixed_step": step, "order": order, "summation": summation}
        solution = solve(lambda t, y: y * y + 1, (0.2, 1), [math.tan(0.2)], **options)
        assert np.diff(solution.t) == pytest.approx(step)
        return abs(solution.y[0, -1] - math.tan(1))

    assert math.log2(error(0.8 / 8) / error(0.8 / 16)) > order - 0.5


def test_fixed_step_warns_when_inaccurate_and_fails_when_unstable():
    with pytest.warns(UserWarning, match="times the tolerance") as caught:
        assert solve(logistic, (0, 5), [0.1], fixed_step=1, order=3).success
    assert len(caught) == 1
    unstable = solve(lambda t, y: -1000 * y, (0, 1), [1], fixed_step=0.1)
    assert unstable.status == -1
    assert "unstable" in unstable.message


@pytest.mark.parametrize("criterion", ["estimate", "cochelin", "residual"])
def test_max_step(criterion):
    solution = solve(logistic, (0, 3), [0.1], max_step=0.1, criterion=criterion)
    assert np.diff(solution.t) == pytest.approx([0.1] * 30)
    assert solution.y[0] == pytest.approx(1 / (1 + 9 * np.exp(-solution.t)), rel=1e-12)


def test_cochelin_step_is_his_formula():
    solution = solve(lambda t, y: -y, (0, 9), [3], criterion="cochelin", order=10, rtol=1e-5)
    assert np.diff(solution.t)[:-1] == pytest.approx((1e-5 * math.factorial(10)) ** (1 / 9))


@pytest.mark.parametrize("summation", SUMMATIONS)
def test_residual_step_ends_where_the_residual_reaches_the_tolerance(summation):
    options = {"criterion": "residual", "order": 8, "rtol": 0, "atol": 1e-4, "dense_output": True}
    solution = solve(lambda t, y: [-y[1], y[0]], (0, 9), [1, 0], summation=summation, **options)
    t, (u, v) = solution.t[1:-1], solution.y[:, 1:-1]
    residuals = np.linalg.norm(fr.SeriesSolver.derivative(solution.sol, t) - [-v, u], axis=0)
    assert (residuals <= 1e-4).all()
    assert (residuals > 0.9e-4).all()


@pytest.mark.parametrize("summation", SUMMATIONS)
@pytest.mark.parametrize("width", [0.5, 1e-9])
def test_steps_end_exactly_on_switches_in_time(summation, width):
    def f(t, y):
        return np.where((t >= 3) & (t < 3 + width), 1 / width, 0) - y

    solution = solve(f, (0, 6), [0], summation=summation)
    assert {3, 3 + width} <= set(solution.t)
    exact = math.exp(-3) * math.expm1((3 + width) - 3) / width
    assert solution.y[0, -1] == pytest.approx(exact, rel=1e-5)


def test_switches_in_time_backward_and_in_an_array():
    times = np.array([0.25, 0.5])
    solution = solve(lambda t, y: np.where(t > times, 1, 0), (1, 0), [0, 0])
    assert set(times) <= set(solution.t)
    assert solution.y[:, -1] == pytest.approx([-0.75, -0.5], rel=1e-14)


@pytest.mark.parametrize("options", [{}, {"fixed_step": 0.7}, {"criterion": "cochelin"}])
def test_periodic_switch_in_time(options):
    solution = solve(lambda t, y: np.maximum(np.sin(t), 0), (0, 20 * np.pi), [0], **options)
    assert solution.y[0, -1] == pytest.approx(20, rel=1e-5)


@pytest.mark.parametrize("span", [(0, 3), (3, 0), (-0.9, 2.1)])
@pytest.mark.parametrize(
    ("forcing", "mean"),
    [
        (lambda t: np.where(t % 0.3 < 0.1, 1, 0), 1 / 3),
        (lambda t: (1e3 - t / 0.1) % 1, 1 / 2),
        (lambda t: np.ceil(t / 0.3) - t // 0.3, 1),
        (lambda t: abs(t % 1 - 0.5), 1 / 4),
    ],
)
def test_sawtooth_and_square_waves(span, forcing, mean):
    solution = solve(lambda t, y: forcing(t), span, [0])
    assert solution.y[0, -1] == pytest.approx(mean * (span[1] - span[0]), rel=1e-10)
    assert len(solution.t) <= 33


@pytest.mark.parametrize("sign", [1, -1])
def test_tabulated_forcing_takes_one_step_for_each_knot(sign):
    random = np.random.default_rng(0)
    knots, values = np.sort(random.uniform(-2, 2, 200)), random.normal(size=200)
    solution = solve(lambda t, y: np.interp(t, knots, values, left=0), (-3 * sign, 3 * sign), [0])
    assert solution.t[::sign].tolist() == [-3, *knots, 3]
    exact = np.trapezoid(values, knots) + values[-1] * (3 - knots[-1])
    assert solution.y[0, -1] == pytest.approx(sign * exact, abs=1e-12)


@pytest.mark.parametrize("summation", SUMMATIONS)
@pytest.mark.parametrize("width", [0.3, 1e-5])
def test_narrow_gaussian_pulse_is_not_stepped_over(summation, width):
    def f(t, y):
        return np.exp(-(((t - 50) / width) ** 2)) / width

    solution = solve(f, (0, 100), [1], summation=summation)
    assert solution.y[0, -1] == pytest.approx(1 + math.sqrt(math.pi), rel=1e-5)


@pytest.mark.parametrize("summation", SUMMATIONS)
def test_forcing_whose_first_terms_all_vanish(summation):
    solution = solve(lambda t, y: 31 * t**30, (0, 2), [1], summation=summation)
    assert solution.y[0, -1] == pytest.approx(1 + 2**31, rel=1e-5)


@pytest.mark.parametrize("summation", SUMMATIONS)
def test_switches_in_the_state(summation):
    # A ball in a V-shaped trough: the force jumps at each crossing, and the period is 4 sqrt(2).
    options = {"summation": summation, "rtol": 1e-8}
    solution = solve(lambda t, y: [y[1], -np.sign(y[0])], (0, 12 * 2**0.5), [1, 0], **options)
    assert solution.y[:, -1] == pytest.approx([1, 0], abs=1e-7)
    assert len(solution.t) < 40


@pytest.mark.parametrize("summation", SUMMATIONS)
@pytest.mark.parametrize("width", [0.1, 1e-2, 1e-4])
def test_switch_that_goes_on_and_off_within_a_step(summation, width):
    def f(t, y):
        return [-y[1], y[0], np.where(y[1] > math.cos(width), 1, 0)]

    solution = solve(f, (0, 3), [1, 0, 0], summation=summation, rtol=1e-12, atol=1e-12)
    assert solution.y[2, -1] == pytest.approx(2 * width, rel=1e-3)


@pytest.mark.parametrize("width", [0.1, 1e-6])
@pytest.mark.parametrize("centre", [1.01, 3.3, 3.31, 5.123])
def test_narrow_window_in_the_state(width, centre):
    def f(t, y):
        return [1, np.where(abs(y[0] - centre) < width, 1 / width, 0)]

    assert solve(f, (0, 10), [0, 0]).y[1, -1] == pytest.approx(2, rel=1e-5)


def test_start_exactly_on_a_switch():
    solution = solve(lambda t, y: 1 + abs(y), (0, 2), [0])
    assert solution.y[0, -1] == pytest.approx(math.expm1(2), rel=1e-5)


def test_chattering_fails_and_does_not_hang():
    solution = solve(lambda t, y: 0.3 - np.sign(y), (0, 5), [1])
    assert solution.status == -1
    assert "switches back and forth" in solution.message
    assert solution.t[-1] == pytest.approx(1 / 0.7, abs=1e-2)


def warnings_in_first_steps(f, y0, end, steps=300, **options):
    solver = fr.SeriesSolver(f, 0, y0, end, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        while solver.status == "running" and solver.stats.steps < steps:
            solver.step()
    assert solver.status != "failed"
    return [warning.category for warning in caught]


def robertson(t, y):
    slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [-slow, slow - fast, fast]


@pytest.mark.parametrize("summation", SUMMATIONS[:3])
@pytest.mark.parametrize(
    ("f", "y0"),
    [
        (robertson, [1, 0, 0]),
        (lambda t, y: -1e4 * (y - np.cos(t)), [0]),
        (lambda t, y: [y[1], 1000 * (1 - y[0] ** 2) * y[1] - y[0]], [2, 0]),
    ],
)
def test_stiffness_is_reported_once(f, y0, summation):
    found = warnings_in_first_steps(f, y0, 1000, steps=450, summation=summation)
    assert found == [fr.StiffnessWarning]


@pytest.mark.parametrize("options", [{}, {"order": 3}, {"order": 6, "rtol": 1e-12}])
@pytest.mark.parametrize(
    ("f", "y0"),
    [
        (lambda t, y: [-y[1], y[0]], [1, 0]),
        (lambda t, y: [0, -y[2], y[1]], [1000, 1, 0]),
        (lambda t, y: [1, -y[2], y[1]], [0, 1, 0]),
        (lambda t, y: np.cos(t), [1e4]),
        (lambda t, y: [y[1], 2 * (1 - y[0] ** 2) * y[1] - y[0]], [1, 0]),
        (
            lambda t, y: [
                10 * (y[1] - y[0]),
                y[0] * (28 - y[2]) - y[1],
                y[0] * y[1] - 8 / 3 * y[2],
            ],
            [5, 5, 4],
        ),
    ],
)
def test_no_stiffness_warning_on_long_runs_that_are_not_stiff(f, y0, options):
    assert warnings_in_first_steps(f, y0, 1e5, **options) == []


def test_no_stiffness_warning_where_poles_hold_the_step():
    centres = np.random.default_rng(0).uniform(1, 1.1, 500)

    def f(t, y):  # tiny sharp bumps, as the weights of a WENO scheme make
        return 1 + 1e-9 / (1 + 1e8 * (y - centres) ** 2)

    assert warnings_in_first_steps(f, np.ones(500), 1000, steps=100) == []


def test_steady_state_takes_one_step():
    solution = solve(lambda t, y: 1e9 * (0.1 + 0.2 - 3 * y), (0, 1000), [0.1])
    assert len(solution.t) == 2
    assert solution.y[0, -1] == pytest.approx(0.1, rel=1e-14)


@pytest.mark.parametrize("summation", SUMMATIONS)
def test_growth_from_below_the_absolute_tolerance_is_followed(summation):
    solution = solve(logistic, (0, 60), [1e-15], summation=summation)
    assert solution.y[0, -1] == pytest.approx(1, abs=1e-3)


@pytest.mark.filterwarnings("ignore:invalid value")
def test_not_a_number_at_the_start():
    solution = solve(lambda t, y: np.log(y), (0, 1), [-1])
    assert solution.status == -1
    assert "not finite at t = 0" in solution.message


@pytest.mark.parametrize("summation", SUMMATIONS)
@pytest.mark.parametrize("f", [lambda t, y: [-1, np.sqrt(y[0])], lambda t, y: [-1, np.sqrt(1 - t)]])
def test_leaving_the_domain_fails_at_its_edge(f, summation):
    solution = solve(f, (0, 2), [1, 0], summation=summation)
    assert solution.status == -1
    assert "blows up" not in solution.message
    assert solution.t[-1] == pytest.approx(1, abs=1e-5)
    assert solution.y[1, -1] == pytest.approx(2 / 3, abs=1e-5)


def test_root_of_zero_at_the_start():
    solution = solve(lambda t, y: np.sqrt(t), (0, 1), [0])
    assert solution.y[0, -1] == pytest.approx(2 / 3, rel=1e-5)
