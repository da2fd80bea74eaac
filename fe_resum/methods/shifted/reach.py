"""Chooses the shift and the basis with which a problem is solved as far as possible."""

import math

from fe_resum.errors import StepFailure
from fe_resum.methods.shifted.balance import Balance
from fe_resum.methods.shifted.galerkin import GalerkinBasis, suits_galerkin
from fe_resum.methods.shifted.krylov import IndefiniteProduct, KrylovBasis
from fe_resum.methods.shifted.pencil import LinearPencil
from fe_resum.methods.shifted.pieces.arnoldi import ArnoldiBasis, ArnoldiPiece
from fe_resum.methods.shifted.pieces.piece import WINDOW, Piece
from fe_resum.methods.shifted.pieces.vibration import VibrationPiece
from fe_resum.methods.shifted.problem import LinearProblem
from fe_resum.methods.shifted.resolvent import STEP_IN_SHIFTS, inverse_for
from fe_resum.numerics.rounding import LONG_SUM, collapsed_step

# A piece may be this many times as long as the last one that was cut short.
GROWTH = 2
# About what a factorisation costs. One is made once an unsuitable shift has cost as much.
_FACTORISATION_IN_SOLVES = 60
# A shift suits steps from and to these multiples of the best one.
_SUITABLE = (1 / 3, 8)
# Fewer shifts than the least are not worth a step. Over more than the most, slow modes lose digits.
_LEAST_SHIFTS, _MOST_SHIFTS = 4, 1e4
# Where the basis limits the step, as with waves, a shift this much shorter does better.
_SHORTER_FOR_WAVES = 3
# After a basis has failed, the shift is this much shorter than suits the next horizon.
_SHORTER_AFTER_FAILURE = 4


def piece_on(basis: KrylovBasis, problem: LinearProblem, earliest: float, horizon: float) -> Piece:
    """The solution between two times, or as far as the basis reaches. Collective."""
    if isinstance(basis, GalerkinBasis):
        return VibrationPiece(problem, basis, earliest, horizon)
    assert isinstance(basis, ArnoldiBasis)
    return ArnoldiPiece(problem, basis, earliest, horizon)


class Reach:
    """Pieces share a factorisation and a basis while these serve. All methods are collective.

    Attributes:
        balance: Holds the present factorisation, once there is one.
    """

    def __init__(self) -> None:
        self.balance: Balance | None = None
        self._basis: KrylovBasis | None = None
        self._ideal, self._wasted_solves = math.inf, 0

    def __call__(
        self, pencil: LinearPencil, problem: LinearProblem, horizon: float, usual: float
    ) -> Piece:
        """The solution as far towards the horizon as one basis reaches.

        Args:
            pencil: The form's matrices.
            problem: To be solved.
            horizon: The last time wanted.
            usual: The length of step that a first shift should suit.
        """
        try:
            try:
                return self._piece(pencil, problem, horizon, usual)
            except IndefiniteProduct:
                pencil.by_energy, self._basis = False, None
                return self._piece(pencil, problem, horizon, usual)
        except BaseException as error:
            self._basis = None
            if not isinstance(error, FloatingPointError):
                raise
            raise StepFailure(
                f"The solution is not finite just after t = {problem.start:.9g}. Look for NaN or "
                "overflow in the data, and check the signs in the equation.",
                problem.start,
            ) from None

    def _piece(
        self, pencil: LinearPencil, problem: LinearProblem, wanted: float, usual: float
    ) -> Piece:
        balance, horizon, stats = self.balance, wanted, pencil.settings.stats
        if (
            balance is None
            or balance.inverse.pencil is not pencil
            or horizon > _MOST_SHIFTS * balance.inverse.shift
        ):
            balance = self._refactorise(pencil, usual)
        elif self._wasted_solves > _FACTORISATION_IN_SOLVES and not self._suits(balance):
            balance = self._refactorise(pencil, self._ideal)
        solves = stats.solves
        while True:
            basis, shift = self._basis, balance.inverse.shift
            reused = basis is not None and basis.serves(problem)
            if basis is None or not reused:
                self._basis = basis = _empty_basis(balance, problem, horizon)
            piece = piece_on(basis, problem, WINDOW * horizon, horizon)
            if piece.last == horizon:
                break
            self._basis = None
            if piece.last >= (horizon / GROWTH if reused else _LEAST_SHIFTS * shift):
                break
            if not reused:
                horizon = min(horizon, GROWTH * max(piece.last, shift))
                if horizon < max(collapsed_step(problem.start), LONG_SUM * wanted):
                    raise StepFailure(
                        f"The step collapsed at t = {problem.start:.12g}. Check the signs in the "
                        "equation, and raise rtol if it is near the linear solver's accuracy.",
                        problem.start,
                    )
                balance = self._refactorise(pencil, horizon / _SHORTER_AFTER_FAILURE)
                solves = stats.solves
        self._ideal = piece.last / (1 if piece.last == wanted else _SHORTER_FOR_WAVES)
        if not self._suits(balance):
            self._wasted_solves += stats.solves - solves
        return piece

    def _suits(self, balance: Balance) -> bool:
        ratio = self._ideal / (STEP_IN_SHIFTS * balance.inverse.shift)
        return _SUITABLE[0] <= ratio <= _SUITABLE[1]

    def _refactorise(self, pencil: LinearPencil, horizon: float) -> Balance:
        self.balance = self._basis = None
        self._wasted_solves = 0
        self.balance = Balance(inverse_for(pencil, horizon))
        return self.balance


def _empty_basis(balance: Balance, problem: LinearProblem, horizon: float) -> KrylovBasis:
    if suits_galerkin(balance.inverse.pencil, horizon):
        return GalerkinBasis(balance, problem, horizon)
    return ArnoldiBasis(balance, problem)
