"""Finds where, inside an implicit step, a branch that the state or the place chooses changes.

The step sees the equation only at its end, so it would not notice a narrow window.
"""

import numpy as np

from fe_resum.numerics.norm import Norm
from fe_resum.numerics.rounding import FRACTION_DIGITS

# Among more changes than this, one narrow window weighs little.
_FEW_CHANGES = 3
# Changes of sign and rejections are remembered for about this many steps.
_MEMORY = 20
# A value that changes sign this often in that time does so without cause.
_FLIPS = 3


class Sliding:
    """Notices a branch that changes back and forth, and so keeps the steps short.

    Attributes:
        holds_the_step: The verdict, the same on every rank.
    """

    def __init__(self, norm: Norm) -> None:
        self._norm, self.holds_the_step = norm, False
        self._positive: np.ndarray | None = None
        self._flips: np.ndarray | float = 0.0
        self._calm_steps = _MEMORY

    def observe(self, values: np.ndarray, was_shortened: bool) -> None:
        """Takes the switches' values after a step. Collective."""
        positive = values > 0
        flipped = positive != (positive if self._positive is None else self._positive)
        self._positive, self._flips = positive, (1 - 1 / _MEMORY) * self._flips + flipped
        self._calm_steps = 0 if was_shortened else self._calm_steps + 1
        self.holds_the_step = self._calm_steps < _MEMORY and bool(
            self._norm.gathered(np.any(self._flips > _FLIPS)).any()
        )


def changes_of_sign(
    start: np.ndarray, middle: np.ndarray, end: np.ndarray, norm: Norm
) -> np.ndarray:
    """The first fractions of a step at which values change sign, in order. Collective.

    Each value is taken as the parabola through its samples at the start, the middle and the end.
    """
    spread = np.abs(middle - start) + np.abs(end - middle)
    near = np.flatnonzero((np.abs(middle) <= 2 * spread) & (spread > 0))
    start, middle, end = start[near], middle[near], end[near]
    curvature, slope = 2 * (start + end) - 4 * middle, 4 * middle - 3 * start - end
    # In this form neither root suffers from cancellation.
    half = -(slope + np.copysign(np.sqrt(slope**2 - 4 * curvature * start), slope)) / 2
    roots = np.concatenate([half / curvature, start / half])
    local = _first_distinct(roots[(roots >= 0) & (roots <= 1)])
    padded = np.append(local, np.full(_FEW_CHANGES - len(local), np.inf))
    everyone = norm.gathered(padded)
    return _first_distinct(everyone[everyone < np.inf])


def telling_fractions(changes: np.ndarray) -> np.ndarray:
    """Where to test the equation: between the changes, or at them where an `abs` has its kink."""
    if len(changes) >= _FEW_CHANGES:
        return np.array([(changes[0] + changes[1]) / 2, (changes[1] + changes[2]) / 2, 0.5])
    return np.append(changes, (changes[:-1] + changes[1:]) / 2)


def _first_distinct(fractions: np.ndarray) -> np.ndarray:
    # Values that are alike but for rounding make one change.
    return np.unique(fractions.round(FRACTION_DIGITS))[:_FEW_CHANGES]
