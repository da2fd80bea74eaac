"""Factorises one matrix after another on the same pattern."""

from time import perf_counter

from mpi4py import MPI

import numpy as np
import scipy.sparse

from fe_resum.linalg.matrix import Matrix
from fe_resum.linalg.solver import LinearSolver, SolverSettings


class RefillableSolver:
    """Solves with a matrix whose values change. All methods are collective."""

    def __init__(
        self,
        pattern: scipy.sparse.csr_array,
        comm: MPI.Comm,
        settings: SolverSettings,
        name: str = "",
    ) -> None:
        self._pattern, self._comm, self._settings, self._name = pattern, comm, settings, name

    def factorise(self, values: np.ndarray) -> None:
        """Takes values in the order of the pattern's data. May raise `UnsolvableMatrix`."""
        started, pattern = perf_counter(), self._pattern
        arrays = values, pattern.indices, pattern.indptr
        rows = scipy.sparse.csr_array(arrays, pattern.shape, copy=True)
        try:
            matrix = Matrix(rows, pattern.shape[0], self._comm)
            self._solver = LinearSolver(matrix, "laplace", self._settings, self._name)
        finally:
            self._settings.stats.factorization_time += perf_counter() - started
        self.solve_work = 5e3 + 5.0 * max(self._comm.allgather(pattern.nnz))
        self.factorisation_work = 30 * self.solve_work

    def solve(self, right_side: np.ndarray) -> np.ndarray:
        """The solution, in an array that the next solve overwrites; NaN if the data are."""
        return self._solver.solve(right_side)
