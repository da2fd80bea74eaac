"""`resum` against closed forms and mpmath."""

import subprocess
import sys
from fractions import Fraction
from math import factorial

import mpmath
import numpy as np
import pytest
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose

import fe_resum as fr

RESUMMATIONS = ["pade", "borel", "factorial", "meijer"]
ALL = [*RESUMMATIONS, "taylor"]


def euler_series(order):
    return [0] + [(-1) ** k * factorial(k) for k in range(order)]


def euler_sum(t):
    return mpmath.exp(1 / t) * mpmath.e1(1 / t)


def truth(function, times, derivative=0):
    return [complex(mpmath.diff(function, mpmath.mpf(t), derivative)) for t in times]


def exponential_series(rate, order=20):
    return np.array([rate**k / factorial(k) for k in range(order + 1)])


@pytest.mark.parametrize("summation", ALL)
@pytest.mark.parametrize(
    "coefficients",
    [[0] * 8, [3, 0, 0], [1, -2, 3, 0], [0, 0, 0, 5, 0, 0], [1, 2, 3, 4, 5, 6, 7, 0, 0]],
)
def test_polynomials_are_exact(summation, coefficients):
    total, times = fr.resum(coefficients, summation), np.array([-7, 0, 0.3, 40])
    for derivative in range(3):
        expected = Polynomial(coefficients).deriv(derivative)(times)
        assert_allclose(total(times, derivative=derivative), expected, rtol=1e-14)


@pytest.mark.parametrize("summation", RESUMMATIONS)
@pytest.mark.parametrize("ratio", [1, -1, 0.3, -1e4, 0.2 + 0.9j])
def test_geometric_series_are_exact_beyond_their_radius(summation, ratio):
    total, times = fr.resum([ratio**k for k in range(12)], summation), np.array([0.5, 0.9, 7, -3])
    for derivative in range(3):
        expected = (
            factorial(derivative) * ratio**derivative / (1 - ratio * times) ** (derivative + 1)
        )
        assert_allclose(total(times, derivative), expected, rtol=1e-11)


@pytest.mark.parametrize("summation", ALL)
@pytest.mark.parametrize("order", [18, 19, 20, 21])
def test_even_odd_and_complex_series(summation, order):
    wave, times = exponential_series(1j, order), [0, 1e-9, 0.7, -1.5]
    cases = [(wave.real, mpmath.cos), (wave.imag, mpmath.sin), (wave, mpmath.expj)]
    for coefficients, function in cases:
        total = fr.resum(coefficients, summation)
        for derivative in range(3):
            assert_allclose(total(times, derivative), truth(function, times, derivative), atol=1e-8)


@pytest.mark.parametrize("summation", ALL)
@pytest.mark.parametrize("seed", range(6))
def test_random_functions_at_any_scale(summation, seed):
    random = np.random.default_rng(seed)
    rate, power, pole = random.uniform(-2, 2), random.uniform(-2, 2), random.uniform(1, 2)
    unit, size = 10.0 ** random.integers(-6, 7), 10.0 ** random.integers(-100, 100)
    powers = np.arange(random.integers(18, 31))
    series = exponential_series(rate, powers[-1])
    series += [float(mpmath.binomial(power, k)) / pole**k for k in powers.tolist()]
    total = fr.resum(size * series / unit**powers, summation)
    for derivative in range(3):
        expected = truth(
            lambda t: mpmath.exp(rate * t) + (1 + t / pole) ** power, [0.2], derivative
        )
        found = total(0.2 * unit, derivative) * unit**derivative / size
        assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("summation", "order"),
    [("borel", 4), ("borel", 15), ("borel", 40), ("meijer", 5), ("meijer", 6), ("meijer", 40)],
)
def test_euler_series_far_out(summation, order):
    # Tayeh 2022 has the Meijer-G sum of order 5 within 5.9e-3 up to t = 50.
    total, times = fr.resum(euler_series(order), summation), [0.02, 1, 10, 50]
    for derivative in range(3):
        assert_allclose(total(times, derivative), truth(euler_sum, times, derivative), rtol=1e-10)


@pytest.mark.parametrize("summation", ["pade", "factorial", fr.Factorial(spacing=1)])
def test_euler_series_improves_with_order(summation):
    times = np.linspace(0.05, 0.25, 5)
    exact = truth(euler_sum, times)
    errors = [abs(fr.resum(euler_series(n), summation)(times) - exact).max() for n in (15, 25, 35)]
    assert errors[0] > 3 * errors[1] > 9 * errors[2]
    assert errors[2] < 1e-7


