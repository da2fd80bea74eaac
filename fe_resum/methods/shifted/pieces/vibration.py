"""The solution of a form of second order in time, on a basis that it shares with its velocity.

A bound from the residual would charge a faint, fast mode for a resonance that lasts the whole
step, although its error is at most twice its amplitude. So the error is taken from the solution
on a smaller basis instead, where every mode that has not converged has another frequency.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev

from fe_resum.methods.shifted.galerkin import GalerkinBasis
from fe_resum.methods.shifted.pieces.modal import ModalFlow, Projection
from fe_resum.methods.shifted.pieces.piece import HOPELESS, LEAST_TERMS, WINDOW, Piece
from fe_resum.methods.shifted.problem import LinearProblem
from fe_resum.numerics.rounding import LONG_SUM

# The smaller basis has this part of the inner rows. Between two estimates they grow by the rest.
_SMALLER = 3 / 4
# A term's weight is expected to be this part of that of the term before it.
_DECLINE = 0.5
# The residual at these fractions of the horizon tests for fast modes that both bases lump alike.
_PROBES = (0.37, 1.0)
# An extension adds up to two rows, and the probes must still fit.
_SPARE_ROWS = 2 + 2 * len(_PROBES)
# A field that swings through zero is held to this part of its size before and after.
_SWING = 0.3
# Fast modes that earlier steps left unresolved put the same error into every step, and it does
# not add up. It may be this many times what it is at the start, and this many tolerances.
_INHERITED, _MOST_INHERITED = 2, 3


class VibrationPiece(Piece):
    """See `Piece`. Its error is estimated by comparison."""

    basis: GalerkinBasis

    def __init__(
        self, problem: LinearProblem, basis: GalerkinBasis, earliest: float, horizon: float
    ) -> None:
        self.basis, self._problem = basis, problem
        self._enter()
        # Rounding a displacement sets the fastest modes ringing, at about these frequencies.
        frequencies = basis.pencil.frequencies
        self._ringing = basis.norm(frequencies) / basis.norm(np.ones(len(frequencies)))
        self._ringing += 1 / basis.inverse.shift
        if len(basis.inner) < LEAST_TERMS:
            self._extend(np.ones(len(basis.frontier)), LEAST_TERMS + len(basis.frontier))
        while True:
            good, count = self._compared(horizon), basis.count
            wanted, full = self._wanted(earliest), basis.room < _SPARE_ROWS
            if good[wanted].all() or full or not basis.frontier:
                good &= self._probed(horizon)
                if good[wanted].all() or full or not basis.frontier:
                    basis.truncate(count)
                    break
                self._compared(horizon)  # with the probes, which stay
            self._grow(self._wanted(earliest))
        self._find_window(good, earliest, horizon)
        # Later pieces may turn the frontier.
        self._frontier = list(basis.frontier)
        self._frontier_vectors = basis.vectors[self._frontier]

    def __call__(self, time: float, derivative: int = 0) -> np.ndarray:
        weights = self._flow(time, derivative)
        state = weights[:, self._frontier] @ self._frontier_vectors
        weights[:, self._frontier] = 0
        self.basis.pencil.work.add(calls=5, vectors=weights.size)
        return (state + weights @ self.basis.vectors[: weights.shape[1]]).ravel()

    def _field_weights(self, time: float) -> np.ndarray:
        return self._by_field(self._flow(time))

    def _by_field(self, weights: np.ndarray) -> np.ndarray:
        return np.concatenate([weights] * len(self.basis.norm.fields))

    def _enter(self) -> None:
        """Adds the loads and the initial state to the basis."""
        basis, problem = self.basis, self._problem
        self._lifted = np.zeros((2, len(basis.vectors), problem.terms))
        start = problem.state.reshape(2, -1).copy()
        for load, coefficients in problem.loads.items():
            basis.enter(load)
            if load.fixes is not None:
                row = basis.lifts[load]
                self._lifted[load.fixes, row, : len(coefficients)] = coefficients
                start[load.fixes] -= chebyshev.chebval(-1, coefficients) * basis.vectors[row]
        start[:, basis.pencil.fixed] = 0
        self._start = np.array([basis.coordinates(level, LONG_SUM) for level in start])

    def _projection(self) -> Projection:
        basis, problem, count = self.basis, self._problem, self.basis.count
        force = np.zeros((count, problem.terms))
        for load, coefficients in problem.loads.items():
            if load.fixes is None:
                force[:, : len(coefficients)] += np.outer(basis.tested(load.values), coefficients)
        return Projection(
            *basis.matrices(),
            basis.pencil.couples_modes,
            basis.symmetric,
            force,
            self._lifted[:, :count],
            self._start[:, :count],
            problem.length,
        )

    def _good_until(self, horizon: float) -> np.ndarray:
        count = self.basis.count
        good = self._compared(horizon) & self._probed(horizon)
        self.basis.truncate(count)
        return good

    def _compared(self, horizon: float) -> np.ndarray:
        """Solves on the whole basis; marks the times at which the smaller one agrees."""
        basis, equation, work = self.basis, self._projection(), self.basis.pencil.work
        self._flow = flow = ModalFlow(equation, basis.inner + basis.frontier, horizon, work)
        self._times, self._grams = flow.times, np.repeat(basis.grams(), 2, axis=0)
        with np.errstate(all="ignore"):
            self._set_allowance(self._sizes(self._by_field(flow.weights)))
        if not basis.frontier:
            return np.isfinite(self._allowed).all(axis=1)
        smaller = basis.inner[: int(_SMALLER * len(basis.inner))]
        return self._agrees(ModalFlow(equation, smaller, horizon, work, flow.rate), self._grams)

    def _probed(self, horizon: float) -> np.ndarray:
        """Adds residuals to the basis; marks the times at which they change nothing."""
        basis, pencil, count = self.basis, self.basis.pencil, self.basis.count
        for time in horizon * np.array(_PROBES[: basis.room // 2]):
            with np.errstate(all="ignore"):
                weights = [*self._flow(time), self._flow(time, 1)[1]]
                levels = weights @ basis.vectors[:count]
                residual = np.sum([pencil.product(k, v) for k, v in enumerate(levels)], axis=0)
                for load, series in self._problem.loads.items():
                    if load.fixes is None:
                        place = 2 * time / self._problem.length - 1
                        residual += chebyshev.chebval(place, series) * load.values
                probe = residual / pencil.masses * ~pencil.fixed
                size = basis.norm(probe).max()
            if 0 < size < math.inf:
                basis.coordinates(probe / size, LONG_SUM)
                # Damping forces may have a shape that neither basis holds.
                if pencil.couples_modes:
                    basis.coordinates(basis.inverse.solved(residual / size), LONG_SUM)
        if basis.count == count:
            return np.ones(len(self._times), bool)
        rows = basis.inner + basis.frontier
        larger = ModalFlow(self._projection(), rows, horizon, pencil.work, self._flow.rate)
        return self._agrees(larger, np.repeat(basis.grams(), 2, axis=0))

    def _set_allowance(self, sizes: np.ndarray) -> None:
        """The error that the tolerance allows, and the one that rounding leaves, at each time."""
        before, after = np.maximum.accumulate(sizes), np.maximum.accumulate(sizes[::-1])[::-1]
        swing = np.minimum(before, after)
        self._allowed = self._problem.tolerance.allowed(np.fmax(sizes, _SWING * swing))
        self._noise = LONG_SUM * before
        self._noise[:, 1::2] += self._ringing * self._noise[:, ::2]

    def _agrees(self, other: ModalFlow, grams: np.ndarray) -> np.ndarray:
        share, own, times = self._problem.share, self._flow.weights, self._times
        with np.errstate(all="ignore"):
            gap = other.weights[:, np.searchsorted(other.times, times)]
            gap[..., : own.shape[-1]] -= own
            # A step may end here, and a rough error in the displacement then becomes a fast one.
            larger = other if gap.shape[-1] > own.shape[-1] else self._flow
            parts = self._by_field(gap), self._by_field(np.array([gap[0], larger.released(gap[0])]))
            errors = np.sqrt(np.max([np.abs(np.vecdot(p @ grams, p)) for p in parts], axis=0)).T
            at_start = errors[times <= WINDOW * times[-1]].max(axis=0)
            most = (share + _MOST_INHERITED * (1 - share)) * self._allowed
            allowed = np.clip(_INHERITED * at_start, share * self._allowed, most)
            return ((errors <= allowed + self._noise) & np.isfinite(allowed)).all(axis=1)

    def _growth(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            size = np.linalg.norm(self._flow.weights[0], axis=1)
            # A steady force moves a free body by the square of the time.
            shifts = np.maximum(self._times / self.basis.inverse.shift, 1)
            given = size[shifts <= 2].max() * shifts**2
            return size / given if given.all() else np.zeros(len(size))

    def _grow(self, wanted: np.ndarray) -> None:
        """Extends the rows of the frontier that weigh most in the solution."""
        basis = self.basis
        with np.errstate(all="ignore"):
            gains = np.sqrt(np.diagonal(self._grams, 0, 1, 2)[:, basis.frontier].max(axis=1))
            scales = (gains / (self._allowed + self._noise)).reshape(len(wanted), -1, 2).max(axis=1)
            rows = self._flow.weights[..., basis.frontier] * scales.T[..., np.newaxis]
            rows = np.where(np.abs(rows) < HOPELESS, rows, HOPELESS)[:, wanted]
        rows = rows.reshape(-1, len(basis.frontier))
        rotation = self._principal(rows)
        self._start[:, basis.frontier] = self._start[:, basis.frontier] @ rotation.T
        count = math.ceil((1 / _SMALLER - 1) * max(len(basis.inner), LEAST_TERMS))
        self._extend(np.abs(rows @ rotation.T).max(axis=0), count)

    def _extend(self, weights: np.ndarray, count: int) -> None:
        basis = self.basis
        pending = dict(zip(basis.frontier, weights.tolist(), strict=True))
        for _ in range(count):
            if not pending or basis.room < _SPARE_ROWS:
                return
            row = max(pending, key=pending.__getitem__)
            pending |= dict.fromkeys(basis.extend(row), _DECLINE * pending.pop(row))
