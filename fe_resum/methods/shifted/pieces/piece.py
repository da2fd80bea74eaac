"""A problem's solution on one basis, which grows until the solution is accurate."""

from abc import ABC, abstractmethod

import numpy as np

from fe_resum.methods.shifted.krylov import KrylovBasis
from fe_resum.methods.shifted.problem import LinearProblem
from fe_resum.numerics.chebyshev import ChebyshevGrid

# A step is first made accurate from this fraction of its length on.
WINDOW = 1 / 16
# An instability far below the tolerance shows in no estimate until the basis holds it.
LEAST_TERMS = 10
# Stands for an error that is infinite or not a number; its square is still a number.
HOPELESS = 1e20
# A piece ends once it has grown this much, since one field's rounding would drown the others.
_MOST_GROWTH = 1e4
# The times of a piece are too far apart to place an end in this first part of them.
_COARSE_PART = 1 / 4
# A solution is plain if its terms from this degree on are this fraction of its variation.
_PLAIN_DEGREE, _PLAIN = 8, 1e-2
_GRID = ChebyshevGrid(2 * _PLAIN_DEGREE + 1)
# A plain stretch ends within this multiple of its start, so a steady state is seen in time.
_PLAIN_REACH = 8
# More halvings than this leave nothing of a step in double precision.
_MOST_HALVINGS = 60
# Sizes from a Gram matrix have only half of the digits.
_GRAM_ROUNDING = 1e-7


class Piece(ABC):
    """Making a piece solves a problem on a basis that serves it. All methods are collective.

    The basis is extended until it is full, or until the error is within tolerance from `earliest`
    to `horizon`, the last time wanted.

    Attributes:
        basis: May go on growing for other pieces.
        first, last: The error is within tolerance between these times; both 0 if nowhere.
    """

    basis: KrylovBasis
    _problem: LinearProblem
    _times: np.ndarray
    # For each field of the tolerance, the products of the rows.
    _grams: np.ndarray

    @abstractmethod
    def __call__(self, time: float, derivative: int = 0) -> np.ndarray:
        """The state or one of its time derivatives, as a new array."""

    def plain_until(self, begin: float, end: float) -> float:
        """The last time up to `end` to which the solution is near a polynomial of low degree."""
        allowed = self._problem.tolerance.allowed
        end = min(end, _PLAIN_REACH * begin or end)
        for _ in range(_MOST_HALVINGS):
            samples = [self._field_weights(begin + (end - begin) * s) for s in _GRID.fractions]
            rows = _GRID.to_coefficients @ np.stack(samples, axis=1)
            sizes = self._sizes(rows).T
            noticed = _PLAIN * sizes[:, 1:].max(axis=1) + allowed(sizes[:, 0])
            noise = np.sqrt(np.vecdot(np.diagonal(self._grams, 0, 1, 2), rows[:, 0] ** 2))
            if (sizes[:, _PLAIN_DEGREE:].max(axis=1) <= noticed + _GRAM_ROUNDING * noise).all():
                break
            end = begin + (end - begin) / 2
        return end

    def _sizes(self, weights: np.ndarray) -> np.ndarray:
        """Norms, shaped (times, fields), from the rows' weights, shaped ([fields,] times, rows)."""
        self.basis.pencil.work.add(calls=4, dense=self._grams.size * weights.shape[-2])
        return np.sqrt(np.abs(np.vecdot(weights @ self._grams, weights))).T

    def _wanted(self, earliest: float) -> np.ndarray:
        """Marks the times that cover those from `earliest` on."""
        return self._times >= self._times[self._times <= earliest][-1]

    def _principal(self, rows: np.ndarray) -> np.ndarray:
        """Turns the frontier so that few of its rows carry these vectors; returns the rotation."""
        if len(self.basis.frontier) < 2:
            return np.eye(len(self.basis.frontier))
        short = len(rows) < rows.shape[1]
        rotation = self.basis.norm.gathered(np.linalg.svd(rows, full_matrices=short)[2])[0]
        self.basis.pencil.work.add(calls=20, dense=40 * rows.size * rows.shape[1])
        self.basis.rotate_frontier(rotation)
        return rotation

    def _find_window(self, good: np.ndarray, earliest: float, horizon: float) -> None:
        self._set_window(good, earliest / horizon)
        if 0 < self.last < _COARSE_PART * horizon:
            self._set_window(self._good_until(2 * self.last), earliest / horizon)

    def _set_window(self, good: np.ndarray, fraction: float) -> None:
        if len(self.basis.pencil.fields) > 1:
            good = good & (self._growth() <= _MOST_GROWTH)
        self.first = self.last = 0.0
        first = None
        for time, is_good in zip(self._times.tolist(), good, strict=True):
            first = (time if first is None else first) if is_good else None
            if first is not None and np.nextafter(first, 0) <= fraction * time:
                self.first, self.last = first, time

    @abstractmethod
    def _good_until(self, horizon: float) -> np.ndarray:
        """Solves up to a horizon on the basis as it is; marks the times within tolerance."""

    @abstractmethod
    def _field_weights(self, time: float) -> np.ndarray:
        """The rows' weights at a time, shaped (fields or 1, rows)."""

    @abstractmethod
    def _growth(self) -> np.ndarray:
        """At each time, about the size of the solution over the one that the balance expected."""
