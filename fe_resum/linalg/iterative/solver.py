"""An iteration that measures its own speed and error on a known solution."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from fe_resum.linalg import work as costs
from fe_resum.linalg.hints import FieldRows, RowHints
from fe_resum.linalg.iterative.fieldwise import Fieldwise, Part
from fe_resum.linalg.iterative.gmres import Gmres, NotConverged
from fe_resum.linalg.iterative.saddle import Saddle
from fe_resum.linalg.structure import Structure
from fe_resum.numerics.rounding import SOLVE
from fe_resum.parallel import on_any_rank

# An error that is more times the residual means a singular matrix or a useless preconditioner.
_GREATEST_GAIN = 3e3


class IterativeSolver:
    """`factorise` comes first. All methods are collective, and may raise `NotConverged`.

    Args:
        structure: The matrix, with what is known of its rows.
        by_multigrid: See `Fieldwise`.

    Attributes:
        parts: The preconditioner's diagonal blocks.
        iterations: Those of the last solve.
    """

    is_iterative = True

    def __init__(self, structure: Structure, by_multigrid: bool) -> None:
        self._structure, self._by_multigrid, self._comm = structure, by_multigrid, structure.comm
        self._fields = _completed(structure.hints, structure)
        self.parts: list[Part] = []

    def factorise(self, budget: float) -> None:
        """Follows the matrix's values. No solve may cost more nanoseconds than the budget."""
        structure, ranks = self._structure, self._comm.size
        # The old preconditioner makes room. petsc4py frees it only when all ranks ask.
        vars(self).pop("_gmres", None)
        PETSc.garbage_cleanup(self._comm)
        with _as_failure():
            fieldwise = Fieldwise(structure, self._fields, self._by_multigrid, self.parts)
            self.parts = list(fieldwise.parts)
            preconditioner: Fieldwise | Saddle = fieldwise
            if on_any_rank(self._comm, not fieldwise.diagonal.all()):
                preconditioner = Saddle(structure.matrix, fieldwise, structure.inertia)
            PETSc.garbage_cleanup(self._comm)
            rows = [field.rows.ravel() for field in self._fields]
            self._gmres = Gmres(structure.matrix, preconditioner, rows)
            size = structure.rows.shape[1] / ranks
            self._one = preconditioner.work + costs.of_gmres(size, structure.most_entries, ranks)
            self._most_iterations = budget / self._one.solve
            self._test()

    def solve(self, right_side: np.ndarray, accuracy: float = SOLVE) -> np.ndarray:
        """The solution, with about this relative error in each field; NaN if the data are."""
        with _as_failure():
            outcome = self._gmres.solve(right_side, self._residual(accuracy), self._most_iterations)
        self.iterations = outcome.iterations
        return outcome.solution

    def work(self, accuracy: float = SOLVE) -> costs.Work:
        """What the set-up with its test has cost, and what a solve will."""
        return costs.of_tested_iteration(self._one, self._tested, self._residual(accuracy))

    def _residual(self, accuracy: float) -> float:
        return max(accuracy / self._gain, SOLVE)

    def _test(self) -> None:
        """Finds how many times its residual an error can be."""
        gmres, matrix = self._gmres, self._structure.matrix
        known = gmres.units(np.ones(len(self._fields)))
        known *= np.random.default_rng(self._comm.rank).uniform(1, 2, len(known))
        outcome = gmres.solve((matrix @ known).copy(), costs.TEST_RESIDUAL, self._most_iterations)
        sizes = gmres.sizes(known)
        error = (gmres.sizes(outcome.solution - known) / sizes)[sizes > 0].max()
        gain = np.max([error / costs.TEST_RESIDUAL, np.reciprocal(outcome.least_eigenvalue), 1.0])
        if not gain < _GREATEST_GAIN:
            raise NotConverged
        self._gain, self._tested = float(gain), outcome.iterations
        self.iterations = outcome.iterations


@contextmanager
def _as_failure() -> Iterator[None]:
    """A preconditioner that does not suit its matrix may overflow, or be refused by PETSc."""
    try:
        with np.errstate(all="ignore"):
            yield
    except PETSc.Error:
        raise NotConverged from None


def _completed(hints: RowHints, structure: Structure) -> list[FieldRows]:
    """With one more field for any rows that are left."""
    left = np.ones(structure.rows.shape[0], bool)
    for field in hints:
        left[field.rows] = False
    rest = FieldRows(np.flatnonzero(left)[:, np.newaxis])
    return [*hints, rest] if on_any_rank(structure.comm, left.any()) else list(hints)
