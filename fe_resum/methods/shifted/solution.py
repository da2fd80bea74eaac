"""A step's solution at any of its times."""

import numpy as np

from fe_resum.errors import StepFailure
from fe_resum.methods.shifted.arnoldi import ArnoldiBasis, ArnoldiPiece
from fe_resum.methods.shifted.balance import Balance
from fe_resum.methods.shifted.galerkin import GalerkinBasis
from fe_resum.methods.shifted.piece import WINDOW, Piece
from fe_resum.methods.shifted.problem import LinearProblem
from fe_resum.methods.shifted.resolvent import inverse_for
from fe_resum.methods.shifted.vibration import VibrationPiece
from fe_resum.numerics.rounding import collapsed_step

type Basis = ArnoldiBasis | GalerkinBasis

# A new piece for an early time reaches this many times as far, for the times that will follow.
_REACH = 4
# At time 0, where only derivatives are asked for, each new piece is this much earlier.
_STAGE = 64


def empty_basis(balance: Balance, problem: LinearProblem, horizon: float) -> Basis:
    """The kind of basis that suits the form. Collective."""
    if balance.inverse.pencil.vibrates:
        return GalerkinBasis(balance, problem, horizon)
    return ArnoldiBasis(balance, problem)


def piece_on(basis: Basis, problem: LinearProblem, earliest: float, horizon: float) -> Piece:
    """The solution between two times, or as far as the basis reaches. Collective."""
    if isinstance(basis, GalerkinBasis):
        return VibrationPiece(problem, basis, earliest, horizon)
    return ArnoldiPiece(problem, basis, earliest, horizon)


class ShiftedSolution:
    """A step's `Solution`.

    The first instants after rough data hold modes that are gone by the step's end, and that
    need a smaller shift. They are computed only if they are asked for.

    Args:
        start: The time at which the step starts.
        problem: The step's problem.
        piece: Its solution at the later times.
    """

    def __init__(self, start: float, problem: LinearProblem, piece: Piece) -> None:
        self.start, self._problem, self._pieces = start, problem, [piece]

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
        basis = nearest.basis
        assert isinstance(basis, ArnoldiBasis | GalerkinBasis)
        if basis.serves(problem):
            piece = piece_on(basis, problem, time, nearest.first)
            if piece.first <= time <= piece.last and piece.last:
                return piece
        reached = time or nearest.first / _STAGE
        for horizon in (min(_REACH * reached, nearest.first), reached):
            fresh = empty_basis(Balance(inverse_for(basis.pencil, horizon)), problem, horizon)
            piece = piece_on(fresh, problem, WINDOW * horizon, horizon)
            if piece.last >= reached:
                return piece
        raise StepFailure(
            f"The solution {time:.3g} after the start of this step cannot be resolved. Set "
            "max_step to about that."
        )
