"""SeriesSolver as a method of solve_ivp."""

import math
import subprocess
import sys

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.integrate import solve_ivp

import fe_resum as fr

SUMMATIONS = ["taylor", "pade", "borel", "factorial", "meijer"]


def solve(f, span, y0, **options):
    return solve_ivp(f, span, y0, method=fr.SeriesSolver, **options)


def rotation(t, y):
    return [-y[1], y[0]]


def circle(t):
    return np.array([np.cos(t), np.sin(t)])


@pytest.mark.parametrize("summation", SUMMATIONS)
@pytest.mark.parametrize("end", [5.0, -5.0])
def test_values_and_derivatives_between_steps(summation, end):
    def f(t, y, k):
        return [k * np.cos(t) * y[0], -2 * t * y[1] ** 2]

    t = np.linspace(0, end, 9)
    options = {"t_eval": t, "args": (0.5,), "dense_output": True, "summation": summation}
    solution = solve(f, (0, end), [1, 1], rtol=1e-8, **options)
    a, b = np.exp(np.sin(t) / 2), 1 / (1 + t * t)
    assert solution.y == pytest.approx(np.array([a, b]), rel=1e-7)
    slopes = [a * np.cos(t) / 2, -2 * t * b**2]
    curvatures = [a * (np.cos(t) ** 2 / 4 - np.sin(t) / 2), 8 * t * t * b**3 - 2 * b**2]
    derivative = fr.SeriesSolver.derivative
    assert derivative(solution.sol, t) == pytest.approx(np.array(slopes), abs=1e-6)
    assert derivative(solution.sol, t, 2) == pytest.approx(np.array(curvatures), abs=2e-5)
    assert derivative(solution.sol, t[3]) == pytest.approx(np.array(slopes)[:, 3], abs=1e-6)


@pytest.mark.parametrize("summation", SUMMATIONS[:4])
@pytest.mark.parametrize("rtol", [1e-3, 1e-7, 1e-12])
def test_error_follows_the_tolerance(summation, rtol):
    solution = solve(
        rotation, (0, 20), [1, 0], summation=summation, rtol=rtol, atol=rtol, dense_output=True
    )
    t = np.linspace(0, 20, 101)
    assert abs(solution.sol(t) - circle(t)).max() < 10 * rtol


@pytest.mark.parametrize("summation", SUMMATIONS[:4])
def test_relative_tolerance_holds_through_a_long_decay(summation):
    solution = solve(lambda t, y: -y, (0, 400), [1], summation=summation, atol=0)
    assert solution.y[0] == pytest.approx(np.exp(-solution.t), rel=1e-4, abs=0)


def test_each_entry_has_its_own_tolerance():
    def f(t, y):
        return [-0.01 * y[0], -20 * y[2], 20 * y[1]]

    tight = solve(f, (0, 3), [1e6, 1e-9, 0], atol=[1, 1e-16, 1e-16])
    assert tight.y[1:, -1] == pytest.approx(1e-9 * circle(60), abs=1e-14)
    assert len(solve(f, (0, 3), [1e6, 1e-9, 0], atol=[1, 1e-10, 1e-10]).t) < len(tight.t)


@pytest.mark.parametrize("summation", SUMMATIONS[:3])
@pytest.mark.parametrize("atol", [0, 1e-12])
def test_start_from_zero(summation, atol):
    def f(t, y):
        return [1 - y[0], y[0] - y[1], 0]

    solution = solve(f, (0, 4), [0, 0, 0], atol=atol, summation=summation)
    assert solution.y[:, -1] == pytest.approx([1 - math.exp(-4), 1 - 5 * math.exp(-4), 0], 1e-5)
    assert len(solution.t) < 30


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("size", [1e-150, 1e150])
def test_units_do_not_matter(unit, size):
    def f(t, y):
        return np.array([-y[1], y[0]]) / unit

    scaled = solve(f, (0, 20 * unit), [size, 0], atol=1e-9 * size)
    assert scaled.y[:, -1] / size == pytest.approx(circle(20), abs=1e-5)
    assert abs(len(scaled.t) - len(solve(rotation, (0, 20), [1, 0]).t)) <= 1


@pytest.mark.parametrize("sign", [1, -1])
def test_no_event_is_lost_in_a_long_step(sign):
    solution = solve(rotation, (0, sign * 40), [1, 0], events=lambda t, y: y[0], order=30)
    assert solution.t_events[0] == pytest.approx(sign * np.pi * (np.arange(13) + 0.5), abs=1e-5)


