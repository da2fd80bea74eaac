"""The shifted summation: grows a Krylov basis until the projected solution is accurate."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from fe_resum.errors import StepFailure
from fe_resum.methods.shifted.forcing import Load
from fe_resum.methods.shifted.krylov import KrylovBasis
from fe_resum.methods.shifted.projected import ProjectedFlow
from fe_resum.numerics.chebyshev import ChebyshevGrid
from fe_resum.numerics.norm import Tolerance
from fe_resum.numerics.rounding import LONG_SUM, collapsed_step

# A step is first made accurate from this fraction of its length on.
WINDOW = 1 / 16
_LEAST_TERMS = 10
_PLAIN, _PLAIN_DEGREE = 1e-2, 8
_GRID = ChebyshevGrid(2 * _PLAIN_DEGREE + 1)


@dataclass(frozen=True)
class LinearProblem:
    """One step's initial value problem, in the time since its start.

    Attributes:
        state: The initial state.
        fixed: Its entries that boundary data set.
        loads: Chebyshev coefficients of each load's weight, on the times from 0 to `length`.
    """

    state: np.ndarray
    fixed: np.ndarray
    loads: dict[Load, np.ndarray]
    length: float
    tolerance: Tolerance

    def fits(self, basis: KrylovBasis) -> bool:
        """Whether a basis has room for the state and the loads."""
        return basis.room > 2 * len(self.loads.keys() - basis.lifts.keys())


class Piece:
    """A problem's solution on one basis. Making it is collective.

    Args:
        problem: Must fit the basis.
        basis: Is extended until the error is within tolerance from `earliest` to `horizon`, or
            until it is full.
        earliest: See `basis`.
        horizon: The last time wanted.

    Attributes:
        first, last: The error is within tolerance between these times; both 0 if nowhere.
    """

    def __init__(
        self, problem: LinearProblem, basis: KrylovBasis, earliest: float, horizon: float
    ) -> None:
        self.basis, self._problem = basis, problem
        terms = max(map(len, problem.loads.values()), default=1)
        self._loads = np.zeros((len(basis.vectors), terms))
        start = problem.state.copy()
        for load, coefficients in problem.loads.items():
            row = basis.lift(load)
            self._loads[row, : len(coefficients)] = coefficients
            start -= chebyshev.chebval(-1, coefficients) * basis.vectors[row]
        start[problem.fixed] = 0
        self._start = basis.coordinates(start)
        # An instability far below the tolerance shows in no estimate until the basis holds it.
        last = basis.frontier[-1] if basis.frontier else None
        while last is not None and basis.room and len(basis.inner) < _LEAST_TERMS:
            last = basis.extend(last)
        while True:
            excess = self._solve(horizon)
            wanted = self._flow.times >= self._flow.times[self._flow.times <= earliest][-1]
            if (_worst(excess[wanted]) <= 1).all() or not basis.room:
                break
            self._extend(self._principal(excess[wanted]))
        self._find_window(excess, earliest / horizon)
        if 0 < self.last < horizon / 4:  # the times were too far apart there
            self._find_window(self._solve(2 * self.last), earliest / horizon)

    def __call__(self, time: float, derivative: int = 0) -> np.ndarray:
        """The state or one of its time derivatives."""
        basis, weights = self.basis, self._flow(time, derivative)
        state = weights @ basis.vectors[: len(weights)]
        if len(basis.resolvent.algebraic):
            earlier = weights - basis.resolvent.shift * self._flow(time, derivative + 1)
            state[basis.resolvent.algebraic] += earlier @ basis.algebraic_images[: len(weights)]
        return state

    def plain_until(self, begin: float, end: float) -> float:
        """The last time up to `end` to which the solution is near a polynomial of low degree."""
        allowed = self._problem.tolerance.allowed
        end = min(end, 8 * begin or end)  # so that the onset of a steady state is seen in time
        for _ in range(60):
            samples = np.array([self._flow(begin + (end - begin) * s) for s in _GRID.fractions])
            rows = _GRID.to_coefficients @ samples
            sizes = np.sqrt(np.abs(np.vecdot(rows @ self._grams, rows)))
            noticed = _PLAIN * sizes[:, 1:].max(axis=1) + allowed(sizes[:, 0])
            # Sizes from a Gram matrix have only half of the digits.
            noise = 1e-7 * np.sqrt(np.diagonal(self._grams, 0, 1, 2) @ rows[0] ** 2)
            if (sizes[:, _PLAIN_DEGREE:].max(axis=1) <= noticed + noise).all():
                break
            end = begin + (end - begin) / 2
        return end

    def _solve(self, horizon: float) -> np.ndarray:
        """Solves the projection; returns its errors over the allowed one."""
        basis, problem = self.basis, self._problem
        self._flow = flow = ProjectedFlow(basis, self._start, self._loads, problem.length, horizon)
        self._grams = grams = basis.grams()
        orthonormal = basis.inner + basis.frontier
        if not basis.frontier:
            return flow.errors
        # The error may turn into any direction, so each field allows for the worst.
        gains = np.linalg.eigvalsh(grams[:, orthonormal][:, :, orthonormal])[:, -1]
        with np.errstate(all="ignore"):
            sizes = np.sqrt(np.abs(np.vecdot(flow.weights @ grams, flow.weights))).T
            allowed = (problem.tolerance.allowed(sizes) / np.sqrt(np.abs(gains))).min(axis=1)
            driven = np.abs(basis.images @ self._loads).sum(axis=1).max()
            size = np.linalg.norm(flow.weights[:, orthonormal], axis=1)
            noise = LONG_SUM * np.maximum(size, max(driven, size[0]))
            excess = flow.errors / np.maximum(allowed, noise)[:, np.newaxis, np.newaxis]
            excess[~np.isfinite(sizes).all(axis=1)] = np.nan
            return np.where(np.abs(excess) < 1e20, excess, 1e20)

    def _principal(self, excess: np.ndarray) -> np.ndarray:
        """Turns the frontier so that few rows carry the error; returns each one's part."""
        rows = excess.reshape(-1, excess.shape[-1])
        if len(self.basis.frontier) > 1:
            rotation = np.linalg.svd(np.vstack([rows.real, rows.imag]), full_matrices=False)[2]
            rotation = self._problem.tolerance.norm.gathered(rotation)[0]
            self.basis.rotate_frontier(rotation)
            self._start[self.basis.frontier] = rotation @ self._start[self.basis.frontier]
            rows = rows @ rotation.T
        return np.abs(rows).max(axis=0)

    def _extend(self, excess: np.ndarray) -> None:
        """Adds terms where the error comes from, a few fewer than are likely to be needed."""
        basis = self.basis
        pending = dict(zip(basis.frontier, excess.tolist(), strict=True))
        enough = max(excess.max(initial=0.0) * 1e-4, 0.9 / math.sqrt(len(pending) or 1))
        for _ in range(min(basis.room, 8 + len(pending))):
            row = max(pending, key=pending.__getitem__, default=None)
            if row is None or pending[row] < enough:
                return
            left = pending.pop(row) / 4
            if (following := basis.extend(row)) is not None:
                pending[following] = left

    def _find_window(self, excess: np.ndarray, fraction: float) -> None:
        times = self._flow.times
        good = (_worst(excess) <= 1) & np.isfinite(self._flow.weights).all(axis=1)
        self.first = self.last = 0.0
        first = None
        for time, is_good in zip(times.tolist(), good, strict=True):
            first = (time if first is None else first) if is_good else None
            if first is not None and first <= fraction * time * (1 + 1e-12):
                self.first, self.last = first, time


