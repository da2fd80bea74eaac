"""The Meijer-G approximant of one scalar series (Mera, Pedersen and Nikolic 2018)."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.polynomial import polyval

from fe_resum.numerics.rounding import EPSILON, LONG_SUM
from fe_resum.summation.coefficients import regular_tail, terminates
from fe_resum.summation.weighted import powers

_EXTENSION = 300  # terms of the hypergeometric series that are tried before mpmath
# A value is suspect if it differs from the given terms' sum by more than these multiples of the
# last terms, which bound an honest tail, and of the greatest, which sets the rounding.
_TAIL_DOUBT, _ROUNDING_DOUBT = 1e3, 1e-10
_ON_AXIS = 1e-6  # a branch point within this angle of the axis is real but for rounding
_CUT_MARGIN = 0.99  # of the way to the branch point, at which the function is singular
# Parameters are roots of fitted polynomials, so they carry far more rounding than the terms.
_ROOT_ROUNDING = 1e-11
_SAME_PARAMETER = 1e-9  # an upper and a lower one this close cancel
_INTERPOLATES = 2 * LONG_SUM  # the linearised fit must hold to rounding
_REPRODUCES = 1e-5  # it also holds where both polynomials vanish, so the quotient is checked too
_NEGLIGIBLE = 1e-12  # a leading coefficient this small is rounding, and would give a huge root
_NOISE = 1e-12  # a term this far below its neighbours is a zero with rounding error
_CLIFF = 1e-9  # the same at the ends, where noise has tilted the series' scale; none of it is lost
# Terms that fall by this factor for each power, over at least this many, leave a tail below a few
# last terms. A slower fall may be that of a power of the index, whose tail is long.
_PLAIN_DECAY, _PLAIN_SPAN, _PLAIN_TAIL = 0.6, 3, 10
_NEIGHBOURS = 4  # on each side; further off, a divergent series' growth would pass for a gap


@dataclass(frozen=True)
class Effort:
    """How hard to try for an approximant's value.

    Attributes:
        accuracy: The relative error allowed.
        floor: The absolute error allowed, if that is more.
        parameters: mpmath, slow with many, is not asked about functions with more upper parameters.
        crosses_cuts: Whether to go on past a singularity, which for a solution in time is its end.
    """

    accuracy: float = LONG_SUM
    floor: float = 0.0
    parameters: float = math.inf
    crosses_cuts: bool = True


class MeijerSeries:
    """A series' approximants from all its terms, then two fewer each time, down to a polynomial."""

    def __init__(self, series: np.ndarray, effort: Effort) -> None:
        self.series, self.effort = series, effort
        self._fits: dict[int, _Approximant | None] = {}
        self._start, self._stride, self._lasts = 0, 1, range(0)
        pattern = _without_noise(series)
        self._present = np.flatnonzero(pattern)
        if not terminates(pattern):
            self._start, self._stride = regular_tail(pattern)
            self._lasts = range(self._present[-1], self._start, -2 * self._stride)

    def values(self, t: float, derivative: int = 0) -> Iterator[complex]:
        """The values of those approximants that have one at `t >= 0`, best first; at least two."""
        used = None
        for last in self._lasts:
            if last not in self._fits:
                self._fits[last] = _fit(self.series[: last + 1], self._start, self._stride)
            if (fit := self._fits[last]) is None:
                continue
            value = fit(t, derivative, self.effort)
            if np.isfinite(value) and (
                used is not None or self._allows(value, t, derivative, last)
            ):
                used = last
                yield value if np.iscomplexobj(self.series) else value.real
        if used is None:
            used = len(self.series) - 1
            yield _polynomial(self.series, t, derivative)
        yield _polynomial(self.series[: max(used - 1, 2)], t, derivative)

    def _allows(self, value: complex, t: float, derivative: int, last: int) -> bool:
        """Whether a value fitted to the terms up to `last` agrees with what all of them say."""
        terms = powers(np.array([t], dtype=float), len(self.series), derivative)[0] * self.series
        sizes, late = np.abs(terms), self._present[-2:]
        middle = late[0] // 2
        end, decay = sizes[late].max(), _PLAIN_DECAY ** (late[0] - middle)
        if late[0] - middle >= _PLAIN_SPAN and end < decay * sizes[middle:].max():
            doubt = _PLAIN_TAIL * end
        elif last < late[-1]:
            doubt = _TAIL_DOUBT * end
        else:
            return True
        doubt += max(_ROUNDING_DOUBT, self.effort.accuracy) * sizes.max() + self.effort.floor
        return not abs(value - terms.sum()) > doubt


