"""The form as a system of first order, solved on a basis of whole states."""

import math

import numpy as np
from numpy.polynomial import chebyshev

from fe_resum.methods.shifted.balance import Balance
from fe_resum.methods.shifted.forcing import Load
from fe_resum.methods.shifted.krylov import KrylovBasis
from fe_resum.methods.shifted.pieces.piece import HOPELESS, LEAST_TERMS, Piece
from fe_resum.methods.shifted.pieces.projected import ProjectedFlow
from fe_resum.methods.shifted.problem import LinearProblem
from fe_resum.numerics.rounding import LONG_SUM

# Diffusion needs half of these rows for all the digits there are.
_BASIS_SIZE, _ROWS_PER_LOAD = 64, 20
# A term cuts its sequence's error by about this factor.
_GAIN_OF_TERM = 4
# Between two estimates: the most terms beyond one for each sequence, and the most gain.
_MOST_TERMS, _MOST_GAIN = 8, 1e4
# Terms are added until the error is expected to be this part of the allowed one.
_AIM = 0.9


class ArnoldiBasis(KrylovBasis):
    """A basis that knows the resolvent `Z` on its inner rows. A load is lifted by its response.

    Attributes:
        images: Column j holds the coordinates of `Z @ vectors[j]`, where that has been computed.
        algebraic_images: Row j holds that product's algebraic entries.
    """

    _ROWS_TO_ENTER = 2

    def __init__(self, balance: Balance, problem: LinearProblem) -> None:
        capacity = _BASIS_SIZE + _ROWS_PER_LOAD * len(problem.loads)
        super().__init__(balance, problem, problem.tolerance.norm, capacity)
        self.images = np.zeros((capacity, capacity))
        self.algebraic_images = np.zeros((capacity, len(self.inverse.algebraic)))

    def rotate_frontier(self, rotation: np.ndarray) -> None:
        super().rotate_frontier(rotation)
        self.images[self.frontier] = rotation @ self.images[self.frontier]

    def _weighted(self, vector: np.ndarray) -> np.ndarray:
        return self.product(vector)

    def _start_sequence(self, load: Load) -> None:
        self._add_lift(load, self.inverse.response(load))

    def _add_images(self, row: int) -> None:
        image = self.inverse(self.vectors[row])
        self.algebraic_images[row] = image[self.inverse.algebraic]
        self.images[:, row] = self.coordinates(image)


class ArnoldiPiece(Piece):
    """See `Piece`. Its error is bounded from the residual."""

    basis: ArnoldiBasis

    def __init__(
        self, problem: LinearProblem, basis: ArnoldiBasis, earliest: float, horizon: float
    ) -> None:
        self.basis, self._problem = basis, problem
        self._loads = np.zeros((len(basis.vectors), problem.terms))
        start = problem.state.copy()
        for load, coefficients in problem.loads.items():
            basis.enter(load)
            row = basis.lifts[load]
            self._loads[row, : len(coefficients)] = coefficients
            start -= chebyshev.chebval(-1, coefficients) * basis.vectors[row]
        start[problem.fixed] = 0
        self._start = basis.coordinates(start)
        last = basis.frontier[-1:]
        while last and basis.room and len(basis.inner) < LEAST_TERMS:
            last = list(basis.extend(last[0]))
        while True:
            excess = self._solve(horizon)
            wanted = excess[self._wanted(earliest)]
            if (_worst(wanted) <= 1).all() or not basis.room:
                break
            rows = wanted.reshape(-1, wanted.shape[-1])
            rotation = self._principal(np.vstack([rows.real, rows.imag]))
            self._start[basis.frontier] = rotation @ self._start[basis.frontier]
            self._extend(np.abs(rows @ rotation.T).max(axis=0))
        self._find_window(self._good(excess), earliest, horizon)

    def __call__(self, time: float, derivative: int = 0) -> np.ndarray:
        basis, weights = self.basis, self._flow(time, derivative)
        state = weights @ basis.vectors[: len(weights)]
        if basis.pencil.has_algebraic:
            earlier = weights - basis.inverse.shift * self._flow(time, derivative + 1)
            state[basis.inverse.algebraic] += earlier @ basis.algebraic_images[: len(weights)]
        basis.pencil.work.add(calls=3, vectors=basis.pencil.top * len(weights))
        return state

    def _field_weights(self, time: float) -> np.ndarray:
        return self._flow(time)[np.newaxis]

    def _good_until(self, horizon: float) -> np.ndarray:
        return self._good(self._solve(horizon))

    def _good(self, excess: np.ndarray) -> np.ndarray:
        return (_worst(excess) <= 1) & np.isfinite(self._flow.weights).all(axis=1)

    def _growth(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            size = np.linalg.norm(self._flow.weights[:, self.basis.inner], axis=1)
            return np.where(size == 0, 0.0, size / self._given(self._times))

    def _given(self, times: np.ndarray | float) -> np.ndarray:
        """The size that the state and the loads give to a solution that does not grow itself."""
        driven = np.abs(self.basis.images @ self._loads).sum(axis=1).max()
        shifts = np.maximum(times / self.basis.inverse.shift, 1)
        return np.maximum(np.linalg.norm(self._start), driven * shifts)

    def _solve(self, horizon: float) -> np.ndarray:
        """Solves the projection; returns its errors over the allowed one."""
        basis, problem = self.basis, self._problem
        count = basis.count
        self._flow = flow = ProjectedFlow(
            basis, basis.images[:count, :count], self._start, self._loads, problem.length, horizon
        )
        self._times, self._grams = flow.times, basis.grams()
        orthonormal = basis.inner + basis.frontier
        if not basis.frontier:
            return flow.errors
        # The error may turn into any direction, so each field allows for the worst.
        gains = np.linalg.eigvalsh(self._grams[:, orthonormal][:, :, orthonormal])[:, -1]
        with np.errstate(all="ignore"):
            sizes = self._sizes(flow.weights)
            allowed = problem.share * problem.tolerance.allowed(sizes) / np.sqrt(np.abs(gains))
            size = np.linalg.norm(flow.weights[:, orthonormal], axis=1)
            noise = LONG_SUM * np.maximum(size, self._given(0.0))
            excess = flow.errors / np.maximum(allowed.min(axis=1), noise)[:, np.newaxis, np.newaxis]
            excess[~np.isfinite(sizes).all(axis=1)] = np.nan
            return np.where(np.abs(excess) < HOPELESS, excess, HOPELESS)

    def _extend(self, excess: np.ndarray) -> None:
        """Adds terms where the error comes from, a few fewer than are likely to be needed."""
        basis = self.basis
        pending = dict(zip(basis.frontier, excess.tolist(), strict=True))
        enough = max(excess.max(initial=0.0) / _MOST_GAIN, _AIM / math.sqrt(len(pending) or 1))
        for _ in range(min(basis.room, _MOST_TERMS + len(pending))):
            row = max(pending, key=pending.__getitem__, default=None)
            if row is None or pending[row] < enough:
                return
            pending |= dict.fromkeys(basis.extend(row), pending.pop(row) / _GAIN_OF_TERM)


def _worst(excess: np.ndarray) -> np.ndarray:
    """At each time, the error if every frontier row lies in its worst mode."""
    return np.linalg.norm(np.abs(excess).max(axis=1), axis=1)
