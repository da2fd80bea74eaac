"""The Meijer-G approximant of one scalar series (Mera, Pedersen and Nikolic 2018)."""

import contextlib
from collections.abc import Iterator
from functools import cached_property

import mpmath
import numpy as np
from numpy.polynomial.polynomial import polyval

from fe_resum.summation.coefficients import regular_tail, terminates
from fe_resum.summation.weighted import powers

_EPSILON = np.finfo(float).eps
_EXTENSION = 300  # terms of the hypergeometric series that are tried before mpmath
_FAILURES = (ArithmeticError, ValueError, mpmath.libmp.NoConvergence, np.linalg.LinAlgError)


class MeijerSeries:
    """A series' approximants from all its terms, then two fewer each time, down to a polynomial."""

    def __init__(self, series: np.ndarray, accuracy: float, floor: float = 0.0) -> None:
        """Values are good to `accuracy` relatively, or to `floor`, whichever allows more."""
        self.series, self.accuracy, self.floor = series, accuracy, floor
        self._fits: dict[int, _Approximant | None] = {}

    def values(self, t: float, derivative: int = 0) -> Iterator[complex]:
        """The values of those approximants that have one at `t >= 0`, best first; at least two."""
        if not terminates(self.series):
            start, stride = regular_tail(self.series)
            for last in range(np.flatnonzero(self.series)[-1], start, -2 * stride):
                if last not in self._fits:
                    self._fits[last] = _fit(self.series[: last + 1], start, stride)
                if (fit := self._fits[last]) is None:
                    continue
                with contextlib.suppress(*_FAILURES):
                    value = fit(t, derivative, self.accuracy, self.floor)
                    if np.isfinite(value):
                        yield value if np.iscomplexobj(self.series) else value.real
            if self._fits and self._fits[max(self._fits)] is not None:
                end = last - 1 - (stride - 1)
                yield _polynomial(self.series[: max(end, 0)], t, derivative)
                yield 0.0
                return
        yield _polynomial(self.series, t, derivative)
        yield _polynomial(self.series[: max(len(self.series) - 2, 0)], t, derivative)


def _polynomial(series: np.ndarray, t: float, derivative: int) -> complex:
    return powers(np.array([t]), len(series), derivative)[0] @ series if len(series) else 0.0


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
        self.exponents = start + stride * np.arange(_EXTENSION + 1.0)

    def __call__(self, t: float, derivative: int, accuracy: float, floor: float) -> complex:
        start, stride = len(self.head), self.stride
        if t == 0:
            known = np.zeros(start + 3 * stride, dtype=self.tail.dtype)
            known[:start], known[start::stride][: len(self.tail[:3])] = self.head, self.tail[:3]
            return _polynomial(known, t, derivative)
        head = _polynomial(self.head, t, derivative)
        with np.errstate(all="ignore"):
            ratios = np.concatenate([self.tail[1:] / self.tail[:-1], self.ratios[self.span :]])
            terms = np.append(self.first, ratios * np.float64(t) ** stride).cumprod()
            for n in range(derivative):
                terms *= self.exponents - n
            terms *= np.float64(t) ** (start - derivative)
            # Where the terms die out first, their sum is the G function to that accuracy.
            sizes = np.abs(terms[self.span :])
            errors = np.maximum(sizes[1:], sizes[:-1]) + _EPSILON * np.fmax.accumulate(sizes[1:])
            end = int(np.where(np.isnan(errors), np.inf, errors).argmin())
            value = head + terms[: self.span + end + 1].sum()
        if errors[end] <= max(accuracy * abs(value), floor) and np.isfinite(value):
            return value
        return head + self._through_mpmath(t, derivative)

    def _through_mpmath(self, t: float, derivative: int) -> complex:
        """With F the hypergeometric function, a derivative of `first * t**start * F(z)`."""
        upper, lower, rate = self._parameters
        start, stride = len(self.head), self.stride
        shares = [
            [1],
            [start, stride],
            [start * (start - 1), stride * (2 * start + stride - 1), stride**2],
        ][derivative]
        with mpmath.workdps(15):
            z = mpmath.mpmathify(rate) * mpmath.mpf(t) ** stride
            total, factor = 0, self.first.item() * mpmath.mpf(t) ** (start - derivative)
            for n, share in enumerate(shares):
                a, b = [value + n for value in upper], [value + n for value in lower]
                if share:
                    total += share * factor * _hypergeometric(a, b, z)
                factor *= z * mpmath.fprod(a) / mpmath.fprod(b)
            return complex(total)

    @cached_property
    def _parameters(self) -> tuple[list, list, complex]:
        """Upper and lower parameters, without those that cancel, and the argument's factor."""
        upper = [1.0, 1.0, *_negated_roots(self.above, self.span)]
        lower = []
        for value in _negated_roots(self.below, self.span):
            if value in upper:
                upper.remove(value)
            else:
                lower.append(value)
        rate = self.above[-1] / self.below[-1] * self.span ** (len(self.below) - len(self.above))
        return upper, lower, rate.item()


def _hypergeometric(upper: list, lower: list, z: mpmath.mpf) -> mpmath.mpc:
    """The hypergeometric function; a Meijer G function where its series diverges."""
    if len(upper) <= len(lower) + 1 or len(upper) == 2 or any(map(mpmath.mp.isnpint, upper)):
        return mpmath.hyper(upper, lower, z, maxterms=3000, maxprec=2000)
    value = mpmath.meijerg([[1], lower], [upper, []], -1 / z, series=1, maxterms=3000, maxprec=2000)
    return mpmath.gammaprod(lower, upper) * value


def _negated_roots(polynomial: np.ndarray, span: int) -> list[complex]:
    """Rounded to halves where only rounding error tells them apart, so that equal ones cancel."""
    roots = -span * np.roots(polynomial[::-1])
    halves = np.round(2 * roots.real) / 2
    roots = np.where(np.abs(roots - halves) < 1e-11, halves, roots)
    return [root.real if root.imag == 0 else root for root in roots.tolist()]


def _fit(series: np.ndarray, start: int, stride: int) -> _Approximant | None:
    """The approximant of lowest degree that reproduces the terms, or None if it is degenerate."""
    count = len(series[start::stride])
    # 2 l + 2 terms determine degree l. Of an odd count the first stays out, unless it fits anyway.
    for first in [start, start + stride] if count % 2 else [start]:
        tail = series[first::stride]
        with np.errstate(all="ignore"), contextlib.suppress(*_FAILURES):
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
        if np.abs(matrix @ solution).max() > 2e-14:
            continue
        above, below = (_trimmed(part) for part in np.split(solution, 2))
        if np.abs(polyval(x, above) / polyval(x, below) / ratios - 1).max() < 1e-7:
            return above * scale, below
    return None


def _trimmed(polynomial: np.ndarray) -> np.ndarray:
    """Without the leading coefficients that are rounding error."""
    sizes = np.abs(polynomial)
    return polynomial[: np.flatnonzero(sizes >= 1e-12 * sizes.max())[-1] + 1]
