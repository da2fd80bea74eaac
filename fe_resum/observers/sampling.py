"""Probes functionals over a step as finely as they need.

A short step over which the functionals are gentle arcs gets 5 Chebyshev points. Any other gets 13
or 25, and is halved until every swing shows. A pulse that leaves no trace at any probe is not seen.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebroots, chebtrim, chebval
from scipy.optimize import minimize_scalar

from fe_resum.numerics.chebyshev import ChebyshevGrid
from fe_resum.numerics.rounding import SOLVE, time_resolution
from fe_resum.parallel import warn_at_users_line

# Gives the functionals at a time, as a flat array that is the same on every rank.
type Measure = Callable[[float], np.ndarray]
# Tells, from bounds below and above, which functionals may reach a value that matters.
type Matters = Callable[[np.ndarray, np.ndarray], np.ndarray]

# Each grid holds the one before. Their uneven spacing shares no period with a functional.
_FEW, _USUAL, _MANY = 5, 13, 25
_GRIDS = {count: ChebyshevGrid(count) for count in (_FEW, _USUAL, _MANY)}
_FINEST = _GRIDS[_MANY]
# Few probes could agree by chance, so they serve only a step this near in length to a calm one.
_CALM_GROWTH = 3

# The last Chebyshev coefficients allowed, over the range: far from a value that matters, and near
# one, where a ripple can add crossings. Few probes must show the fast decay of a gentle arc.
_TAIL = np.full(3, 1e-3), np.full(3, 1e-6)
_FEW_TAIL = np.array([2e-2, 1e-3]), np.array([2e-2, 1e-4])
_TAIL_DOUBT = 10  # the interpolant errs by less than this many last coefficients
_RANGE_DOUBT = 0.25  # of the range; how far a functional may stray where they say nothing

# No halving resolves a kink or a jump. A piece this deep whose probes change their bending no
# more often than one jump on a curve does is taken as it is.
_KINK_DEPTH, _KINK_BENDS = 5, 4
# Of a piece. Probes this close differ by noise alone; the wider are for values that repeat.
_NOISE_SPACINGS, _NOISE_PROBES = (1e-12, 1e-8, 1e-4), 7
_NOISE_PLACE = 0.381966  # of a piece; no round fraction, where a kink would be likely
_NOISE_ORDER = 3  # differences of this order are free of the trend, and a few times the noise
_TIME_ROUNDING = 16  # resolutions; within these, rounding of the time hides the functional's shape
_MOST_PROBES = 20_000  # in one search; about a thousand swings
_PEAK_PRECISION = 1e-7  # of a bracket; a peak is flat, so its value errs by about the square


class Turn(NamedTuple):
    """A peak (`side` 1) or a trough (-1) of an interpolant, and times around it."""

    time: float
    value: float
    side: float
    before: float
    after: float

    def sharpened(self, function: Callable[[float], float]) -> float:
        """The time at which the function itself turns."""
        width = self.after - self.before

        def time(fraction: float) -> float:
            return min(self.before + width * fraction, self.after)

        found = minimize_scalar(
            lambda fraction: -self.side * function(time(fraction)),
            bounds=(0, 1),
            options={"xatol": _PEAK_PRECISION},
        )
        return time(found.x)


@dataclass(frozen=True)
class Piece:
    """A stretch of a step, with probes that show the functionals' shape there.

    Attributes:
        values: Shaped (times, functionals).
        doubt: How far each functional may be from its interpolant.
        is_noise: Which functionals vary by no more than their noise.
    """

    times: np.ndarray
    values: np.ndarray
    doubt: np.ndarray
    is_noise: np.ndarray

    def turns(self, entry: int, low: float, high: float) -> list[Turn]:
        """The turns of one functional's interpolant; none if it stays out of `low` to `high`."""
        times, values = self.times, self.values[:, entry]
        series = _GRIDS[len(times)].to_coefficients @ values
        swing = np.abs(series[1:]).sum() + self.doubt[entry]
        if self.is_noise[entry] or series[0] + swing < low or series[0] - swing > high:
            return []
        slope = chebder(series)
        roots = chebroots(chebtrim(slope, SOLVE * np.abs(slope).max()))
        # Half a spacing more on each side, for the interpolant's error.
        edges = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
        turns = []
        for root in roots.real[(roots.imag == 0) & (np.abs(roots) < 1)]:
            time = min(times[0] + (times[-1] - times[0]) * (1 + root) / 2, times[-1])
            after = max(int(np.searchsorted(times, time)), 1)
            side = -np.sign(chebval(root, chebder(slope)))
            turns.append(
                Turn(time, chebval(root, series), side, edges[after - 1], edges[after + 1])
            )
        return turns


