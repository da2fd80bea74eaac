"""Finds the reach of a sum: one bracketing loop, and three ways to propose its trials."""

import math
from collections.abc import Callable, Iterator

import numpy as np

_SHORTEST = 1e-200  # a sum that fails even here is of no use

# The unit of s is about the previous step, so the first scan nearly always holds the reach.
_FIRST_SCAN_END = 16.0
# A scan tries these fractions of its end, then of the cell where the error first fails.
_COARSE = np.geomspace(1e-3, 1, 64)
_FINE = np.linspace(0, 1, 17)[1:]

_MOST_ROUNDS = 40  # ends a search that an erratic estimate would keep going
_FIRST_TRIALS = (0.75, 1.0)  # the previous step is the best guess, and the other one confirms it
_PRECISION = 1.04  # a smaller gain in the step is not worth another trial
_AIM = 0.85  # the excess that a guess aims at, under 1 so that it is likely to pass
# An estimate may pass by chance where it changes sign. So a second trial must have passed between
# these fractions of the reach; if none has, one is made at the fraction below.
_WITNESSES = (0.5, 0.85)
_NEW_WITNESS = 0.7
_RETREAT_MARGIN = 0.95  # a retreat lands a little short of the power law's answer, so as to pass
_DEEPEST_RETREAT = 1e-3  # for each round so far, as an infinite excess gives no distance
_PLAIN_ADVANCES = 3  # after this many passes the power law is too timid, and strides double
_LONGEST_LOG_ADVANCE = 100  # an excess of zero gives no distance either
_FARTHEST_SPLIT = 0.85  # of the bracket, in log s, so that a failure still narrows it
# An excess this many times from 1 says little about the crossing: split nearer the middle.
_FAR_EXCESS = 1e3
_MIDDLE_SPLITS = (0.15, 0.75)
_LEAST_EXCESS, _GREATEST_EXCESS = 1e-300, 1e300  # keep logarithms finite

_SOLVED_MARGIN = 0.98  # leaves room for the allowed error to fall a little over the step
_MOST_SOLVES = 3  # a solution that decays faster than these can follow is left to a scan


class Bracket:
    """What the trials so far say about the reach.

    Attributes:
        limit: The end of the search.
        passed: The excess at each trial below `upper`.
        lower: The greatest of those trials, or 0.
        upper: The least trial that failed, with `upper_excess`; infinite if none has.
    """

    def __init__(self, limit: float) -> None:
        self.limit = limit
        self.passed: dict[float, float] = {}
        self.lower, self.upper, self.upper_excess = 0.0, math.inf, math.inf


# Yields rising trials up to `upper`, and finds the bracket narrowed by them when it resumes.
type Proposer = Callable[[Bracket], Iterator[np.ndarray]]


def search_reach(
    excess: Callable[[np.ndarray], np.ndarray], limit: float, propose: Proposer
) -> float:
    """About the greatest `s <= limit` such that `excess` is at most 1 on all of (0, s], or 0.

    Args:
        excess: The estimated error over the allowed one at some `s`, the same on every rank.
        limit: The end of the search.
        propose: `scanned`, or `extrapolated` or `solved` with their first arguments bound.
    """
    bracket = Bracket(limit)
    for trials in propose(bracket):
        for s, value in zip(trials.tolist(), excess(trials).tolist(), strict=True):
            if value > 1:
                bracket.upper, bracket.upper_excess = s, value
                if s <= bracket.lower:
                    bracket.passed = {t: e for t, e in bracket.passed.items() if t < s}
                break
            bracket.passed[s] = value
        bracket.lower = max(bracket.passed) if bracket.passed else 0.0
    return bracket.lower


def scanned(bracket: Bracket) -> Iterator[np.ndarray]:
    """Many trials at once, for a sum whose trials cost no vector work."""
    end = min(bracket.limit, _FIRST_SCAN_END)
    while end > _SHORTEST:
        trials = end * _COARSE
        yield trials[trials > bracket.lower] if bracket.passed else trials
        if not bracket.passed:
            end = bracket.upper
        elif bracket.upper < math.inf:
            yield bracket.lower + (bracket.upper - bracket.lower) * _FINE
            return
        elif end < bracket.limit:
            end = min(bracket.limit, end / _COARSE[0])
        else:
            return


def extrapolated(order: int, bracket: Bracket) -> Iterator[np.ndarray]:
    """One trial at a time, where each costs a collective. At first the error is like `s**order`."""
    trials = [min(1.0, bracket.limit) * fraction for fraction in _FIRST_TRIALS]
    for attempt in range(_MOST_ROUNDS):
        yield np.array(trials)
        if not bracket.passed:
            # Far out, the error of a rational function levels off: take ever longer strides.
            shrink = min(bracket.upper_excess, _GREATEST_EXCESS) ** (-1 / order)
            shrink = shrink * _RETREAT_MARGIN * 0.5 ** (attempt**2 / 2)
            trials = [bracket.upper * max(shrink, _DEEPEST_RETREAT ** (attempt + 1))]
            if trials[0] < _SHORTEST:
                return
            continue
        lower, guess = bracket.lower, min(_next_guess(order, bracket), bracket.limit)
        if guess > lower * _PRECISION or lower < guess == bracket.limit:
            trials = [guess]
        elif not any(_WITNESSES[0] * lower <= s <= _WITNESSES[1] * lower for s in bracket.passed):
            trials = [_NEW_WITNESS * lower]
        else:
            return


def solved(
    laws: list[tuple[int, float]], allowed: Callable[[], float], bracket: Bracket
) -> Iterator[np.ndarray]:
    """Guesses solved for, until one passes, where the error is the greatest `size * s**power`.

    Args:
        laws: Each power and its size, which is not zero.
        allowed: The error allowed at the latest trial; before any, at the start.
        bracket: The search so far.
    """
    for _ in range(_MOST_SOLVES if laws else 0):
        error = allowed()
        guesses = [_SOLVED_MARGIN * (error / size) ** (1 / power) for power, size in laws]
        yield np.array([min(bracket.limit, *guesses)])
        if bracket.passed or bracket.upper_excess == math.inf:
            return


def _next_guess(order: int, bracket: Bracket) -> float:
    """Where a power law through the nearest trials puts the excess a little under 1."""
    lower, below, above = bracket.lower, bracket.passed[bracket.lower], bracket.upper_excess
    level = math.log(max(below, _LEAST_EXCESS))
    room = math.log(_AIM) - level
    if bracket.upper == math.inf:
        stride = max(1, 2 ** (len(bracket.passed) - _PLAIN_ADVANCES))
        return lower * math.exp(min(room / order * stride, _LONGEST_LOG_ADVANCE))
    fraction = min(room / (math.log(min(above, _GREATEST_EXCESS)) - level), _FARTHEST_SPLIT)
    if room > 1 and (above > _FAR_EXCESS or below < 1 / _FAR_EXCESS):
        fraction = min(max(fraction, _MIDDLE_SPLITS[0]), _MIDDLE_SPLITS[1])
    return lower * (bracket.upper / lower) ** fraction
