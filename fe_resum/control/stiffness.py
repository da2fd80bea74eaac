"""Tells whether stability or accuracy sets the length of the series' steps."""

import math

import numpy as np

from fe_resum.control.expansion import Point
from fe_resum.numerics.norm import Tolerance

# A step that accuracy limits changes the state or its rate by much more than this fraction.
_SMALL_CHANGE = 0.05
# A state that moves by fewer tolerances than this in a step shows only the steps' own errors.
_NOISE_IN_TOLERANCES = 1e3
# A mode that holds the step sits near the tolerance: step control keeps it there.
_LARGEST_HOLDING_MODE = 10
# Every second term back from the last, which suits even and odd series too.
_TERMS_BACK = (6, 4, 2, 0)
# Below this order, those terms are too early to tell an exponential from a pole.
_LEAST_TELLING_ORDER = 9


def held_by_stability(before: Point, after: Point, tolerance: Tolerance, terms: np.ndarray) -> bool:
    """The verdict on one step of the series, the same on every rank. Collective."""
    moved = (after.time - before.time) * after.speeds
    steady_rate = np.abs(after.speeds - before.speeds) <= _SMALL_CHANGE * before.speeds
    only_noise = moved <= _NOISE_IN_TOLERANCES * tolerance.allowed(after.sizes)
    slow = ((steady_rate & (moved <= _SMALL_CHANGE * after.sizes)) | only_noise).all()
    return bool(slow) and _fastest_is_negligible(terms, tolerance, after)


def _fastest_is_negligible(terms: np.ndarray, tolerance: Tolerance, point: Point) -> bool:
    """Whether the last terms are those of an exponential about as small as the tolerance."""
    order = len(terms) - 1
    powers = [order - back for back in _TERMS_BACK if back <= order]
    sizes = (tolerance.norm(terms[powers]) / tolerance.allowed(point.sizes)).max(axis=1)
    if not sizes.all():
        return False
    derivatives = np.log(sizes) + [math.lgamma(k + 1) for k in powers]
    log_rates = np.diff(derivatives) / 2
    # An exponential gives the same rate each time; near a pole it rises by k / (k - 2).
    if order >= _LEAST_TELLING_ORDER and np.diff(log_rates).min() > 1 / order:
        return False
    return bool(derivatives[-1] - order * log_rates[-1] < math.log(_LARGEST_HOLDING_MODE))
