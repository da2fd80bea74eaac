"""Whether a method really solves with its matrix: singular matrices often factorise."""

import numpy as np
from petsc4py import PETSc

from fe_resum.errors import StepFailure
from fe_resum.linalg.candidates import Method
from fe_resum.linalg.gathered import GatheredSolver
from fe_resum.linalg.ldu.solver import DirectSolver
from fe_resum.linalg.matrix import Matrix
from fe_resum.parallel import greatest, on_any_rank

_FORWARD_ERROR, _BACKWARD_ERROR = 1e-5, 1e-11
# A singular block returns its entries with errors of their own size, an ill-conditioned one not.
_SINGULAR_ERROR = 1e-3
# One round finds the units of fields that are coupled; a second mends what cancellation hid.
_FITTING_ROUNDS = 2
# One response passes through zero somewhere, but hardly three in the same place.
_RESPONSES = 3


def solves_to_rounding(method: Method, matrix: Matrix) -> bool:
    """Whether a known solution comes back, with a residual near rounding error. Collective."""
    comm = matrix.comm
    right_side = np.random.default_rng(comm.rank).uniform(1, 2, matrix.petsc.getLocalSize()[0])
    try:
        # The known solution is itself solved for, so its fields have their natural units.
        known = method.solve(right_side).copy()
        right_side = (matrix @ known).copy()
        solution = method.solve(right_side)
    except (PETSc.Error, StepFailure):
        return False
    with np.errstate(invalid="ignore", over="ignore"):
        size = greatest(comm, np.abs(known))
        good = np.abs(solution - known).max(initial=0.0) < _FORWARD_ERROR * size
        if may_have_small_pivots(method):  # they show in the residual
            allowed = _BACKWARD_ERROR * (matrix.absolute() @ np.abs(known) + np.abs(right_side))
            good &= (np.abs(matrix @ solution - right_side) <= allowed).all()
        doubtful = not (np.abs(solution - known) <= _FORWARD_ERROR * np.abs(known)).all()
    if on_any_rank(comm, not good):
        return False
    # A field in small units may be singular, and yet err by nothing beside the others.
    return not on_any_rank(comm, doubtful) or KnownSolution(len(known), comm.rank).comes_back(
        method, matrix, _SINGULAR_ERROR
    )


def may_have_small_pivots(method: Method) -> bool:
    """Whether it is a factorisation that takes the diagonal as it comes."""
    return isinstance(method, DirectSolver) or (
        isinstance(method, GatheredSolver) and not method.pivots
    )


class KnownSolution:
    """A test by one product and one solve: every entry of a positive vector must come back.

    To pass with any positive vector shows that corrections with this method contract, which is
    true in all units if it is in one. A good method fails only if rounding in large entries swamps
    small ones. The vector is then fitted to the matrix, and serves for the next matrices too.
    """

    def __init__(self, size: int, rank: int) -> None:
        self._random = np.random.default_rng(rank)
        self._known = self._plain = self._random.uniform(1, 2, size)

    def comes_back(self, method: Method, matrix: Matrix, tolerance: float) -> bool:
        """Whether the method solves to this relative error. Collective."""
        try:
            with np.errstate(all="ignore"):
                error = _error(method, matrix, self._known)
                known = self._plain
                for _ in range(_FITTING_ROUNDS):
                    if not tolerance < error < np.inf:
                        break
                    known = self._fitted(method, matrix, known)
                    error = _error(method, matrix, known)
                    if error <= tolerance:
                        self._known = known
        except (PETSc.Error, StepFailure):
            return False
        return error <= tolerance

    def _fitted(self, method: Method, matrix: Matrix, known: np.ndarray) -> np.ndarray:
        """Raises each entry to about `|inverse| |matrix| known`, as its rounding error is."""
        sizes = known
        for _ in range(_RESPONSES):
            columns, rows = self._random.choice([-1.0, 1.0], (2, len(known)))
            response = method.solve(rows * (matrix @ (columns * known)))
            sizes = np.maximum(sizes, np.abs(response))
        return sizes * self._plain


def _error(method: Method, matrix: Matrix, known: np.ndarray) -> float:
    """The greatest relative error of an entry; infinite if the method broke down. Collective."""
    error = greatest(matrix.comm, np.abs(method.solve(matrix @ known) / known - 1))
    return np.inf if np.isnan(error) else error
