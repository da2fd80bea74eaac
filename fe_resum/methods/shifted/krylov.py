"""The terms of the shifted series, orthogonalised as they come."""

from abc import ABC, abstractmethod

import numpy as np

from fe_resum.methods.shifted.balance import Balance
from fe_resum.methods.shifted.forcing import Load
from fe_resum.methods.shifted.problem import LinearProblem
from fe_resum.methods.shifted.product import InnerProduct
from fe_resum.methods.shifted.resolvent import STEP_IN_SHIFTS
from fe_resum.numerics.norm import Norm
from fe_resum.numerics.rounding import FEW_OPERATIONS

# What two passes of Gram-Schmidt leave of a vector that the basis already holds.
_HELD = 2 * FEW_OPERATIONS
# If the second pass leaves less of the square than this, the first left only rounding error.
_SURVIVING = 1 / 4
# Columns that are rotated at a time, and rows that are measured at a time, to bound the memory.
_CHUNK, _BATCH = 8192, 8
# The weights of the fields are made anew once the ratios of their sizes have changed this much.
_MOST_DRIFT = 1e3


class IndefiniteProduct(Exception):
    """The inner product has given a vector a negative square. Raised on every rank."""


class KrylovBasis(ABC):
    """Orthonormal vectors, and some others that lift loads. Only frontier rows ever change.

    Several sequences of terms grow side by side: from the state, and from each load. All methods
    are collective.

    Args:
        balance: Holds the factorisation.
        problem: The first that the basis will serve.
        norm: The tolerance's, for one vector.
        capacity: The most rows.
        matrices: How many matrices a subclass projects on the rows.

    Attributes:
        vectors: One in each of the first `count` rows.
        inner: The orthonormal rows whose following terms the basis holds.
        frontier: The other orthonormal rows.
        lifts: The row of each load that has one.
    """

    # The most rows that the state or a load takes when it is first met.
    _ROWS_TO_ENTER: int

    def __init__(
        self, balance: Balance, problem: LinearProblem, norm: Norm, capacity: int, matrices: int = 0
    ) -> None:
        self.inverse, self.norm, self._balance = balance.inverse, norm, balance
        self.pencil, self._sizes = self.inverse.pencil, balance.sizes(problem)
        span = STEP_IN_SHIFTS * self.inverse.shift
        self.product = InnerProduct(self.pencil, balance.weights(self._sizes), span)
        self.count = 0
        self.vectors = np.empty((capacity, len(norm.scales)))
        self.inner: list[int] = []
        self.frontier: list[int] = []
        self.lifts: dict[Load, int] = {}
        self._entered: set[Load] = set()
        self._products = np.zeros((len(norm.fields) + matrices, capacity, capacity))
        self._measured = 0
        self._levels = self.pencil.top if norm is self.pencil.norm else 1

    @property
    def room(self) -> int:
        """How many more rows fit."""
        return len(self.vectors) - self.count

    def serves(self, problem: LinearProblem) -> bool:
        """Whether there is room for a problem's state and loads, and the weights still suit."""
        if self.room < self._ROWS_TO_ENTER * (1 + len(problem.loads.keys() - self._entered)):
            return False
        drift = self._balance.sizes(problem) / self._sizes
        return bool(drift.max() <= _MOST_DRIFT * drift.min())

    def enter(self, load: Load) -> None:
        """Starts a load's sequence of terms, unless that has been done."""
        if load not in self._entered:
            self._entered.add(load)
            self._start_sequence(load)

    def extend(self, row: int) -> range:
        """Moves a row from the frontier inside; returns the rows that follow it."""
        before = self.count
        self._add_images(row)
        self.frontier.remove(row)
        self.inner.append(row)
        return range(before, self.count)

    def rotate_frontier(self, rotation: np.ndarray) -> None:
        """Replaces the frontier's rows by `rotation @ rows`."""
        rows, products = self.frontier, self._all_products()
        for start in range(0, self.vectors.shape[1], _CHUNK):
            columns = slice(start, start + _CHUNK)
            self.vectors[rows, columns] = rotation @ self.vectors[rows, columns]
        products[:, rows] = rotation @ products[:, rows]
        products[:, :, rows] = products[:, :, rows] @ rotation.T
        passes = self._levels * len(rows)
        self.pencil.work.add(calls=20, vectors=4 * passes, blocked=passes * len(rows))

    def coordinates(self, vector: np.ndarray, negligible: float = _HELD) -> np.ndarray:
        """A vector's coordinates, adding a row if it needs one. Overwrites the vector."""
        known, lifts = self.vectors[: self.count], list(self.lifts.values())
        result = np.zeros(len(self.vectors))
        vector[self.inverse.algebraic] = 0
        squares = []
        for _ in range(2):
            weighted = self._weighted(vector)
            sums = self.pencil.total(np.append(known @ weighted, vector @ weighted))
            parts = sums[:-1]
            parts[lifts] = 0
            vector -= parts @ known
            result[: self.count] += parts
            squares.append(sums[-1])
        self.pencil.work.add(calls=25, vectors=self._levels * (4 * self.count + 20))
        if min(squares) < -_HELD * abs(squares[0]):
            raise IndefiniteProduct
        left = squares[1] - parts @ parts
        if not np.isfinite(left):
            raise FloatingPointError
        if left > max(negligible**2 * squares[0], _SURVIVING * squares[1]):
            result[self.count] = np.sqrt(left)
            np.divide(vector, result[self.count], out=self.vectors[self.count])
            self.frontier.append(self.count)
            self.count += 1
        return result

    def grams(self) -> np.ndarray:
        """For each field, the rows' products in the norm of the tolerance."""
        return self._all_products()[: len(self.norm.fields)]

    def _add_lift(self, load: Load, vector: np.ndarray) -> None:
        self.lifts[load] = row = self.count
        self.vectors[row] = vector
        self.count += 1
        self._add_images(row)

    def _all_products(self) -> np.ndarray:
        for start in range(self._measured, self.count, _BATCH):
            stop = min(start + _BATCH, self.count)
            self._measure(slice(start, stop))
        self._measured = self.count
        return self._products[:, : self.count, : self.count]

    def _measure(self, new: slice) -> None:
        """Fills in the products of some rows with themselves and with all before them."""
        norm = self.norm
        for products, field in zip(self._products, norm.fields, strict=False):
            weights = np.zeros(len(norm.scales))
            weights[field] = norm.scales[field] ** 2
            weights[self.inverse.algebraic] = 0
            products[new, : new.stop] = block = self._with_rows(self.vectors[new] * weights, new)
            products[: new.stop, new] = block.T

    def _with_rows(self, vectors: np.ndarray, new: slice) -> np.ndarray:
        """The plain products of some vectors with every row up to the last new one."""
        passes = self._levels * (new.stop + 3 * len(vectors))
        self.pencil.work.add(calls=10, vectors=passes, blocked=len(vectors) * passes)
        return self.pencil.total(vectors @ self.vectors[: new.stop].T)

    @abstractmethod
    def _weighted(self, vector: np.ndarray) -> np.ndarray:
        """The product with the inner product's matrix."""

    @abstractmethod
    def _start_sequence(self, load: Load) -> None:
        """Adds the first rows of a new load."""

    @abstractmethod
    def _add_images(self, row: int) -> None:
        """Adds the terms that follow a row."""
