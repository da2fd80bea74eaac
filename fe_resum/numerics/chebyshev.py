"""Where to sample a smooth function over a step, and how to see between the samples."""

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebval, chebvander
from scipy.optimize import brentq


class ChebyshevGrid:
    """Chebyshev points in a step, with or without its two ends.

    Attributes:
        fractions: The points, as rising fractions of the step.
        to_coefficients: Takes values there to the Chebyshev coefficients of their interpolant.
    """

    def __init__(self, count: int, *, with_ends: bool = True) -> None:
        nodes = -np.cos(np.linspace(0, np.pi, count)) if with_ends else chebpts1(count)
        self.fractions = (1 + nodes) / 2
        self.to_coefficients = np.linalg.inv(chebvander(nodes, count - 1))


# Thirteen probes resolve the two or three swings that one step of the series can span.
_GRID = ChebyshevGrid(13)
PROBES = _GRID.fractions
# Where their interpolant is searched for sign changes and peaks.
FINE = np.linspace(0, 1, 401)[1:-1]
_INTERPOLATION = chebvander(2 * FINE - 1, len(PROBES) - 1) @ _GRID.to_coefficients


def interpolated(values: np.ndarray) -> np.ndarray:
    """The values at `FINE` of the polynomial through values at `PROBES`, along the first axis."""
    return _INTERPOLATION @ values


def root(values: np.ndarray, before: float, after: float) -> float:
    """Where that polynomial changes sign between two fractions; `after` if it does not."""
    coefficients = _GRID.to_coefficients @ values
    if not np.prod(np.sign(chebval([2 * before - 1, 2 * after - 1], coefficients))) < 0:
        return after
    return brentq(lambda s: chebval(2 * s - 1, coefficients), before, after)
