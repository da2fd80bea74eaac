"""The matrix of the unknowns that join the ranks, which every rank factorises."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import scipy.sparse

from fe_resum import native
from fe_resum.linalg.ldu.factor import SparseFactor
from fe_resum.linalg.work import Work, of_exchanges, of_factor


class Interface:
    """Sums the ranks' Schur complements and the matrix's own entries. Collective.

    Args:
        corner: The entries among these unknowns, as places in the values, counted from 1.
        touched: The unknowns on which this rank has a complement.
        comm: The ranks.
        analysed: Makes a factor from such a numbered pattern and its values.
    """

    def __init__(
        self,
        corner: scipy.sparse.csr_array,
        touched: np.ndarray,
        comm: MPI.Comm,
        analysed: Callable[[scipy.sparse.csr_array, np.ndarray], SparseFactor],
    ) -> None:
        self._corner, self._comm, self._analysed = corner.tocoo(), comm, analysed
        self._touched = comm.allgather(touched.astype(np.int64))
        self._counts = [len(unknowns) ** 2 for unknowns in self._touched]
        self._kept: np.ndarray | None = None

    def factorise(self, values: np.ndarray, complement: np.ndarray, symmetric: bool) -> None:
        """Takes the values that `corner` points to, and this rank's complement."""
        terms = np.empty(sum(self._counts) + self._corner.nnz)
        self._comm.Allgatherv(complement, (terms[: sum(self._counts)], self._counts))
        terms[sum(self._counts) :] = values[self._corner.data - 1]
        numbered = None
        if self._kept is None:  # a mass matrix's complement is mostly negligible
            numbered = self._keep(np.flatnonzero(terms))
        elif np.count_nonzero(terms[self._kept]) < np.count_nonzero(terms):
            numbered = self._keep(np.arange(len(terms)))
        sums = np.bincount(self._targets, terms[self._kept]).astype(float, copy=False)
        if numbered is not None:
            self._factor = self._analysed(numbered, sums)
        self._factor.factorise(sums, symmetric)

    def freeze(self) -> None:
        """Frees what only another `factorise` would need."""
        self._factor.freeze()
        del self._kept, self._targets, self._corner

    def solve_in_place(self, vector: native.CData) -> None:
        """Replaces a right-hand side by its solution. Not collective."""
        self._factor.forward(vector)
        self._factor.backward(vector)

    def work(self) -> Work:
        """What the interface adds to each rank's cost. Not collective."""
        return of_factor(self._factor.counts) + of_exchanges(sum(self._counts))

    def _keep(self, kept: np.ndarray) -> scipy.sparse.csr_array:
        """Finds the entry that each of these terms is added to. Returns the numbered pattern."""
        size = self._corner.shape[0]
        keys = [(size * unknowns[:, np.newaxis] + unknowns).ravel() for unknowns in self._touched]
        keys.append(size * self._corner.row.astype(np.int64) + self._corner.col)
        wanted = np.concatenate(keys)[kept]
        # Each rank's keys are sorted already, and a stable sort only merges them.
        merged = np.sort(wanted, kind="stable")
        entries = merged[np.diff(merged, prepend=-1) > 0]
        self._kept, self._targets = kept, np.searchsorted(entries, wanted)
        starts = np.searchsorted(entries, size * np.arange(size + 1))
        arrays = np.arange(1, len(entries) + 1), entries % size, starts
        return scipy.sparse.csr_array(tuple(a.astype(np.int32) for a in arrays), (size, size))
