"""`diagnose` on series whose singularities are known."""

from math import factorial, inf

import numpy as np
import pytest
from scipy.special import binom, gamma

import fe_resum as fr
from fe_resum.numerics.norm import Norm
from fe_resum.summation.diagnostics import blow_up_distance

POWERS = np.arange(25)
EXPONENTIAL = 1 / gamma(POWERS + 1)


def branch(place, exponent):
    return np.append(1, np.cumprod((POWERS[:-1] - exponent) / POWERS[1:] / place))


def tangent(start, order):
    """The series of y' = 1 + y^2."""
    terms = [start]
    for k in range(order):
        terms.append(((k == 0) + np.dot(terms, terms[::-1])) / (k + 1))
    return np.array(terms)


@pytest.mark.parametrize("seed", range(20))
def test_place_and_exponent_on_a_smooth_background(seed):
    random = np.random.default_rng(seed)
    exponent, unit = random.uniform(-3, 0.9), 10.0 ** random.integers(-8, 9)
    place = [1, -1, np.exp(1j * random.uniform(0.4, 2.7))][seed % 3]
    series = np.convolve(branch(place, exponent), EXPONENTIAL * 0.5**POWERS)[:25] + EXPONENTIAL
    found = fr.diagnose(series.real / unit**POWERS)
    assert found.singularity == pytest.approx(place * unit, rel=1e-3)
    assert found.radius == pytest.approx(unit, rel=1e-3)
    assert found.exponent == pytest.approx(exponent, abs=0.05)
    assert found.gevrey_index == 0


@pytest.mark.parametrize(
    ("series", "place", "exponent"),
    [
        (np.ones(8), 1, -1),
        (binom(0.5, POWERS) / 2.0**POWERS, -2, 0.5),
        (np.append(0, 1 / POWERS[1:]), 1, 0),
        (tangent(0, 30), np.pi / 2, -1),
        (tangent(-1, 20), -np.pi / 4, -1),
        ((1j**POWERS).real, 1j, -1),
        (branch(1 - 2j, -1.5), 1 - 2j, -1.5),
        (np.column_stack([EXPONENTIAL, branch(-4, 0.5), branch(2, -2), 0 * POWERS]), 2, -2),
    ],
)
def test_known_singularities(series, place, exponent):
    found = fr.diagnose(series)
    assert found.singularity == pytest.approx(place, rel=1e-6)
    assert found.exponent == pytest.approx(exponent, abs=1e-4)


@pytest.mark.parametrize("index", [0.5, 1, 2])
def test_gevrey_index_of_divergent_series(index):
    found = fr.diagnose([(-3) ** k * factorial(k) ** index * (k + 1) for k in range(25)])
    assert found.gevrey_index == pytest.approx(index, abs=0.02)
    assert (found.radius, found.singularity, found.exponent) == (0, None, None)


@pytest.mark.parametrize(
    "series", [EXPONENTIAL, (EXPONENTIAL * (1 + 3j) ** POWERS).real, [1, 2, 3, 0, 0], [0, 0, 0]]
)
def test_entire_functions_have_no_singularity(series):
    found = fr.diagnose(series)
    assert (found.radius, found.gevrey_index, found.singularity) == (inf, 0, None)


def test_too_little_is_unknown():
    found = fr.diagnose([1, 2, 5])
    assert (found.radius, found.gevrey_index, found.singularity, found.exponent) == (None,) * 4


@pytest.mark.parametrize("seed", range(20))
def test_noise_has_no_singularity_and_no_false_radius(seed):
    found = fr.diagnose(np.random.default_rng(seed).normal(size=8 + seed))
    assert found.singularity is None
    assert found.radius is None or 0.7 < found.radius < 1.4


@pytest.mark.parametrize("order", [5, 16, 40])
@pytest.mark.parametrize("distance", [1e-5, 3.0, 1e5])
def test_blow_up_distance(order, distance):
    terms = np.outer(distance ** -np.arange(order + 1.0), [1e12, 0, 1])
    assert blow_up_distance(terms, Norm(np.ones(3))) == pytest.approx(distance, rel=1e-9)


@pytest.mark.parametrize(
    ("series", "distance"),
    [
        (branch(2, 0.5), 2),
        (branch(2, 1.5), None),
        (branch(-2, -1), None),
        (branch(2 + 0.5j, -1).real, None),
        (EXPONENTIAL, None),
        (0 * EXPONENTIAL, None),
    ],
)
def test_only_an_unbounded_value_or_slope_ahead_is_a_blow_up(series, distance):
    assert blow_up_distance(series[:, np.newaxis], Norm(np.ones(1))) == pytest.approx(distance)
