"""The Meijer sum of noisy terms, and at a branch point."""

from math import factorial

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import binom

import fe_resum as fr
from fe_resum.summation.meijer.branch_point import near_branch_point


@pytest.mark.parametrize("count", [15, 16, 17])
@pytest.mark.parametrize(
    ("term", "function", "times"),
    [
        (lambda k: k % 2 and (-1) ** (k // 2) / k, np.arctan, [0.1, 0.5, 3]),
        (lambda k: k and -((-1) ** k) / k, np.log1p, [0.1, 0.5, 3]),
        (
            lambda k: k % 3 == 0 and -((-1) ** k) / (k // 3 + 1),
            lambda t: -np.log1p(t**3) / t**3,
            [0.5, 3],
        ),
        (lambda k: k % 2 and (-1) ** (k // 2) / factorial(k), np.sin, [0.1, 0.5, 1]),
    ],
)
def test_noise_in_the_zero_terms(term, function, times, count):
    noise = 1e-17 * np.random.default_rng(0).standard_normal(count)
    total = fr.resum([term(k) or noise[k] for k in range(count)], "meijer")
    assert_allclose(total(times), function(np.array(times)), rtol=1e-8)


@pytest.mark.parametrize("count", [13, 16])
@pytest.mark.parametrize("level", [1e-13, 1e-10])
def test_greater_noise_leaves_about_the_truncated_series(level, count):
    for noise in level * np.random.default_rng(0).standard_normal((4, count)):
        terms = [(-1) ** (k // 2) / k if k % 2 else noise[k] for k in range(count)]
        assert_allclose(fr.resum(terms, "meijer")([0.1, 0.3]), np.arctan([0.1, 0.3]), rtol=1e-5)


@pytest.mark.parametrize("count", [6, 8, 12])
def test_at_and_near_a_branch_point(count):
    k, times = np.arange(count), np.array([0.97, 1 - 1e-8, 1])
    root = fr.resum(binom(0.5, k) * (-1.0) ** k, "meijer")
    assert_allclose(root(times), np.sqrt(1 - times), atol=1e-6)
    assert_allclose(root(0.99, derivative=1), -5, rtol=1e-8)
    dilogarithm = fr.resum([0, *(1 / np.arange(1.0, 14) ** 2)], "meijer")
    assert_allclose(dilogarithm(1), np.pi**2 / 6, rtol=1e-8)


@pytest.mark.parametrize("z", [0.9, 1.2, 1 + 0.1j, 1.1 - 0.1j])
def test_each_side_of_the_cut(z):
    exact = complex(mpmath.polylog(2, z) / z)
    assert near_branch_point([1, 1, 1], [2, 2], complex(z)) == pytest.approx(exact, rel=1e-11)
