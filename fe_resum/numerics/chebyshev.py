"""Where to sample a smooth function over a step, and how to see between the samples."""

import numpy as np
from numpy.polynomial.chebyshev import chebval, chebvander
from scipy.optimize import brentq

# Fractions of the step.
PROBES = (1 - np.cos(np.linspace(0, np.pi, 13))) / 2
FINE = np.linspace(0, 1, 401)[1:-1]

_AT_PROBES, _AT_FINE = (chebvander(2 * s - 1, len(PROBES) - 1) for s in (PROBES, FINE))
_COEFFICIENTS = np.linalg.inv(_AT_PROBES)
_INTERPOLATION = _AT_FINE @ _COEFFICIENTS


def interpolated(values: np.ndarray) -> np.ndarray:
    """The values at `FINE` of the polynomial through values at `PROBES`, along the first axis."""
    return _INTERPOLATION @ values


def root(values: np.ndarray, before: float, after: float) -> float:
    """Where that polynomial changes sign between two fractions; `after` if it does not."""
    coefficients = _COEFFICIENTS @ values
    if not np.prod(np.sign(chebval([2 * before - 1, 2 * after - 1], coefficients))) < 0:
        return after
    return brentq(lambda s: chebval(2 * s - 1, coefficients), before, after)
