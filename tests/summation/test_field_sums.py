"""The sums as the continuation loop uses them: values, derivatives and reach."""

from functools import partial
from math import factorial

import mpmath
import numpy as np
import pytest
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose, assert_array_equal

import fe_resum as fr
from fe_resum.numerics.norm import Norm, Tolerance
from fe_resum.summation.search import extrapolated, scanned, search_reach, solved

SUMMATIONS = [
    fr.Borel(),
    fr.Borel(direction=0.5),
    fr.Factorial(),
    fr.Factorial(direction=-0.5),
    fr.Meijer(vector=False),
    fr.Meijer(vector=True),
]


def summed(summation, terms, rtol=1e-8):
    terms = np.asarray(terms)
    return summation(terms, Tolerance(Norm(np.ones(terms.shape[1])), rtol, 0.0))


def exponentials(rates, order):
    return np.array([np.asarray(rates) ** k / float(factorial(k)) for k in range(order + 1)])


@pytest.mark.parametrize("summation", SUMMATIONS, ids=str)
@pytest.mark.parametrize("order", [2, 3, 8, 17, 40])
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e3])
def test_error_is_within_tolerance_all_over_the_reach(summation, order, unit):
    random = np.random.default_rng(order)
    rates = unit * (random.uniform(-3, 0.5, 6) + 1j * random.uniform(0, 2, 6))
    mixing = random.normal(size=(6, 5))
    total = summed(summation, (exponentials(rates, order) @ mixing).real)
    reach = total.reach(1e9)
    assert reach * unit > {2: 1e-5, 3: 1e-5, 8: 0.03, 17: 0.4, 40: 1.5}[order]
    for s in np.linspace(0, reach, 9):
        exact = (np.exp(rates * s) @ mixing).real
        assert np.linalg.norm(total(s) - exact) < 1e-7 * np.linalg.norm(exact)


@pytest.mark.parametrize("summation", SUMMATIONS, ids=str)
@pytest.mark.parametrize("rates", [[-1, -2.5, 0.3], [2j, -1 + 1j, -1]])
def test_derivatives_are_those_of_the_sum(summation, rates):
    terms = exponentials(rates, 6) @ np.array([[1, 0.2, 0.1], [0.3, 1, 0], [0.1, 0.4, 1]])
    total, s, step = summed(summation, terms, 1e-12), 0.2, 1e-5
    for derivative in 1, 2:
        difference = (total(s + step, derivative - 1) - total(s - step, derivative - 1)) / 2 / step
        assert_allclose(total(s, derivative), difference, atol=1e-7)
        assert_allclose(total(0.0, derivative), derivative * terms[derivative], atol=1e-11)


@pytest.mark.parametrize("summation", SUMMATIONS, ids=str)
@pytest.mark.parametrize("entries", [0, 3])
def test_steady_and_empty_fields_reach_any_limit(summation, entries):
    for start in 0, 1:
        terms = np.zeros((9, entries))
        terms[0] = start
        total = summed(summation, terms)
        assert total.reach(1e12) == 1e12
        assert_array_equal(total(1e12), terms[0])


@pytest.mark.parametrize("order", [14, 15, 16, 17, 40])
@pytest.mark.parametrize("size", [1e-280, 1, 1e250])
def test_borel_on_degenerate_tables(order, size):
    powers, s = np.arange(order + 1), 0.25
    wave = exponentials(1j, order)
    polynomial = np.where(powers < order - 1, powers + 1.0, 0)
    cases = [
        (0 * powers, 0),
        (powers == 0, 1),
        (powers == 1, s),
        (powers == order - 3, s ** (order - 3)),
        (polynomial, Polynomial(polynomial)(s)),
        ((-0.5) ** powers, 1 / (1 + s / 2)),
        (0.5**powers, 1 / (1 - s / 2)),
        (wave.real, np.cos(s)),
        (wave.imag, np.sin(s)),
        ((powers % 3 == 0) * 0.5**powers, 1 / (1 - s**3 / 8)),
        (np.random.default_rng(order).normal(size=order + 1) * 1e-16, 0),
    ]
    total = summed(fr.Borel(), size * np.column_stack([series for series, _ in cases]))
    assert_allclose(total(s) / size, [value for _, value in cases], atol=1e-11)