def test_terminal_event_on_an_endless_span():
    def landed(t, y):
        return y[0]

    landed.terminal = True
    solution = solve(lambda t, y: [y[1], -9.81], (0, np.inf), [10, 0], events=landed)
    assert solution.status == 1
    assert solution.t[-1] == pytest.approx(math.sqrt(20 / 9.81), rel=1e-12)


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array, sparse.coo_matrix])
@pytest.mark.parametrize("end", [1.0, -0.5])
def test_mass_matrix(kind, end):
    random = np.random.default_rng(0)
    mass, stiffness = 4 * np.eye(5) + random.normal(size=(5, 5)), random.normal(size=(5, 5))
    solution = solve(lambda t, y: stiffness @ y, (0, end), np.ones(5), mass=kind(mass), rtol=1e-10)
    exact = linalg.expm(end * np.linalg.solve(mass, stiffness)).sum(axis=1)
    assert solution.y[:, -1] == pytest.approx(exact, abs=1e-8)
    assert solution.nlu == 1


def test_mass_matrix_with_a_constant_rate():
    solution = solve(lambda t, y: [1, 1], (0, 3), [0, 0], mass=np.diag([1, 2]))
    assert solution.y[:, -1] == pytest.approx([3, 1.5], rel=1e-14)


def test_counts_and_first_step():
    solution = solve(
        rotation, (0, 9), [1, 0], order=10, first_step=0.01, dense_output=True, refine=1
    )
    stats = solution.sol.interpolants[0].stats
    assert solution.t[1] == 0.01
    assert 0 < stats.steps == len(solution.t) - 1
    assert 10 * (stats.steps - 1) <= solution.nfev == stats.solves <= 10 * stats.steps + 2


def test_scipy_conventions():
    def columns(t, y):
        return np.vstack([-y[1, :], y[0, :]])

    with pytest.warns(UserWarning, match="no effect.*`jac`"):
        solution = solve(columns, (0, 1), [1, 0], vectorized=True, jac=np.eye(2))
    assert solution.y[:, -1] == pytest.approx(circle(1), abs=1e-6)
    assert solve(rotation, (2, 2), [1, 0]).y[:, -1].tolist() == [1, 0]
    assert solve(lambda t, y: y, (0, 1), []).y.shape == (0, 2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("sign", "options"),
    [
        *((1, {"summation": summation}) for summation in SUMMATIONS),
        *((1, {"summation": "pade", "order": order}) for order in (6, 9, 12, 30)),
        (1, {"order": 5}),
        (-1, {}),
    ],
)
def test_blow_up_time(sign, options):
    solver = fr.SeriesSolver(lambda t, y: y * y, 0, [sign], 2 * sign, **options)
    while solver.status == "running":
        message = solver.step()
    assert solver.status == "failed"
    assert solver.failure.blow_up_time == pytest.approx(sign, abs=1e-6)
    assert f"blows up at about t = {solver.failure.blow_up_time:.12g}" in message


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"summation": "shifted"}, "summation"),
        ({"order": 1}, "order"),
        ({"order": 7.5}, "order"),
        ({"rtol": -1e-6}, "rtol"),
        ({"rtol": 0, "atol": [1, 0]}, "rtol"),
        ({"atol": -1}, "atol"),
        ({"atol": [1, 1, 1]}, "atol"),
        ({"atol": np.nan}, "atol"),
        ({"atol": [1, 2], "criterion": "residual"}, "one atol"),
        ({"max_step": 0}, "max_step"),
        ({"first_step": -1}, "first_step"),
        ({"fixed_step": np.inf}, "fixed_step"),
        ({"fixed_step": 0.1, "criterion": "cochelin"}, "fixed_step"),
        ({"criterion": "guess"}, "criterion"),
        ({"mass": np.eye(3)}, "shape"),
        ({"mass": lambda t, y: np.eye(2)}, "constant"),
        ({"mass": np.diag([1, 0])}, "singular"),
        ({"mass": [[0.1, 0.3], [0.7, 2.1]]}, "singular"),
        ({"mass": np.diag([1, np.nan])}, "finite"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(fr.OptionError, match=cause):
        solve(rotation, (0, 1), [1, 0], **options)


@pytest.mark.parametrize(
    ("f", "y0", "cause"),
    [
        (rotation, [1j, 0], "real and imaginary"),
        (lambda t, y: 1j * y, [1, 0], "real and imaginary"),
        (lambda t, y: [1, 2, 3], [1, 0], "2 real numbers"),
        (lambda t, y: None, [1, 0], "2 real numbers"),
    ],
)
@pytest.mark.parametrize("end", [1, -1])
def test_bad_problems_are_refused(f, y0, cause, end):
    with pytest.raises(fr.OptionError, match=cause):
        solve(f, (0, end), y0)


def test_works_without_dolfinx_mpi_or_petsc():
    script = """
import sys
sys.modules.update(dict.fromkeys(["dolfinx", "mpi4py", "petsc4py", "ufl", "basix"]))
import fe_resum as fr
from scipy.integrate import solve_ivp
for summation in "taylor", "pade", "borel", "factorial":
    options = {"method": fr.SeriesSolver, "summation": summation, "mass": [[2]]}
    print(solve_ivp(lambda t, y: -y * y, (0, 2), [1], **options).y[0, -1])
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert [float(line) for line in result.stdout.split()] == pytest.approx([0.5] * 4, rel=1e-5)
