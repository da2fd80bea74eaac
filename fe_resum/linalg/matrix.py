"""PETSc matrices that are applied to NumPy arrays."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

_PRODUCT_WORK = 1.2  # nanoseconds for each entry


class Matrix:
    """A distributed matrix without stored zeros. Arrays hold a rank's owned entries.

    Args:
        rows: This rank's rows, with global column numbers.
        columns: How many columns this rank owns.
        comm: The ranks.
    """

    def __init__(self, rows: scipy.sparse.csr_array, columns: int, comm: MPI.Comm) -> None:
        rows.eliminate_zeros()
        rows.sort_indices()
        self.comm, self._entries = comm, rows.nnz
        sizes = (rows.shape[0], None), (columns, rows.shape[1])
        indices = (a.astype(PETSc.IntType, copy=False) for a in (rows.indptr, rows.indices))
        self.petsc = PETSc.Mat().createAIJ(sizes, csr=(*indices, rows.data), comm=comm)
        self._input, self._output = self.petsc.createVecs()

    @property
    def product_work(self) -> float:
        """Estimated nanoseconds for a product on this rank."""
        return _PRODUCT_WORK * self._entries

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        """The product, in an array that the next product overwrites. Collective."""
        self._input.placeArray(vector)
        self.petsc.mult(self._input, self._output)
        self._input.resetArray()
        return self._output.array

    def transposed_product(self, vector: np.ndarray) -> np.ndarray:
        """The transpose's product, in a new array. Collective."""
        self._output.array[:] = vector
        self.petsc.multTranspose(self._output, self._input)
        return self._input.array.copy()

    def rows(self) -> scipy.sparse.csr_array:
        """A copy of this rank's rows."""
        return rows_of(self.petsc)

    def absolute(self) -> "Matrix":
        """The matrix of absolute values. Collective."""
        return Matrix(abs(self.rows()), self.petsc.getLocalSize()[1], self.comm)

    def with_identity_at(self, fixed: np.ndarray) -> "Matrix":
        """The matrix with the marked rows and columns replaced by the identity's. Collective."""
        scaled = self.petsc.copy()
        self._output.array[:] = ~fixed
        scaled.diagonalScale(self._output, self._output)
        rows = rows_of(scaled)
        scaled.destroy()
        first = self.petsc.getOwnershipRange()[0]
        local = np.flatnonzero(fixed).astype(rows.indices.dtype)
        ones = scipy.sparse.csr_array((np.ones(len(local)), (local, local + first)), rows.shape)
        return Matrix(rows + ones, len(fixed), self.comm)


class RefillableMatrix(Matrix):
    """A square matrix whose values are replaced, and which therefore does store zeros."""

    def __init__(self, rows: scipy.sparse.csr_array, comm: MPI.Comm) -> None:
        ones = scipy.sparse.csr_array((np.ones(rows.nnz), rows.indices, rows.indptr), rows.shape)
        super().__init__(ones, rows.shape[0], comm)
        self._pattern = [a.astype(PETSc.IntType, copy=False) for a in (rows.indptr, rows.indices)]
        # Several times faster than row by row, but only recent versions of petsc4py have it.
        self._by_coordinates = hasattr(self.petsc, "setValuesCOO")
        if self._by_coordinates:
            owned = np.arange(*self.petsc.getOwnershipRange(), dtype=PETSc.IntType)
            # PETSc may overwrite the arrays that it is given.
            self.petsc.setPreallocationCOO(
                np.repeat(owned, np.diff(rows.indptr)), self._pattern[1].copy()
            )

    def refill(self, values: np.ndarray) -> None:
        """Takes values in the order of the rows' data. Collective."""
        if self._by_coordinates:
            self.petsc.setValuesCOO(values, PETSc.InsertMode.INSERT_VALUES)
        else:
            self.petsc.setValuesCSR(*self._pattern, values)
            self.petsc.assemble()


def summed(parts: Sequence[scipy.sparse.csr_array], comm: MPI.Comm) -> Matrix:
    """The square matrix whose rows are the sum of the parts."""
    return Matrix(sum(parts[1:], parts[0]), parts[0].shape[0], comm)


def rows_of(matrix: PETSc.Mat) -> scipy.sparse.csr_array:
    """A copy of this rank's rows, with global column numbers."""
    starts, columns, values = matrix.getValuesCSR()
    rows = scipy.sparse.csr_array((values, columns, starts), (len(starts) - 1, matrix.getSize()[1]))
    rows.eliminate_zeros()
    return rows
