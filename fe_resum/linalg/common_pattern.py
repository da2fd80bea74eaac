"""One sparsity pattern for several matrices, so that each is only an array of values."""

from collections.abc import Iterable

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc


def positions_in(
    pattern: scipy.sparse.csr_array, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Where some entries are among a pattern's values; -1 for those that it lacks."""
    if not len(rows):
        return np.empty(0, int)
    numbers = np.arange(1, pattern.nnz + 1, dtype=pattern.indptr.dtype)
    numbered = scipy.sparse.csr_array((numbers, pattern.indices, pattern.indptr), pattern.shape)
    return numbered[rows, columns] - 1


class CommonPattern:
    """The union of some square matrices' patterns and the diagonal. Making it is collective.

    Args:
        parts: This rank's rows of each, with global column numbers. Stored zeros count.
        comm: The ranks.

    Attributes:
        rows: This rank's rows of the pattern.
        diagonal: Where each row's diagonal entry is among the values.
        random_signs: One for each row; always the same.
    """

    def __init__(self, parts: Iterable[scipy.sparse.csr_array], comm: MPI.Comm) -> None:
        parts = list(parts)
        height, width = parts[0].shape
        first = sum(comm.allgather(height)[: comm.rank])
        rows = scipy.sparse.eye_array(height, width, k=first, format="csr", dtype=bool)
        for part in parts:
            marks = np.ones(part.nnz, bool), part.indices, part.indptr
            rows = rows + scipy.sparse.csr_array(marks, part.shape)
        rows.sort_indices()
        self.rows = rows
        self.diagonal = np.flatnonzero(rows.indices == first + self._row_numbers(rows))
        self.random_signs = np.random.default_rng(comm.rank).choice([-1.0, 1.0], height)

        columns = rows.indices - first
        foreign = (columns < 0) | (columns >= height)
        ghosts, places = np.unique(rows.indices[foreign], return_inverse=True)
        columns[foreign] = height + places
        shape = height, height + len(ghosts)
        self._local = scipy.sparse.csr_array((np.zeros(rows.nnz), columns, rows.indptr), shape)
        self._shared = None
        if comm.size > 1:
            self._shared = PETSc.Vec().createGhost(
                ghosts.astype(PETSc.IntType), (height, width), comm=comm
            )

    def positions(self, part: scipy.sparse.csr_array) -> np.ndarray | slice | None:
        """Where a matrix's stored entries are among the values; None if any is not."""
        if all(map(np.array_equal, *((m.indptr, m.indices) for m in (self.rows, part)))):
            return slice(None)
        positions = positions_in(self.rows, self._row_numbers(part), part.indices)
        return positions if positions.min(initial=0) >= 0 else None

    def product(self, values: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """A matrix on the pattern times a vector. Collective."""
        self._local.data = values
        return self._local @ self._with_ghosts(vector)

    def entries_among(self, marked: np.ndarray) -> np.ndarray:
        """Marks the entries whose row and column are both marked. Collective."""
        in_columns = self._with_ghosts(marked.astype(float))[self._local.indices] > 0
        return in_columns & np.repeat(marked, np.diff(self.rows.indptr))

    def _with_ghosts(self, vector: np.ndarray) -> np.ndarray:
        if self._shared is None:
            return vector
        self._shared.array[:] = vector
        self._shared.ghostUpdate()
        with self._shared.localForm() as local:
            return local.array.copy()

    @staticmethod
    def _row_numbers(rows: scipy.sparse.csr_array) -> np.ndarray:
        return np.repeat(np.arange(rows.shape[0], dtype=rows.indices.dtype), np.diff(rows.indptr))
