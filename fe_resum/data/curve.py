"""A table's readings, joined by polynomials."""

import math
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from fe_resum.errors import OptionError
from fe_resum.jets.time_functions import just_after

# The degree of each kind, and how many derivatives it has without an impulse.
_KINDS = {"previous": (0, 0), "linear": (1, 1), "cubic": (3, 3)}
# Of the table's length. A time that is a sum of steps may pass its ends by this much.
_SLACK = 1e-12
# Of the greatest reading. The ends of a period that differ by less are meant to be equal.
_SAME_READING = 1e-12


class Span(NamedTuple):
    """Where one polynomial holds, and its coefficients for the powers of `time - start`."""

    start: float
    end: float
    coefficients: np.ndarray


class Curve:
    """See `table` for the arguments.

    Attributes:
        degree: Of the polynomials.
        derivatives: How often it can be differentiated without an impulse.
    """

    def __init__(
        self, times: ArrayLike, values: ArrayLike, kind: str, period: float | None
    ) -> None:
        if not isinstance(kind, str) or kind not in _KINDS:
            raise OptionError(f"kind must be one of {tuple(_KINDS)}, not {kind!r}.")
        self.kind, (self.degree, self.derivatives) = kind, _KINDS[kind]
        x, y = _checked(times, values, period is not None)
        self._period = None if period is None else _checked_period(period, x)
        closes = False
        if self._period is not None:
            if x[-1] - x[0] < (1 - _SLACK) * self._period:
                x, y = np.append(x, 0.0), np.append(y, y[0])
            x[-1] = x[0] + self._period
            closes = abs(y[-1] - y[0]) <= _SAME_READING * np.abs(y).max()
            y[-1], self.derivatives = (y[0], self.derivatives) if closes else (y[-1], 0)
        if kind == "cubic":
            terms = CubicSpline(x, y, bc_type="periodic" if closes else "not-a-knot").c[::-1].T
        else:
            terms = np.column_stack([y[:-1], np.diff(y) / np.diff(x)])[:, : self.degree + 1]
        # A reading that only goes on with a straight line needs no step of its own.
        repeats = (terms[1:, -1] == terms[:-1, -1]) & (kind != "cubic")
        kept = np.flatnonzero(np.append(True, ~repeats))
        self._times, self._terms = np.append(x[kept], x[-1]), terms[kept]
        self._last_value, self._slack = float(y[-1]), _SLACK * (x[-1] - x[0])

    def span_after(self, time: float) -> Span:
        """The polynomial that holds just after a time; outside the table, the nearest."""
        times, time, offset = self._times, just_after(time), 0.0
        if self._period is not None:
            offset = self._period * math.floor((time - times[0]) / self._period)
        row = int(np.clip(np.searchsorted(times, time - offset, "right") - 1, 0, len(times) - 2))
        while self._period is not None and times[row + 1] + offset <= time:  # by rounding
            row, offset = (row + 1, offset) if row + 2 < len(times) else (0, offset + self._period)
        return Span(times[row] + offset, times[row + 1] + offset, self._terms[row])

    def covers(self, time: float) -> bool:
        """Whether the table has a value at this time."""
        first, last = self._times[0] - self._slack, self._times[-1] + self._slack
        return self._period is not None or first <= time <= last

    def ends_with(self, span: Span) -> bool:
        """Whether no other span follows."""
        return self._period is None and span.end == self._times[-1]

    def __call__(self, time: float) -> float:
        """The value; NaN outside the table."""
        if not (math.isfinite(time) and self.covers(time)):
            return math.nan
        span = self.span_after(time)
        if self.ends_with(span) and time >= span.end:
            return self._last_value
        return float(np.polynomial.polynomial.polyval(time - span.start, span.coefficients))

    def outside(self, time: float) -> OptionError:
        """The error for a time that it does not cover."""
        return OptionError(
            f"The run needs a table at t = {time:.12g}, but its times reach only from "
            f"{self._times[0]:.12g} to {self._times[-1]:.12g}. Add readings, give the table a "
            "period, or check that t and the table have the same unit and origin."
        )


def as_numbers(given: ArrayLike, name: str) -> np.ndarray:
    """A copy as real numbers, with NaN for those that are masked."""
    try:
        if np.asarray(given).dtype.kind in "mMc":
            raise TypeError
        return np.ma.array(given, dtype=float, copy=True).filled(np.nan)
    except (TypeError, ValueError):
        raise OptionError(
            f"A table's {name} must be an array of real numbers. Convert dates to the unit of t, "
            "and text to numbers."
        ) from None


def _checked(times: ArrayLike, values: ArrayLike, repeats: bool) -> tuple[np.ndarray, np.ndarray]:
    x, y = as_numbers(times, "times"), as_numbers(values, "values")
    if x.ndim != 1 or x.shape != y.shape or len(x) < 2 - repeats:
        raise OptionError(
            f"A table needs two or more times, and one value for each. Got the shapes {x.shape} "
            f"and {y.shape}."
        )
    for name, column in (("time", x), ("value", y)):
        if len(rows := np.flatnonzero(~np.isfinite(column))):
            raise OptionError(
                f"A table's {name} is {column[rows[0]]} in row {rows[0]}, counted from 0; "
                f"{len(rows)} of its rows have NaN or infinity there. Remove or fill these rows."
            )
    if len(rows := np.flatnonzero(np.diff(x) <= 0)):
        row = rows[0] + 1
        raise OptionError(
            f"A table's times must be sorted and rise strictly, but {x[row]:.12g} in row {row}, "
            f"counted from 0, follows {x[row - 1]:.12g}. Sort the rows, and remove repeated times. "
            'For jumps, use kind="previous".'
        )
    return x, y


def _checked_period(period: float, times: np.ndarray) -> float:
    length = times[-1] - times[0]
    if not (isinstance(period, Real) and 0 < period < math.inf and period >= (1 - _SLACK) * length):
        raise OptionError(
            f"period must be a positive number, and at least the table's length, {length:.12g}. "
            f"Got {period!r}."
        )
    return float(period)