def _without_noise(series: np.ndarray) -> np.ndarray:
    """The series with zeros for the terms that are rounding error, whose ratios mean nothing."""
    places = np.flatnonzero(series)
    if len(places) < 2:
        return series
    logs, drop = np.log(np.abs(series[places])), -math.log(_CLIFF)
    # At either end, noise is all that lies beyond a cliff.
    rises = np.flatnonzero(logs[1:] - np.maximum.accumulate(logs)[:-1] > drop)
    falls = np.flatnonzero(logs[:-1] - np.maximum.accumulate(logs[::-1])[::-1][1:] > drop)
    kept = np.zeros(len(places), dtype=bool)
    kept[rises.max(initial=-1) + 1 : falls.min(initial=len(places)) + 1] = True
    # In between, it lies far below the line that joins a term on each side.
    middle, reach = np.arange(len(places)), np.arange(1, _NEIGHBOURS + 1)
    left = np.maximum(middle - reach[:, np.newaxis, np.newaxis], 0)
    right = np.minimum(middle + reach[:, np.newaxis], len(places) - 1)
    share = (places - places[left]) / (places[right] - places[left])
    line = logs[left] + share * (logs[right] - logs[left])
    kept &= (logs >= line + math.log(_NOISE)).all(axis=(0, 1))
    pattern = np.zeros_like(series)
    pattern[places[kept]] = series[places[kept]]
    return pattern


def _polynomial(series: np.ndarray, t: float, derivative: int) -> complex:
    return (
        powers(np.array([t], dtype=float), len(series), derivative)[0] @ series
        if len(series)
        else 0.0
    )


class _Approximant:
    """A polynomial, then terms `stride` apart whose ratio is `(n + 1) above(x) / below(x)`.

    Here n counts from the term `start`, and `x = n / span`.
    """

    def __init__(
        self, series: np.ndarray, start: int, stride: int, above: np.ndarray, below: np.ndarray
    ) -> None:
        self.head, self.first = series[:start], series[start]
        self.stride, self.above, self.below = stride, above, below
        self.tail = series[start::stride]
        self.span = len(self.tail) - 1
        n = np.arange(_EXTENSION)
        self.ratios = (n + 1) * polyval(n / self.span, above) / polyval(n / self.span, below)
        self.ratios[: self.span] = self.tail[1:] / self.tail[:-1]
        self.exponents = start + stride * np.arange(_EXTENSION + 1.0)

    def __call__(self, t: float, derivative: int, effort: Effort) -> complex:
        """The value or a derivative; NaN if it is beyond the effort, or plainly spurious."""
        start, stride = len(self.head), self.stride
        if t == 0:
            known = np.zeros(start + 3 * stride, dtype=self.tail.dtype)
            known[:start], known[start::stride][: len(self.tail[:3])] = self.head, self.tail[:3]
            return _polynomial(known, t, derivative)
        terms = np.append(self.first, self.ratios * np.float64(t) ** stride).cumprod()
        # Where the terms die out, their sum is the G function to that accuracy.
        sizes = np.abs(terms[self.span :])
        errors = np.maximum(sizes[1:], sizes[:-1]) + EPSILON * np.fmax.accumulate(sizes[1:])
        end = self.span + int(np.where(np.isnan(errors), np.inf, errors).argmin()) + 1
        allowed = max(
            effort.accuracy * abs(terms[:end].sum()), effort.floor / np.float64(t) ** start
        )
        for n in range(derivative):
            terms *= self.exponents - n
        terms *= np.float64(t) ** (start - derivative)
        given = terms[: self.span + 1]
        if errors[end - self.span - 1] <= allowed and np.isfinite(terms[:end]).all():
            value = terms[:end].sum()
        elif self._within(effort, t):
            from fe_resum.summation.meijer.function import hypergeometric_term

            value = self.first * hypergeometric_term(
                *self._parameters, start, stride, t, derivative
            )
            given = given[: np.where(given == 0, np.inf, np.abs(given)).argmin() + 2]
        else:
            return math.nan
        # Poles of the fitted ratio at positive n can add far more than the terms vouch for.
        doubt = _TAIL_DOUBT * np.abs(given[-2:]).max() + _ROUNDING_DOUBT * np.abs(given).max()
        if abs(value - given.sum()) > doubt and min(np.real([0, *self._parameters[1]])) < 0:
            return math.nan
        return _polynomial(self.head, t, derivative) + value

    def _within(self, effort: Effort, t: float) -> bool:
        upper, lower, rate = self._parameters
        if len(upper) > effort.parameters:
            return False
        if effort.crosses_cuts or len(upper) <= len(lower) or abs(np.angle(rate)) > _ON_AXIS:
            return True
        return len(upper) == len(lower) + 1 and t < (_CUT_MARGIN / abs(rate)) ** (1 / self.stride)

    @cached_property
    def _parameters(self) -> tuple[list, list, complex]:
        """Upper and lower parameters, without those that cancel, and the argument's factor."""
        upper = [1.0, 1.0, *_negated_roots(self.above, self.span)]
        lower = []
        for value in _negated_roots(self.below, self.span):
            gaps = np.abs(np.subtract(upper, value))
            if gaps.min(initial=1) < _SAME_PARAMETER:
                del upper[gaps.argmin()]
            else:
                lower.append(value)
        rate = (
            self.above[-1]
            / self.below[-1]
            * float(self.span) ** (len(self.below) - len(self.above))
        )
        return upper, lower, rate.item()