def test_borel_matches_pade_and_gauss_laguerre_in_mpmath():
    series = exponentials(-2.0, 12) + exponentials(-1.0, 12)
    with mpmath.workdps(40):
        transform = [mpmath.mpf(term) / factorial(k) for k, term in enumerate(series[1:])]
        above, below = (Polynomial(np.array(part, float)) for part in mpmath.pade(transform, 5, 6))
    nodes, weights = np.polynomial.laguerre.laggauss(9)
    expected = 2 + 4 * weights @ (above(4 * nodes) / below(4 * nodes))
    assert_allclose(summed(fr.Borel(points=9), series[:, None])(4.0), expected, atol=1e-9)


def test_a_borel_pole_on_the_axis_neither_stalls_nor_spoils_the_field():
    terms = exponentials(np.linspace(-3, -1, 40), 16)
    free = summed(fr.Borel(), terms).reach(100)
    terms[1:, 7] += 1e-13 * np.array([factorial(k) / 8**k for k in range(16)])
    total = summed(fr.Borel(), terms)
    assert total.reach(100) > 0.9 * free
    times = np.linspace(0, free, 500)
    exact = np.exp(np.linspace(-3, -1, 40)[7] * times)
    assert_allclose([total(s)[7] for s in times], exact, atol=1e-8)


def test_borel_has_no_pole_on_random_series():
    total = summed(fr.Borel(), np.random.default_rng(0).normal(size=(13, 600)))
    values = np.array([total(s) for s in np.geomspace(0.01, 10, 3000)])
    bends = np.abs(np.diff(values, 2, axis=0))
    assert (bends < 0.01 * np.maximum.accumulate(np.abs(values) + 1)[2:]).all()


def test_borel_entries_do_not_depend_on_their_neighbours():
    random = np.random.default_rng(1)
    terms, shuffle = random.normal(size=(17, 531)), random.permutation(531)[:300]
    assert_array_equal(
        summed(fr.Borel(), terms[:, shuffle])(0.5), summed(fr.Borel(), terms)(0.5)[shuffle]
    )


@pytest.mark.parametrize("crossing", [1e-40, 1e-3, 0.9, 1.1, 37.0, 1e20])
@pytest.mark.parametrize("power", [1, 8, 15, 30])
@pytest.mark.parametrize("propose", [scanned, partial(extrapolated, 15)])
def test_search_finds_the_crossing(crossing, power, propose):
    def excess(s):
        return np.exp(np.minimum(power * np.log(s / crossing), 25))

    assert 0.8 * crossing < search_reach(excess, 1e30, propose) <= crossing
    assert search_reach(excess, crossing / 2, propose) == crossing / 2


@pytest.mark.parametrize("decay, trials, found", [(0, 1, True), (0.1, 2, True), (np.inf, 1, False)])
def test_solved_search_follows_a_falling_tolerance(decay, trials, found):
    allowed = [1.0]

    def excess(s):
        allowed.append(np.exp(-decay * s.item()))
        with np.errstate(divide="ignore"):
            return (s / 3) ** 8 / allowed[-1]

    reach = search_reach(excess, 10.0, partial(solved, [(8, 3.0**-8)], lambda: allowed[-1]))
    assert len(allowed) - 1 == trials
    assert 0.8 < excess(np.array([reach])) <= 1 if found else reach == 0


@pytest.mark.parametrize("propose", [scanned, partial(extrapolated, 15)])
def test_search_stops_before_a_bad_patch_and_gives_up_on_a_useless_sum(propose):
    assert search_reach(lambda s: np.where((s > 0.6) & (s < 0.9), 5.0, 0.5), 1.0, propose) <= 0.6
    assert search_reach(lambda s: s * np.inf, 1.0, propose) == 0