class Sampler:
    """Cuts each step of a run into pieces. It is collective if the measure is."""

    def __init__(self) -> None:
        self._calm_length = 0.0

    def pieces(
        self, measure: Measure, start: float, end: float, matters: Matters
    ) -> Iterator[Piece]:
        """Yields the pieces in order, and probes no further than the caller reads."""
        may_be_few = end - start <= _CALM_GROWTH * self._calm_length
        counts = (_FEW, _USUAL, _MANY) if may_be_few else (_USUAL, _MANY)
        self._calm_length = 0.0
        probe, pending, has_given_up = cache(measure), [(start, end, 0)], False
        while pending:
            first, last, depth = pending.pop()
            times = np.append(first + (last - first) * _FINEST.fractions[:-1], last)
            piece, is_good = _probed(
                probe, times, (_USUAL, _MANY) if depth else counts, matters, depth
            )
            if not is_good and not has_given_up and probe.cache_info().currsize > _MOST_PROBES:
                has_given_up = True
                _warn_unresolved(first, end)
            if is_good or has_given_up:
                if not depth and len(piece.times) <= _USUAL:
                    self._calm_length = end - start
                yield piece
            else:
                middle = times[_MANY // 2]
                pending += [(middle, last, depth + 1), (first, middle, depth + 1)]


def _probed(
    probe: Measure, finest: np.ndarray, counts: tuple[int, ...], matters: Matters, depth: int
) -> tuple[Piece, bool]:
    """A piece with the least count of probes that will do, and whether any does."""
    length = finest[-1] - finest[0]
    blur = _TIME_ROUNDING * time_resolution(np.abs(finest).max())
    for count in counts:
        times = finest[:: (_MANY - 1) // (count - 1)]
        values = np.array([probe(time) for time in times.tolist()])
        low, high = values.min(axis=0), values.max(axis=0)
        span = high - low
        is_near = matters(low - _RANGE_DOUBT * span, high + _RANGE_DOUBT * span)
        far, near = _FEW_TAIL if count == _FEW else _TAIL
        tail = np.abs(_GRIDS[count].to_coefficients[-len(far) :] @ values)
        allowed = span * np.where(is_near, near[:, np.newaxis], far[:, np.newaxis])
        noise = SOLVE * np.maximum(-low, high)
        rounding = noise + span * blur / max(length, blur)
        resolved = (tail <= allowed + rounding).all(axis=0)
        if count == _FEW:
            resolved &= span > 0  # A flat line says nothing of a pulse between so few.
        if resolved.all():
            return Piece(times, values, _TAIL_DOUBT * tail.max(axis=0), span <= noise), True
    doubt = np.where(resolved, _TAIL_DOUBT * tail.max(axis=0), _RANGE_DOUBT * span)
    if depth >= _KINK_DEPTH:
        resolved |= _bends(values, rounding) <= _KINK_BENDS
    if not resolved.all():
        noise = np.maximum(noise, _noise(probe, finest[0], length, blur))
        resolved |= (tail <= allowed + noise).all(axis=0)
    return Piece(times, values, doubt, span <= 2 * noise), bool(resolved.all())


def _bends(values: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """How often each functional's probes change between bending up and bending down."""
    gaps = np.diff(_FINEST.fractions)[:, np.newaxis]
    bending = np.diff(np.diff(values, axis=0) / gaps, axis=0)
    signs = np.sign(bending) * (np.abs(bending) > rounding / gaps.min())
    return np.array([np.count_nonzero(np.diff(column[column != 0])) for column in signs.T])


def _noise(probe: Measure, start: float, length: float, blur: float) -> np.ndarray:
    """A bound on each functional's noise. Unlike a fast swing, noise is rough at every scale."""
    noise = np.array(np.nan)
    for fraction in _NOISE_SPACINGS:
        spacing = min(max(fraction * length, blur), length / (2 * _NOISE_PROBES))
        times = start + _NOISE_PLACE * length + spacing * np.arange(_NOISE_PROBES)
        values = np.array([probe(time) for time in times.tolist()])
        roughness = np.abs(np.diff(values, _NOISE_ORDER, axis=0)).max(axis=0)
        varies = np.count_nonzero(np.diff(values, axis=0), axis=0) > 1  # once is a jump
        noise = np.where(np.isnan(noise) & varies, roughness, noise)
        if not np.isnan(noise).any():
            break
    return np.nan_to_num(noise)


def _warn_unresolved(start: float, end: float) -> None:
    warn_at_users_line(
        f"A functional varies too fast to follow from t = {start:.9g} to {end:.9g}, so crossings "
        "or peaks may be missed there. Give the stepper a smaller max_step, or smooth the "
        "functional."
    )
