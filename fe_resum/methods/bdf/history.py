"""The recent solution, as backward differences at equally spaced times."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

HIGHEST_ORDER = 5  # the formula of order 6 is hardly stable
_ROWS = HIGHEST_ORDER + 2

# The formula of order k is: the sum over j <= k of (j-th difference) / j = step * rate.
HARMONIC = np.append(0, np.cumsum(1 / np.arange(1, _ROWS)))
# Row j takes values at 0, -1, -2, ... steps to their j-th difference.
DIFFERENCING = np.array([[(-1) ** i * math.comb(j, i) for i in range(_ROWS)] for j in range(_ROWS)])


def _newton_basis(derivative: int) -> np.ndarray:
    """Row j holds the coefficients in `s` of a derivative of s (s + 1) ... (s + j - 1) / j!."""
    basis = np.zeros((_ROWS, _ROWS))
    for j, row in enumerate(basis):
        terms = polynomial.polyder(polynomial.polyfromroots(-np.arange(j)), derivative)
        row[: len(terms)] = terms / math.factorial(j)
    return basis


_BASES = [_newton_basis(derivative) for derivative in range(3)]
_POWERS = np.arange(_ROWS)
_PREDICTORS = np.array([np.ones(_ROWS), HARMONIC])


@dataclass(frozen=True)
class History:
    """The polynomial through the last `order + 1` vectors. It never changes.

    Attributes:
        time: Of the newest vector.
        step: Their spacing.
        differences: That vector, then its backward differences. After a step there is one more
            than the order needs: the amount by which the prediction was corrected.
    """

    time: float
    step: float
    order: int
    differences: np.ndarray

    @property
    def shift(self) -> float:
        """A step solves with `M / shift + J`."""
        return self.step / HARMONIC[self.order]

    def __call__(self, time: float, derivative: int = 0) -> np.ndarray:
        """The vector or one of its time derivatives."""
        count, powers = self.order + 1, ((time - self.time) / self.step) ** _POWERS
        weights = _BASES[derivative][:count] @ powers / self.step**derivative
        return weights @ self.differences[:count]

    def predicted(self) -> np.ndarray:
        """The vector and its rate a step ahead."""
        count = self.order + 1
        return _PREDICTORS[:, :count] / [[1.0], [self.step]] @ self.differences[:count]

    def advanced(self, time: float, correction: np.ndarray) -> "History":
        """The history after a step whose vector is the prediction plus a correction."""
        count = self.order + 1
        differences = np.empty((count + 1, len(correction)))
        differences[count] = correction
        for j in reversed(range(count)):
            np.add(self.differences[j], differences[j + 1], out=differences[j])
        return History(time, self.step, self.order, differences)

    def resampled(self, step: float, order: int) -> "History":
        """The history with another spacing and order."""
        # Sums of a rounded step would drift away from the times that the vectors belong to.
        step = float((self.time + step) - self.time)
        count = order + 1
        places = -step / self.step * np.arange(count)
        values = places[:, np.newaxis] ** _POWERS @ _BASES[0][:count].T
        matrix = np.triu(DIFFERENCING[:count, :count] @ values)
        return History(self.time, step, order, matrix @ self.differences[:count])


@dataclass(frozen=True)
class States:
    """The `Solution` along a history, given how to take the state out of a vector."""

    history: History
    state: Callable[[np.ndarray], np.ndarray]

    def __call__(self, time: float, derivative: int = 0) -> np.ndarray:
        return self.state(self.history(time, derivative))