def _worst(excess: np.ndarray) -> np.ndarray:
    """At each time, the error if every frontier row lies in its worst mode."""
    return np.linalg.norm(np.abs(excess).max(axis=1), axis=1)


class ShiftedSolution:
    """A step's `Solution`.

    The first instants after rough data hold modes that are gone by the step's end, and that
    need a smaller shift. They are computed only if they are asked for.

    Args:
        start: The time at which the step starts.
        problem: The step's problem.
        piece: Its solution at the later times.
        new_basis: Gives an empty basis whose shift suits a horizon.
    """

    def __init__(
        self,
        start: float,
        problem: LinearProblem,
        piece: Piece,
        new_basis: Callable[[LinearProblem, float], KrylovBasis],
    ) -> None:
        self._problem, self._pieces, self._new_basis = problem, [piece], new_basis
        self.start = start

    def __call__(self, time: float, derivative: int = 0) -> np.ndarray:
        s = time - self.start
        if s <= 0 and not derivative:
            return self._problem.state.copy()
        s = min(max(s, 0.0), self._pieces[0].last)
        while True:
            for piece in self._pieces:
                if piece.first <= s <= piece.last:
                    return piece(s, derivative)
            self._pieces.append(self._earlier_piece(s))

    def plain_until(self, begin: float, end: float) -> float:
        """The last time up to `end` to which a few probes from `begin` on see all that happens."""
        plain = self._pieces[0].plain_until(begin - self.start, end - self.start)
        if plain >= end - self.start:
            return end
        return min(max(self.start + plain, begin + collapsed_step(begin)), end)

    def _earlier_piece(self, time: float) -> Piece:
        problem = self._problem
        nearest = min((p for p in self._pieces if p.first > time), key=lambda piece: piece.first)
        if nearest.basis.room and problem.fits(nearest.basis):
            piece = Piece(problem, nearest.basis, time, nearest.first)
            if piece.first <= time <= piece.last and piece.last:
                return piece
        # Going down by stages at time 0, where only derivatives are asked for.
        reached = time or nearest.first / 64
        for horizon in (min(4 * reached, nearest.first), reached):
            piece = Piece(problem, self._new_basis(problem, horizon), WINDOW * horizon, horizon)
            if piece.last >= reached:
                return piece
        raise StepFailure(
            f"The solution {time:.3g} after the start of this step cannot be resolved. Set "
            "max_step to about that."
        )
