"""The Borel-Pade-Laplace sum of each entry of a field, compiled."""

import functools
import math

import numpy as np
import scipy

from fe_resum import native
from fe_resum.numerics.norm import Tolerance
from fe_resum.summation.drift import drift_factor
from fe_resum.summation.search import extrapolated, search_reach

_KERNEL = "summation/borel/table"
MOST_POINTS = 200  # the last weights of a Gauss-Laguerre rule underflow from about here
_LOG_ROUNDING = 40  # exp(-40) is below rounding
_CACHE_LINE = 64  # bytes; the kernel's vectors should not straddle two


class BorelSum:
    """Sums each entry on its own, and estimates the error from the sum of two terms fewer.

    No approximant has a pole near the path of integration, so the sum is smooth for all `s > 0`.
    The real and imaginary parts of complex terms count as separate entries.
    """

    def __init__(
        self,
        terms: np.ndarray,
        tolerance: Tolerance,
        degrees: tuple[int, int],
        points: int | None,
        direction: float,
        noise: float,
    ) -> None:
        self._arguments = terms, tolerance, degrees, points, direction, noise
        self.tolerance = tolerance
        self.order = sum(degrees) + 1
        terms = np.ascontiguousarray(terms, dtype=np.result_type(terms, float))
        self.start, self._first_terms = terms[0], terms[:2]
        parts = terms.view(float)
        points = points or self.order // 2 + self.order % 2
        if direction:
            # Off the axis the exponential oscillates; this many points resolve it to rounding.
            decay = 2 * math.log(math.hypot(1, 2 / math.tan(direction)))
            points = max(
                points, min(self.order // 2 + 2 + math.ceil(_LOG_ROUNDING / decay), MOST_POINTS)
            )
        size, fewer = parts.shape[1], _two_terms_fewer(*degrees)
        self._best = _Table(size, degrees, _packed_rule(points, direction))
        self._rough = _Table(size, fewer, _packed_rule(points - 1 or 2, direction))
        native.load(_KERNEL).borel_fit(
            native.pointer(parts),
            len(terms) - 1,
            size,
            [*degrees, *fewer],
            noise,
            math.cos(direction),
            self._best.pointer,
            self._rough.pointer,
        )

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        # The tables are laid out for this processor, so a copy fits its own.
        return type(self), self._arguments

    def __call__(self, s: float, derivative: int = 0) -> np.ndarray:
        values = np.empty_like(self.start)
        self._best.integrate([s], derivative, values)
        if not derivative:
            values += self.start
        return values

    def excess(self, s: np.ndarray) -> np.ndarray:
        """The estimated error over the allowed one at each `s`. Collective."""
        best, rough = both = np.empty((2, len(s), len(self.start)), dtype=self.start.dtype)
        self._best.integrate(s.tolist(), 0, best)
        self._rough.integrate(s.tolist(), 0, rough)
        with np.errstate(over="ignore", invalid="ignore"):
            rough -= best
            best += self.start
        sizes, errors = self.tolerance.norm(both)
        drift = drift_factor(s, self._first_sizes, self.tolerance.rtol, self.order)
        return self.tolerance.excess(errors * drift[:, np.newaxis], sizes)

    def reach(self, limit: float) -> float:
        propose = functools.partial(extrapolated, max(self.order - 1, 2))
        return search_reach(self.excess, limit, propose)

    @functools.cached_property
    def _first_sizes(self) -> np.ndarray:
        return self.tolerance.norm(self._first_terms)


class _Table:
    """Room for one rational function per entry, and the quadrature that integrates them."""

    def __init__(self, size: int, degrees: tuple[int, int], rule: np.ndarray) -> None:
        self.size, self.degrees, self.rule = size, degrees, rule
        self.kernel = native.load(_KERNEL)
        lanes = self.kernel.borel_lanes()
        rows = 4 + degrees[0] + 2 * degrees[1]
        room = np.empty(-(-size // lanes) * lanes * rows + _CACHE_LINE // 8)
        self.pointer = native.pointer(room[-room.ctypes.data % _CACHE_LINE // 8 :])

    def integrate(self, s: list[float], derivative: int, out: np.ndarray) -> None:
        self.kernel.borel_integrate(
            self.pointer,
            *self.degrees,
            self.size,
            native.pointer(self.rule),
            self.rule.shape[1],
            len(self.rule) > 2,
            s,
            len(s),
            derivative,
            native.pointer(out.view(float)),
        )


def _two_terms_fewer(numerator: int, denominator: int) -> tuple[int, int]:
    """Two, since an even or odd series gains nothing from every other term."""
    total = max(numerator + denominator - 2, 0)
    denominator = min(max(denominator - 1, 0), total)
    return total - denominator, denominator


def laguerre_rule(points: int, direction: float) -> np.ndarray:
    """Nodes and weights for the integral against exp(-x) along a ray; complex off the axis."""
    nodes, weights = scipy.special.roots_laguerre(points)
    turn = 1 + 1j * math.tan(direction) if direction else 1
    return turn * np.array([nodes, weights * np.exp((1 - turn) * nodes)])


@functools.cache
def _packed_rule(points: int, direction: float) -> np.ndarray:
    rule = laguerre_rule(points, direction)
    rows = np.concatenate([rule.real, rule.imag]) if direction else rule
    return np.pad(rows, ((0, 0), (0, -points % 4)))
