"""Fits what `update` sets with polynomials in time, on windows that end at its jumps and kinks.

A jump or a kink is found by bisection, which costs about 100 calls. A table knows its own, and is
much faster.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from fe_resum.errors import StepFailure
from fe_resum.jets.time_functions import just_after
from fe_resum.numerics.chebyshev import ChebyshevGrid
from fe_resum.numerics.rounding import FEW_OPERATIONS, LONG_SUM, collapsed_step, time_resolution

# More terms would lengthen the windows a little, and each is one more Function in the form.
TERMS = 12
_GRID = ChebyshevGrid(TERMS)
_FACTORIALS = np.array([math.factorial(k) for k in range(TERMS)], float)
# Takes Chebyshev coefficients on a window to those of s^k / k!, where s runs from 0 to 1.
_TO_POWERS = _FACTORIALS[:, np.newaxis] * np.transpose(
    [
        np.pad(Chebyshev.basis(k, (0, 1)).convert(kind=Polynomial).coef, (0, TERMS - 1 - k))
        for k in range(TERMS)
    ]
)
# The fit's share of rtol, since its error is in no step's estimate.
_SHARE = 1e-2
# Smaller data are zero. Each decade of a pulse's tail that is followed costs a window.
_NEGLIGIBLE = 1e-40
# A window is tried this many times as long as the last.
_GROWTH = 4
# A window ends once its error is within this many tolerances; only a jump is never so close.
_NEARLY = 4
# A fit that needs all its terms is lengthened by this many new fits, before it is extrapolated.
_REFITS = 3
# No window is shorter than this fraction of the call, or than so many roundings of the time.
_LEAST_FRACTION, _LEAST_ROUNDINGS = 1e-20, 64
# So many jumps, each below this fraction of the data, are rounding, as that of float32.
_NOISY_JUMPS, _GREATEST_NOISE = 6, 1e-6
# The size to come is sought these many windows ahead.
_AHEAD = 1.5 ** np.arange(60)
# Late times are rounded, which excuses an error; but not one so large that a jump would pass.
_GREATEST_BLUR = 1e-3
# So many windows in a row of the least length end the run.
_HOPELESS = 200


@dataclass(frozen=True)
class Window:
    """One polynomial for all the data.

    Attributes:
        terms: Rows of coefficients of `s^k / k!`, with `s = (time - start) / unit`.
        allowed: The error that each group of entries may have.
    """

    start: float
    end: float
    unit: float
    terms: np.ndarray
    allowed: np.ndarray

    def __call__(self, time: float) -> np.ndarray:
        s = (time - self.start) / self.unit
        return (s ** np.arange(len(self.terms)) / _FACTORIALS[: len(self.terms)]) @ self.terms


class Fitter:
    """Makes one window after another. All methods are collective.

    Args:
        sample: Gives the data at a time as one array.
        groups: The entries of that array which share a unit.
        comm: The ranks.
        rtol: The stepper's.
    """

    def __init__(
        self,
        sample: Callable[[float], np.ndarray],
        groups: Sequence[slice],
        comm: MPI.Comm,
        rtol: float,
    ) -> None:
        self._sample, self._groups, self._comm = sample, groups, comm
        self._accuracy, self._length = _SHARE * rtol, math.inf
        self._greatest, self._noise, self._floor = np.zeros((3, len(groups)))
        self._floor += _NEGLIGIBLE
        self._jumps: list[np.ndarray] = []
        self._unresolved = 0

    def excess(self, window: Window, time: float, values: np.ndarray) -> float:
        """By how many tolerances a window misses the values at a time; infinite for NaN."""
        with np.errstate(all="ignore"):
            ratios = self._sizes(values - window(time)) / window.allowed
        return float(ratios.max(initial=0.0))

    def __call__(self, start: float, limit: float, checks: np.ndarray) -> Window:
        """The window from `start` to at most `limit`, which also fits at the sorted `checks`."""
        end, bad = min(limit, start + _GROWTH * self._length), math.inf
        end, self._limit = limit if end <= start else end, limit
        least = max(_LEAST_FRACTION * (limit - start), _LEAST_ROUNDINGS * collapsed_step(start))
        checks = checks[np.searchsorted(checks, just_after(start)) :]
        while True:
            window, fits = self._tried(start, end)
            if fits:
                window, bad = self._lengthened(window, bad)
                upper = window.end if bad == math.inf else bad
                checks, miss = self._checked(window, checks, upper)
                bad = min(bad, miss)
            if (fits and bad > window.end) or end - start <= least:
                break
            bad = min(bad, window.end)
            end = (start + bad) / 2
        if bad < math.inf:
            self._length = window.unit
        elif end < limit:  # The end of a call says nothing about the data.
            self._length *= _GROWTH
        self._unresolved = 0 if fits else self._unresolved + 1
        if not fits:
            window = self._unresolved_window(start, end)
        elif window.end < bad < math.inf:
            window = self._extrapolated(window, bad)
        self._greatest = np.maximum(self._greatest, self._sizes(window.terms[0]))
        return window

    def _tried(self, start: float, end: float) -> tuple[Window, bool]:
        """The fit, and whether its last terms are within the tolerance."""
        length = end - start
        times = np.maximum(start + length * _GRID.fractions, min(just_after(start), end))
        times[-1] = end
        samples = np.array([self._sample(time) for time in times.tolist()])
        with np.errstate(all="ignore"):
            series = _GRID.to_coefficients @ (samples - samples[0])
            sizes = self._sizes(np.vstack([series, samples[0]]))
            variation = sizes[1:-1].max(axis=0)
            size = np.maximum(variation + sizes[-1], self._greatest)
            blur = min(time_resolution(max(abs(start), abs(end))) / length, _GREATEST_BLUR)
            # An offset excuses no error in what varies.
            allowed = (self._accuracy + blur) * variation
            allowed += (LONG_SUM + self._noise) * size + self._floor
            rounding = FEW_OPERATIONS * size + (self._noise * size + self._floor) / TERMS
            seen = sizes[:-1] > rounding + blur * variation / TERMS
            count = int(np.flatnonzero(seen.any(axis=1)).max(initial=0)) + 1
            for group, marks in zip(self._groups, seen.T, strict=True):
                series[np.flatnonzero(marks).max(initial=0) + 1 :, group] = 0
            terms = _TO_POWERS[:count, :count] @ series[:count]
        # What `just_after` has lifted from zero would pass for the size of a field.
        terms[0] = np.where(np.abs(samples[0]) > 1e-20 * np.abs(samples[1]), samples[0], 0.0)
        fits = np.isfinite(sizes).all() and (sizes[-3:-1] <= allowed).all()
        return Window(start, end, length, terms, allowed), bool(fits)

    def _lengthened(self, window: Window, bad: float) -> tuple[Window, float]:
        """A longer fit, and the time up to which none is possible."""
        for _ in range(_REFITS):
            if bad == math.inf or len(window.terms) < TERMS - 2:
                break
            trial, fits = self._tried(window.start, (window.end + bad) / 2)
            window, bad = (trial, bad) if fits else (window, trial.end)
        return window, bad

    def _checked(self, window: Window, checks: np.ndarray, end: float) -> tuple[np.ndarray, float]:
        """The checks that are left, and the first before `end` that a fit misses, or infinity."""
        for index, time in enumerate(checks[: np.searchsorted(checks, end)].tolist()):
            if self.excess(window, time, self._sample(time)) > _NEARLY:
                return checks[index:], time
        return checks, math.inf

    def _extrapolated(self, window: Window, bad: float) -> Window:
        """The window taken as far as it holds, given that it does not up to `bad`."""
        good, values = window.end, self._sample(bad)
        while (
            self.excess(window, bad, values) > _NEARLY and good < (half := (good + bad) / 2) < bad
        ):
            middle = self._sample(half)
            if self.excess(window, half, middle) <= 1:
                good = half
            else:
                bad, values = half, middle
        self._note_jump(window, bad, values)
        return Window(window.start, bad, window.unit, window.terms, window.allowed)

    def _unresolved_window(self, start: float, end: float) -> Window:
        first, last = self._sample(min(just_after(start), end)), self._sample(end)
        sizes = self._sizes(np.array([first, last])).max(axis=0)
        if not np.isfinite(sizes).all():
            raise StepFailure(
                f"update gives data that are not finite just after t = {start:.12g}. Look for "
                "missing values, a division by zero, or a root or logarithm there.",
                start,
            )
        if self._unresolved >= _HOPELESS:
            raise StepFailure(
                f"The data from update are not smooth on any stretch of time near t = {start:.12g}."
                " Smooth them, or give measured values to fe_resum.table.",
                start,
            )
        window = Window(start, end, end - start, first[np.newaxis], LONG_SUM * sizes + _NEGLIGIBLE)
        self._note_jump(window, end, last)
        return window

    def _note_jump(self, window: Window, time: float, values: np.ndarray) -> None:
        """Tells rounding, which no shorter window would cure, from true jumps."""
        jump, size = self._sizes(np.array([values - window(time), values]))
        jump = np.where(jump > _NEARLY * window.allowed, jump, 0.0)
        self._jumps += [jump] if jump.any() else []
        if len(self._jumps) < _NOISY_JUMPS:
            return
        jump, self._jumps = np.max(self._jumps, axis=0), []
        is_coarse = (jump > 0) & (jump < _GREATEST_NOISE * size)
        self._noise[is_coarse] = _NEARLY * jump[is_coarse] / size[is_coarse]
        # The tail of 1 + tanh(t) rises by the rounding of what is yet to come.
        ahead = time + (time - window.start) * _AHEAD
        to_come = np.zeros(len(jump))
        for later in ahead[ahead < self._limit].tolist():
            to_come = np.maximum(to_come, np.nan_to_num(self._sizes(self._sample(later)), posinf=0))
        is_tail = (jump > 0) & (jump < LONG_SUM * to_come)
        self._floor[is_tail] = _NEARLY * _NEARLY * jump[is_tail]
        if (is_coarse | is_tail).any():
            self._length = math.inf

    def _sizes(self, rows: np.ndarray) -> np.ndarray:
        """The greatest entry of each group on any rank, along the last axis; infinite for NaN."""
        sizes = np.zeros((*rows.shape[:-1], len(self._groups)))
        for index, group in enumerate(self._groups):
            sizes[..., index] = np.abs(rows[..., group]).max(axis=-1, initial=0.0)
        sizes[np.isnan(sizes)] = np.inf
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        return sizes
