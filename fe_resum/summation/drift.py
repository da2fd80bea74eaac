"""Guards against errors that add up over the many short steps of a stiff problem."""

import numpy as np

from fe_resum.numerics.rounding import LONG_SUM
from fe_resum.summation.coefficients import TINY

_STEPS_PER_CHANGE = 20  # steps that change the state by 1 / 20 or more need no guard
_GREATEST_FACTOR = 300
_GREATEST_SPEED = 1e100  # of a field that starts from zero


def drift_factor(s: np.ndarray, sizes: np.ndarray, rtol: float, order: int) -> np.ndarray:
    """Multiplies an error estimate by about the number of steps over which the error will last.

    A sum that damps the fast modes bends the slow ones too, the same way at every step.

    Args:
        s: Step lengths.
        sizes: Norms of the first two terms, shaped (2, fields).
        rtol: The factor never asks for less than rounding error.
        order: Of the series. The factor shortens a step by about half at most.
    """
    greatest = min(max(rtol / LONG_SUM, 1), _GREATEST_FACTOR, 2.0**order)
    speed = np.max(sizes[1] / np.maximum(sizes[0], sizes[1] / _GREATEST_SPEED + TINY))
    return 1 / np.clip(_STEPS_PER_CHANGE * speed * s, 1 / greatest, 1)
