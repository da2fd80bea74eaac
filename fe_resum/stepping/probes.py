"""Where to sample a smooth function over a step, and how to see between the samples."""

import numpy as np
from numpy.polynomial.chebyshev import chebvander

# Fractions of the step.
PROBES = (1 - np.cos(np.linspace(0, np.pi, 13))) / 2
FINE = np.linspace(0, 1, 401)[1:-1]

_AT_PROBES, _AT_FINE = (chebvander(2 * s - 1, len(PROBES) - 1) for s in (PROBES, FINE))
_INTERPOLATION = _AT_FINE @ np.linalg.inv(_AT_PROBES)


def interpolated(values: np.ndarray) -> np.ndarray:
    """The values at `FINE` of the polynomial through values at `PROBES`, along the first axis."""
    return _INTERPOLATION @ values
