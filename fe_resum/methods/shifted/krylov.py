"""The terms of the shifted series, orthogonalised as they come."""

from typing import Protocol

import numpy as np

from fe_resum.methods.shifted.forcing import Load
from fe_resum.numerics.norm import Norm

_ROUNDING = 2e-15
_CHUNK = 8192


class Resolvent(Protocol):
    """`Z = (M + shift K)^-1 M` for `M y' + K y + loads = 0`. All methods are collective.

    Attributes:
        algebraic: The entries that `Z` does not read.
    """

    shift: float
    algebraic: np.ndarray

    def __call__(self, state: np.ndarray) -> np.ndarray:
        """`Z @ state`, as a new array."""

    def response(self, load: Load) -> np.ndarray:
        """A backward Euler step of length `shift` from rest under a load, as a new array."""

    def weighted(self, state: np.ndarray) -> np.ndarray:
        """The product with the inner product's matrix."""


class IndefiniteProduct(Exception):
    """The inner product has given a vector a negative square. Raised on every rank."""


class KrylovBasis:
    """Orthonormal vectors, and the responses to loads. Only frontier rows ever change.

    Several sequences of terms grow side by side: one from the state, one from each load.

    Attributes:
        vectors: One in each of the first `count` rows.
        images: Column j holds the coordinates of `Z @ vectors[j]`, where that has been computed.
        algebraic_images: Row j holds that product's algebraic entries.
        inner: The orthonormal rows whose images are known.
        frontier: The other orthonormal rows.
        lifts: The row of each load's response.
    """

    def __init__(self, resolvent: Resolvent, norm: Norm, capacity: int) -> None:
        self.resolvent, self._norm = resolvent, norm
        self.count = 0
        self.vectors = np.empty((capacity, len(norm.scales)))
        self.images = np.zeros((capacity, capacity))
        self.algebraic_images = np.zeros((capacity, len(resolvent.algebraic)))
        self.inner: list[int] = []
        self.frontier: list[int] = []
        self.lifts: dict[Load, int] = {}
        self._grams = np.zeros((len(norm.fields), capacity, capacity))
        self._measured = 0

    @property
    def room(self) -> int:
        """How many more rows fit."""
        return len(self.vectors) - self.count

    def lift(self, load: Load) -> int:
        """The row of a load's response; a new load takes two rows and two solves. Collective."""
        if load not in self.lifts:
            self.lifts[load] = row = self.count
            self.vectors[row] = self.resolvent.response(load)
            self.count += 1
            self._record_image(row)
        return self.lifts[load]

    def extend(self, row: int) -> int | None:
        """Moves a row from the frontier inside; returns the row that follows it. Collective."""
        before = self.count
        self._record_image(row)
        self.frontier.remove(row)
        self.inner.append(row)
        return before if self.count > before else None

    def rotate_frontier(self, rotation: np.ndarray) -> None:
        """Replaces the frontier's rows by `rotation @ rows`. Collective."""
        rows = self.frontier
        self.grams()
        for start in range(0, self.vectors.shape[1], _CHUNK):
            columns = slice(start, start + _CHUNK)
            self.vectors[rows, columns] = rotation @ self.vectors[rows, columns]
        self.images[rows] = rotation @ self.images[rows]
        self._grams[:, rows] = rotation @ self._grams[:, rows]
        self._grams[:, :, rows] = self._grams[:, :, rows] @ rotation.T

    def coordinates(self, vector: np.ndarray) -> np.ndarray:
        """A vector's coordinates, adding a row if it needs one. Overwrites it. Collective."""
        known, lifts = self.vectors[: self.count], list(self.lifts.values())
        result = np.zeros(len(self.vectors))
        vector[self.resolvent.algebraic] = 0
        squares = []
        for _ in range(2):
            weighted = self.resolvent.weighted(vector)
            sums = self._norm.gathered(np.append(known @ weighted, vector @ weighted)).sum(axis=0)
            parts = sums[:-1]
            parts[lifts] = 0
            vector -= parts @ known
            result[: self.count] += parts
            squares.append(sums[-1])
        if min(squares) < -_ROUNDING * abs(squares[0]):
            raise IndefiniteProduct
        left = squares[1] - parts @ parts
        if not np.isfinite(left):
            raise FloatingPointError
        if left > max(_ROUNDING**2 * squares[0], squares[1] / 4):
            result[self.count] = np.sqrt(left)
            np.divide(vector, result[self.count], out=self.vectors[self.count])
            self.frontier.append(self.count)
            self.count += 1
        return result

    def grams(self) -> np.ndarray:
        """For each field, the rows' products in the norm of the tolerance. Collective."""
        old, count, norm = self._measured, self.count, self._norm
        for start in range(old, count, 8):
            stop = min(start + 8, count)
            local = np.empty((len(norm.fields), stop - start, stop))
            for products, field in zip(local, norm.fields, strict=True):
                weights = np.zeros(len(norm.scales))
                weights[field] = norm.scales[field] ** 2
                weights[self.resolvent.algebraic] = 0
                products[:] = (self.vectors[start:stop] * weights) @ self.vectors[:stop].T
            self._grams[:, start:stop, :stop] = block = norm.gathered(local).sum(axis=0)
            self._grams[:, :stop, start:stop] = block.swapaxes(1, 2)
        self._measured = count
        return self._grams[:, :count, :count]

    def _record_image(self, row: int) -> None:
        image = self.resolvent(self.vectors[row])
        self.algebraic_images[row] = image[self.resolvent.algebraic]
        self.images[:, row] = self.coordinates(image)