@pytest.mark.parametrize("order", [5, 12, 30])
@pytest.mark.parametrize("direction", [0, 0.5])
def test_factorial_series_matches_its_definition(order, direction):
    series, spacing, t = euler_series(order), 0.8, 0.6
    with mpmath.workdps(60):
        rate = spacing * mpmath.expj(-direction)
        shares = [
            sum(abs(mpmath.stirling1(n, k)) * rate ** (n - k) * series[k + 1] for k in range(n + 1))
            for n in range(order)
        ]

        def definition(t):
            return sum(
                share * t ** (n + 1) / mpmath.fprod(1 + j * rate * t for j in range(n + 1))
                for n, share in enumerate(shares)
            )

        expected = [truth(definition, [t], derivative)[0] for derivative in range(3)]
    total = fr.resum(series, fr.Factorial(spacing=spacing, direction=direction))
    assert_allclose([total(t, n) for n in range(3)], expected, atol=10.0 ** (order // 3 - 14))


@pytest.mark.parametrize("seed", range(5))
def test_pade_is_the_pade_approximant(seed):
    series = np.random.default_rng(seed).normal(size=11)
    above, below = mpmath.pade([mpmath.mpf(term) for term in series], 5, 5)
    times = np.array([-2.3, 0.4, 5.0])
    expected = Polynomial(np.array(above, float))(times) / Polynomial(np.array(below, float))(times)
    assert_allclose(fr.resum(series, "pade")(times), expected, rtol=1e-9)


def test_vector_pade_recovers_a_resolvent():
    matrix = np.random.default_rng(0).normal(size=(5, 5))
    terms = [np.linalg.matrix_power(matrix, k)[:, 0] for k in range(8)]
    expected = np.linalg.inv(np.eye(5) - 3 * matrix)[:, 0]
    assert_allclose(fr.resum(terms, "pade")(3), expected, rtol=1e-9)


def test_a_pole_on_the_path_gives_the_principal_value_or_a_lateral_sum():
    series, t = [factorial(k) for k in range(1, 41)], 0.4
    series = [0, 1, *series]
    principal, jump = float(mpmath.exp(-1 / t) * mpmath.ei(1 / t)), np.pi * np.exp(-1 / t)
    assert_allclose(fr.resum(series, "borel")(t), principal, rtol=1e-12)
    assert_allclose(fr.resum(series, "meijer")(t), principal, rtol=1e-12)
    for side in 1, -1:
        lateral = fr.resum(series, fr.Borel(direction=0.3 * side))(t)
        assert_allclose(lateral, principal + side * jump * 1j, rtol=1e-12)


def test_borel_degrees_and_points_are_obeyed():
    series = exponential_series(-1.0, 8)
    transform = [mpmath.mpf(term) / factorial(k) for k, term in enumerate(series[1:])]
    above, below = (Polynomial(np.array(part, float)) for part in mpmath.pade(transform[:6], 2, 3))
    nodes, weights = np.polynomial.laguerre.laggauss(4)
    expected = 1 + 3 * weights @ (above(3 * nodes) / below(3 * nodes))
    assert_allclose(fr.resum(series, fr.Borel(degrees=(2, 3), points=4))(3), expected, rtol=1e-11)


@pytest.mark.parametrize("seed", range(4))
def test_borel_ignores_declared_noise(seed):
    noisy = np.array(euler_series(20), float) * np.random.default_rng(seed).normal(1, 1e-8, 21)
    total = fr.resum(noisy, fr.Borel(noise=1e-6))
    assert_allclose(total([1, 20]), truth(euler_sum, [1, 20]), rtol=1e-6)


@pytest.mark.parametrize("order", [7, 8, 11])
def test_meijer_is_exact_for_hypergeometric_series(order):
    series = [
        float(mpmath.rf(0.3, k) * mpmath.rf(1.7, k)) * (-1) ** k / factorial(k)
        for k in range(order + 1)
    ]
    total = fr.resum(series, "meijer")
    for derivative in range(3):
        expected = truth(lambda t: t**-0.3 * mpmath.hyperu(0.3, -0.4, 1 / t), [4], derivative)
        assert_allclose(total(4, derivative), expected, rtol=1e-8)


def test_meijer_lowers_the_order_when_mpmath_fails(monkeypatch):
    def fail_with_many_parameters(a, b, z, **options):
        if len(b[0]) > 4:
            raise mpmath.libmp.NoConvergence
        return meijerg(a, b, z, **options)

    meijerg = mpmath.meijerg
    series = [(-1) ** k * factorial(k) * (1 + 0.5**k) for k in range(10)]
    lower = fr.resum(series[:6], "meijer")(2)
    assert fr.resum(series, "meijer")(2) != lower
    monkeypatch.setattr(mpmath, "meijerg", fail_with_many_parameters)
    assert fr.resum(series, "meijer")(2) == pytest.approx(lower, rel=1e-12)
    assert lower == pytest.approx((euler_sum(2) + 2 * euler_sum(1)) / 2, rel=0.01)


@pytest.mark.parametrize("seed", range(12))
def test_meijer_is_finite_on_degenerate_series(seed):
    series = np.random.default_rng(seed).integers(-2, 3, size=4 + seed % 5)
    assert np.isfinite(fr.resum(series, "meijer")([0, 0.1, 3])).all()


def test_vector_meijer_sums_a_divergent_field():
    shape = np.linspace(1, 2, 50)
    total = fr.resum(np.outer(euler_series(7), shape), "meijer")
    assert_allclose(total(20), float(euler_sum(20)) * shape, rtol=1e-10)


@pytest.mark.parametrize("summation", [*ALL, fr.Meijer(vector=True), fr.Borel(points=12)])
def test_array_coefficients_and_times(summation):
    rates = np.array([[0, -1, 0.5], [1j, -0.7, 1]])
    total = fr.resum(exponential_series(rates), summation)
    times = np.array([[0.1], [-0.5]])
    assert total(0.1).shape == (2, 3)
    assert total([]).shape == (0, 2, 3)
    assert_allclose(total(times, 1), rates * np.exp(rates * times[..., None, None]), atol=1e-10)


@pytest.mark.parametrize("summation", ALL)
def test_exact_numbers_give_a_float(summation):
    value = fr.resum((Fraction(1, factorial(k)) for k in range(200)), summation)(Fraction(1, 2))
    assert isinstance(value, float)
    assert value == pytest.approx(np.exp(0.5), rel=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fr.resum([]), "Too few"),
        (lambda: fr.resum(3.0), "sequence of numbers"),
        (lambda: fr.resum([1, 2]), "at least 3"),
        (lambda: fr.resum([1, np.nan, 2]), "Coefficient 1 is not finite"),
        (lambda: fr.resum([[1], [2], [np.inf]]), "Coefficient 2 is not finite"),
        (lambda: fr.resum([1, 2, 10**400]), "too large"),
        (lambda: fr.resum([[1, 2], [3], [4]]), "one shape"),
        (lambda: fr.resum(["1", "2", "3"]), "sequence of numbers"),
        (lambda: fr.resum([1, None, 3]), "sequence of numbers"),
        (lambda: fr.resum([1, 2, 3], "shifted"), "only Stepper"),
        (lambda: fr.resum([1, 2, 3], "Borel"), "'borel', 'factorial', 'meijer'"),
        (lambda: fr.resum([1, 2, 3], fr.Borel), r"Borel\(\)"),
        (lambda: fr.resum([1, 2, 3])(1j), "real and finite"),
        (lambda: fr.resum([1, 2, 3])([0, np.nan]), "real and finite"),
        (lambda: fr.resum([1, 2, 3])(1, derivative=3), "0, 1 or 2"),
        (lambda: fr.resum([1, 2, 3], fr.Borel(degrees=(2, 2))), "order 5"),
        (lambda: fr.Borel(degrees=3), "two integers"),
        (lambda: fr.Borel(points=0), "1 to 200"),
        (lambda: fr.Borel(direction=2), "radians"),
        (lambda: fr.Borel(noise=-1), "noise"),
        (lambda: fr.Factorial(spacing=np.nan), "spacing"),
        (lambda: fr.Meijer(vector="yes"), "True, False or None"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(fr.OptionError, match=message):
        call()


def test_works_without_dolfinx_or_mpi():
    script = (
        "import sys; sys.modules.update(dolfinx=None, mpi4py=None, petsc4py=None)\n"
        "import fe_resum as fr; print(fr.resum([0, 1, -1, 2, -6, 24])(1.0))"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert float(printed.stdout) == pytest.approx(float(euler_sum(1)))
