"""A factorisation for any regular matrix, which needs none of PETSc's optional packages."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import SuperLU, splu

from fe_resum.errors import Error
from fe_resum.linalg import work as costs
from fe_resum.linalg.ldu.ordering import USUAL_PATIENCE, elimination_order, with_multipliers_delayed
from fe_resum.linalg.structure import Structure
from fe_resum.parallel import on_any_rank, raised_together

_ON_THE_DIAGONAL = {
    "permc_spec": "NATURAL",
    "diag_pivot_thresh": 0.0,
    "options": {"SymmetricMode": True},
}
# Each round halves the logarithm of an imbalance, so these level any that doubles can hold.
_SCALING_ROUNDS = 10


class Singular(Exception):
    """The matrix has no factors. Raised on every rank."""


class GatheredSolver:
    """SciPy's SuperLU on the first rank. Collective; it has to be tested, like any factor.

    Args:
        structure: The matrix.
        pivots: Whether to exchange rows. That takes an order with much more fill.
    """

    is_iterative = False

    def __init__(self, structure: Structure, pivots: bool) -> None:
        if structure.has_empty_line():  # the usual cause, found without gathering
            raise Singular
        self.pivots = pivots
        self._comm = comm = structure.comm
        self._heights = comm.allgather(structure.rows.shape[0])
        self._solution = np.zeros(structure.rows.shape[0])
        self._factor: _ScaledFactor | None = None
        parts = comm.gather(structure.rows)
        with raised_together(comm):
            if parts is not None:
                self._factor = _factorised(scipy.sparse.vstack(parts, format="csr"), pivots)
        if not on_any_rank(comm, self._factor is not None):
            raise Singular
        self._work: costs.Work = comm.bcast(self._factor and self._factor.work)

    def work(self) -> costs.Work:
        """What the factorisation and its solves cost."""
        return self._work

    def solve(self, right_side: np.ndarray) -> np.ndarray:
        """The solution, in an array that the next solve overwrites."""
        whole = np.empty(sum(self._heights) if self._factor else 0)
        self._comm.Gatherv(np.ascontiguousarray(right_side, float), (whole, self._heights))
        if self._factor:
            whole = self._factor.solve(whole)
        self._comm.Scatterv((whole, self._heights), self._solution)
        return self._solution


class _ScaledFactor:
    """Pivots are chosen by size, so the rows and columns are first brought to like units."""

    def __init__(self, matrix: scipy.sparse.csr_array, pivots: bool) -> None:
        order = np.arange(matrix.shape[0]) if pivots else _diagonal_order(matrix)
        ordered = matrix[order][:, order].tocoo()
        self._order, (self._rows, self._columns) = order, _level(ordered)
        self._lu: SuperLU = splu(ordered.tocsc(), **({} if pivots else _ON_THE_DIAGONAL))
        self.work = costs.of_package(len(order), matrix.nnz, self._lu.nnz, False, ranks=1)

    def solve(self, right_side: np.ndarray) -> np.ndarray:
        solution = np.empty(len(right_side))
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = self._lu.solve(self._rows * right_side[self._order])
            solution[self._order] = self._columns * scaled
        return solution


def _diagonal_order(matrix: scipy.sparse.csr_array) -> np.ndarray:
    pattern = (matrix != 0).astype(float)
    pattern = pattern + pattern.T
    order, multipliers = elimination_order(pattern), matrix.diagonal() == 0
    return with_multipliers_delayed(order, pattern, multipliers, USUAL_PATIENCE)


def _factorised(matrix: scipy.sparse.csr_array, pivots: bool) -> _ScaledFactor | None:
    """None if the matrix is singular."""
    matrix.eliminate_zeros()
    # SuperLU may write out of bounds if the pattern alone leaves a column without a pivot.
    if structural_rank(matrix) < matrix.shape[0]:
        return None
    try:
        return _ScaledFactor(matrix, pivots)
    except (RuntimeError, MemoryError) as error:
        if "singular" in str(error):
            return None
        raise Error(
            f"A matrix of {matrix.shape[0]:,} unknowns has to be factorised on one rank, and that "
            f"failed ({error!r}). Give that rank more memory, or use a PETSc with MUMPS."
        ) from error


def _level(matrix: scipy.sparse.coo_array) -> np.ndarray:
    """Scales in place until each row and column peaks near 1 (Ruiz 2001); returns both scales."""
    scales = np.ones((2, matrix.shape[0]))
    for _ in range(_SCALING_ROUNDS):
        peaks, sizes = np.zeros_like(scales), np.abs(matrix.data)
        for peak, lines in zip(peaks, matrix.coords, strict=True):
            np.maximum.at(peak, lines, sizes)
        factors = np.exp2(-np.round(np.log2(peaks) / 2))  # powers of two add no rounding
        matrix.data *= factors[0, matrix.row]
        matrix.data *= factors[1, matrix.col]
        scales *= factors
    return scales
