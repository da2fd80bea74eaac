"""Finds the reach of a sum for which every trial costs vector work and a collective."""

import math
from collections.abc import Callable

import numpy as np

_ROUNDS = 40
_PRECISION = 1.04  # the search ends once the reach is known within this factor


def search_reach(excess: Callable[[np.ndarray], np.ndarray], limit: float, order: int) -> float:
    """About the greatest `s <= limit` such that `excess` is at most 1 on all of (0, s].

    Args:
        excess: The estimated error over the allowed one at some `s`, the same on every rank.
        limit: The end of the search.
        order: The power of `s` with which the error grows at first.
    """
    known: dict[float, float] = {}
    trials = [min(1.0, limit) * fraction for fraction in (0.75, 1.0)]
    passed: list[float] = []
    for attempt in range(_ROUNDS):
        known.update(zip(trials, excess(np.array(trials)).tolist(), strict=True))
        upper = min((s for s in known if known[s] > 1), default=math.inf)
        passed = sorted(s for s in known if s < upper)
        if not passed:
            # Far out, the error of a rational function levels off: take ever longer strides.
            shrink = min(known[upper], 1e300) ** (-1 / order) * 0.95 * 0.5 ** (attempt**2 / 2)
            trials = [upper * max(shrink, 1e-3 ** (attempt + 1))]
            if trials[0] < 1e-200:
                break
            continue
        lower = passed[-1]
        guess = min(_next_guess(known, passed, upper, order), limit)
        if guess > lower * _PRECISION or lower < guess == limit:
            trials = [guess]
        elif not any(0.5 * lower <= s <= 0.85 * lower for s in passed):
            trials = [0.7 * lower]  # an estimate may pass by chance where it changes sign
        else:
            break
    return passed[-1] if passed else 0.0


def _next_guess(known: dict[float, float], passed: list[float], upper: float, order: int) -> float:
    """Where a power law through the nearest trials puts the excess a little under 1."""
    lower = passed[-1]
    room = math.log(0.85) - math.log(max(known[lower], 1e-300))
    if upper == math.inf:
        return lower * math.exp(min(room / order * max(1, 2 ** (len(passed) - 3)), 100))
    rise = math.log(min(known[upper], 1e300)) - math.log(max(known[lower], 1e-300))
    fraction = min(room / rise, 0.85)
    if known[upper] > 1e3 or known[lower] < 1e-3:
        fraction = min(max(fraction, 0.15), 0.75) if room > 1 else fraction
    return lower * (upper / lower) ** fraction
