"""A hypergeometric function near its branch point at 1, from its differential equation."""

import cmath
import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial.polynomial import polyfromroots
from scipy.integrate import DOP853

from fe_resum.numerics.rounding import EPSILON, SOLVE
from fe_resum.summation.coefficients import TINY

_START = 0.5  # midway between the singular points, where the series gains a bit with each term
_TERMS = 400  # enough there for parameters up to some tens
_MOST_CANCELLATION = 1e6  # in that series; it leaves ten digits
_MOST_STEPS = 3000  # about half a second; only huge parameters need more


def near_branch_point(upper: Sequence[complex], lower: Sequence[complex], z: complex) -> complex:
    """`F(upper; lower; z)` with one upper parameter more than lower; NaN if that is too hard.

    The unknowns are `(z d/dz)^k F`, which are smooth in `log(1 - z)`. On the cut the value is the
    limit from below, as in mpmath.
    """
    a, b = np.array(upper, dtype=complex), np.array(lower, dtype=complex)
    n = np.arange(float(_TERMS))[:, np.newaxis]
    ratios = _START * (a + n).prod(axis=1) / (b + n).prod(axis=1) / (n[:, 0] + 1)
    terms = np.append(1, ratios[:-1]).cumprod()[:, np.newaxis] * n ** np.arange(len(a))
    start, sizes = terms.sum(axis=0), np.abs(terms)
    is_summed = sizes[-1].max() <= EPSILON * np.abs(start).max()
    if not (is_summed and sizes.max() <= _MOST_CANCELLATION * np.abs(start).max() < math.inf):
        return math.nan
    above, below = polyfromroots(-a)[:-1], polyfromroots([0, *(1 - b)])[:-1]
    first = math.log(1 - _START)
    path = cmath.log(complex(1 - z.real, 0.0 - z.imag) or EPSILON**2) - first

    def rate(fraction: float, y: np.ndarray) -> np.ndarray:
        gap = cmath.exp(first + fraction * path)
        return -path / (1 - gap) * np.append(gap * y[1:], ((1 - gap) * above - below) @ y)

    solver = DOP853(rate, 0.0, start, 1.0, rtol=SOLVE, atol=EPSILON * np.abs(start) + TINY)
    for _ in range(_MOST_STEPS):
        solver.step()
        if solver.status != "running":
            break
    return complex(solver.y[0]) if solver.status == "finished" else math.nan