def _negated_roots(polynomial: np.ndarray, span: int) -> list[complex]:
    """Rounded to halves where only rounding error tells them apart, so that equal ones cancel."""
    roots = -span * np.roots(polynomial[::-1])
    halves = np.round(2 * roots.real) / 2
    roots = np.where(np.abs(roots - halves) < _ROOT_ROUNDING, halves, roots)
    return [root.real if root.imag == 0 else root for root in roots.tolist()]


def _fit(series: np.ndarray, start: int, stride: int) -> _Approximant | None:
    """The approximant of lowest degree that reproduces the terms, or None if it is degenerate."""
    count = len(series[start::stride])
    # 2 l + 2 terms determine degree l. Of an odd count the first stays out, unless it fits anyway.
    for first in [start, start + stride] if count % 2 else [start]:
        tail = series[first::stride]
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            ratios = tail[1:] / tail[:-1] / np.arange(1, len(tail))
            if (found := _interpolate(ratios)) is not None:
                fit = _Approximant(series, first, stride, *found)
                if np.isfinite(fit.ratios).all():
                    return fit
    return None


def _interpolate(ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """A rational function of `n / len(ratios)` through the ratios, of the lowest degree."""
    scale = np.median(np.abs(ratios))
    ratios = ratios / scale
    x = np.arange(len(ratios)) / len(ratios)
    for degree in range((len(ratios) + 1) // 2):
        basis = np.vander(x, degree + 1, increasing=True)
        matrix = np.hstack([basis, -ratios[:, np.newaxis] * basis])
        matrix /= np.maximum(np.abs(ratios), 1)[:, np.newaxis]
        solution = np.linalg.svd(matrix)[2][-1].conj()
        if np.abs(matrix @ solution).max() > _INTERPOLATES:
            continue
        above, below = (_trimmed(part) for part in np.split(solution, 2))
        if np.abs(polyval(x, above) / polyval(x, below) / ratios - 1).max() < _REPRODUCES:
            return above * scale, below
    return None


def _trimmed(polynomial: np.ndarray) -> np.ndarray:
    """Without the leading coefficients that are rounding error."""
    sizes = np.abs(polynomial)
    return polynomial[: np.flatnonzero(sizes >= _NEGLIGIBLE * sizes.max())[-1] + 1]
