"""Vector Pade approximants: one denominator for every entry (Tayeh 2022, Eq. 1.18).

Under diffusion the series converges only for about one over the mesh's fastest rate, and this sum
holds far beyond that. Its reach grows like the square of the order up to order 20; above that,
rounding takes the gain back.

The denominator minimises `|u[N] + d[1] u[N - 1] + d[2] u[N - 2] + ...|`. The fit uses the triangle
of a QR factorisation of the terms, which takes one small collective. A Gram matrix would square the
condition number and lose the gain.
"""

from functools import partial

import numpy as np

from fe_resum import native
from fe_resum.numerics.norm import Tolerance
from fe_resum.numerics.rounding import LONG_SUM
from fe_resum.summation.coefficients import TINY
from fe_resum.summation.weighted import WeightedSum

_KERNEL = "summation/pade"
_REAL_POLE_SLOPE = 0.02  # a pole within this angle of the axis makes a peak that a scan may miss
_ON_AXIS = 1e-6  # within this angle it is real but for rounding, and always ends the step
_POLE_MARGIN = 0.98  # the step ends this far towards such a pole
# With a denominator of full degree even the first term's weight is inexact. Slow modes then err
# with one sign in every step, which adds up to 25 times the tolerance on the heat equation.
_EXACT_TERMS = 2
_AMPLITUDE_WEIGHT = 10.0

_doubles = partial(native.ffi.from_buffer, "double[]")


class PadeSum(WeightedSum):
    """The sum of `s**k * D[N - 1 - k](s) / D[N - 1](s) * u[k]` over k < N.

    `D[m]` is the denominator, of degree N - 3, cut after degree m. It makes the last term nearly
    a combination of those before; the error estimate is the change from order N - 1.
    Few independent entries cannot fix many coefficients that way, so there the last several terms
    are fitted and left out of the numerator. For one entry that is the classical approximant.
    """

    def __init__(self, terms: np.ndarray, tolerance: Tolerance) -> None:
        super().__init__(terms, tolerance)
        order = len(terms) - 1
        columns = self._balanced_columns()
        levelled = np.abs(columns) / np.abs(columns).max(axis=0, initial=TINY)
        rank = int((levelled.max(axis=1) > LONG_SUM).sum()) or 1
        # Classical approximants of an even or odd series come in equal pairs.
        lower = order - 2 if _fitted_terms(order - 2, rank) > 1 else order - 1
        if _fitted_terms(order, rank) == 1:
            # Stiff errors die out, but one in the slowest mode's amplitude stays for good.
            self.amplitude_weight = _AMPLITUDE_WEIGHT
        self._approximants = [
            _Approximant(columns, n, order + 1, _fitted_terms(n, rank)) for n in (order, lower)
        ]

    def weights(self, s: np.ndarray, derivative: int = 0) -> np.ndarray:
        return self._approximants[0].weights(s, derivative)

    def error_weights(self, s: np.ndarray) -> np.ndarray:
        # Both orders agree on a series with gaps, so the mismatch with the last term counts too.
        best, lower = self._approximants
        return np.array([best.weights(s) - lower.weights(s), best.mismatch(s)])

    def reach(self, limit: float) -> float:
        # A pole with a small residue hides between trial points, and would spoil dense output.
        reach = super().reach(limit)
        for pole in self._approximants[0].poles_near_axis(reach):
            if abs(pole.imag) < _ON_AXIS * pole.real or self.excess(np.array([pole.real]))[0] > 1:
                return super().reach(min(reach, _POLE_MARGIN * pole.real))
        return reach

    def _balanced_columns(self) -> np.ndarray:
        """The terms' coordinates, each field in units of its own tolerance."""
        sizes = self._term_sizes
        if len(sizes) == 1:
            return self.factors[0]
        # A field that starts from zero is as large as its first term that is not.
        leading = sizes[np.arange(len(sizes)), (sizes > 0).argmax(axis=1)]
        allowed = self.tolerance.allowed(leading)
        present, scales = leading > 0, np.zeros(len(sizes))
        scales[present] = allowed[present].min(initial=np.inf) / allowed[present]
        return (self.factors * scales[:, np.newaxis, np.newaxis]).reshape(-1, len(self.terms))


class _Approximant:
    """The approximant of one order, which its denominator determines."""

    def __init__(self, columns: np.ndarray, order: int, count: int, fitted: int) -> None:
        self._denominator = np.zeros(count)
        self._degree = min(max(order - fitted, 1), count - 1)
        windows = np.ascontiguousarray(_windows(columns, order, fitted))
        rows, width = windows.shape
        work = _doubles(np.empty(windows.size))
        denominator = _doubles(self._denominator)
        native.load(_KERNEL).fit_denominator(_doubles(windows), rows, width - 1, denominator, work)

    def weights(self, s: np.ndarray, derivative: int = 0) -> np.ndarray:
        return self._quotients(0, self._degree, s, derivative)

    def mismatch(self, s: np.ndarray) -> np.ndarray:
        """Weights of the first terms by which the approximant differs from the series."""
        return self._quotients(self._degree + 1, len(self._denominator) - 1, s, 0)

    def _quotients(self, lowest: int, highest: int, s: np.ndarray, derivative: int) -> np.ndarray:
        if not 0 <= derivative <= 2:
            raise ValueError("A Pade sum has derivatives up to the second.")
        denominator, count = _doubles(self._denominator), len(self._denominator)
        trials, weights = _doubles(np.ascontiguousarray(s, float)), np.empty((len(s), count))
        native.load(_KERNEL).pade_weights(
            denominator, count, lowest, highest, trials, len(s), derivative, _doubles(weights)
        )
        return weights

    def poles_near_axis(self, reach: float) -> np.ndarray:
        """Poles close to the real axis between 0 and `reach`, nearest first."""
        with np.errstate(all="ignore"):
            scaled = self._denominator * reach ** np.arange(len(self._denominator))
            if not np.isfinite(scaled).all() or (scaled.real >= 0).all():
                return np.empty(0)
            poles = reach / np.roots(scaled)
        near = (np.abs(poles.imag) < _REAL_POLE_SLOPE * poles.real) & (poles.real <= reach)
        return np.sort(poles[near])


def _fitted_terms(order: int, rank: int) -> int:
    return max(order // (rank + 1), 1)


def _windows(columns: np.ndarray, order: int, fitted: int) -> np.ndarray:
    """The terms up to each fitted one, stacked so that one denominator must serve them all."""
    if fitted == 1:
        return columns[:, min(_EXACT_TERMS, max(order - 2, 0)) : order + 1]
    windows = columns[:, np.arange(fitted)[:, np.newaxis] + np.arange(order + 2 - fitted)]
    windows[..., 0] = 0  # a denominator never reaches the first term
    windows /= np.abs(windows).max(axis=(0, 2), keepdims=True, initial=TINY)
    return windows.reshape(-1, windows.shape[2])
