"""Each rank eliminates its own unknowns, and all solve for the few that join the ranks."""

from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fe_resum import native
from fe_resum.linalg.ldu.factor import SparseFactor
from fe_resum.linalg.matrix import Matrix, rows_of, shared_components
from fe_resum.parallel import on_any_rank

# Every rank holds the whole interface, so beyond these sizes a distributed method is better.
_MOST_CUT_ENTRIES = 500_000
_MOST_INTERFACE_ENTRIES = 10_000_000


class TooLarge(Exception):
    """A rank has too many unknowns, or the ranks share too many. Raised on every rank."""


class DirectSolver:
    """Solves with at most one collective. It does not pivot, so the caller must test it.

    Args:
        matrix: Square.
        symmetric: Whether half of it is enough.
        patience: The share of its neighbours after which a multiplier is eliminated.
        limit: The most unknowns that a rank may have; components that share a factor count once.
    """

    def __init__(
        self, matrix: Matrix, *, symmetric: bool, patience: float, limit: float = np.inf
    ) -> None:
        self._comm = comm = matrix.comm
        rows = matrix.rows()
        self._solution = np.zeros(rows.shape[0])
        self._solution_pointer = native.pointer(self._solution)
        rows, components = shared_components(rows, comm)
        size, first = rows.shape[0], matrix.petsc.getOwnershipRange()[0] // components
        if on_any_rank(comm, size > limit):
            raise TooLarge
        multipliers = rows.diagonal(first) == 0 if size else np.zeros(0, bool)
        options: Any = {"symmetric": symmetric, "components": components, "patience": patience}
        self._interface_factor: SparseFactor | None = None
        interface = _separator(rows, first, comm)
        if not len(interface):
            block = rows if comm.size == 1 else rows[:, first : first + size]
            self._factor = SparseFactor(
                block, multipliers=multipliers, outer=np.arange(size), **options
            )
            return

        if patience == 1:  # a multiplier then waits for its neighbours in the interface too
            waiting = multipliers & (np.diff(_columns(rows, interface).indptr) > 0)
            extra = comm.allgather(first + np.flatnonzero(waiting))
            interface = np.unique(np.concatenate([interface, *extra]))
        own = np.flatnonzero((first <= interface) & (interface < first + size))
        joining = interface[own] - first
        inner = np.setdiff1d(np.arange(size), joining, assume_unique=True)
        columns = rows if symmetric else _transposed_rows(matrix, components)
        outward, inward = (_columns(part[inner], interface) for part in (rows, columns))
        touched = np.union1d(outward.indices, inward.indices)
        if comm.allreduce(len(touched) ** 2) > _MOST_INTERFACE_ENTRIES:
            raise TooLarge
        blocks = [
            [rows[inner][:, first : first + size][:, inner], outward[:, touched]],
            [inward[:, touched].T, None],
        ]
        block = scipy.sparse.block_array(blocks, format="csr")
        del blocks
        self._factor = SparseFactor(block, multipliers=multipliers[inner], outer=inner, **options)

        schur = _spread(self._factor.complement, touched, touched, len(interface))
        schur += _spread(_columns(rows[joining], interface), own, None, len(interface))
        del self._factor.complement
        parts = comm.allgather(schur)
        self._interface_factor = SparseFactor(
            sum(parts[1:], parts[0]),
            multipliers=np.concatenate(comm.allgather(multipliers[joining])),
            outer=np.arange(len(interface)),
            **options,
        )
        self._own, self._joining, self._touched = (
            (components * nodes[:, np.newaxis] + np.arange(components)).ravel()
            for nodes in (own, joining, touched)
        )
        self._share, self._total = np.zeros((2, components * len(interface)))
        self._total_pointer = native.pointer(self._total)

    def solve(self, right_side: np.ndarray) -> np.ndarray:
        """The solution, in an array that the next solve overwrites. Collective."""
        if right_side.shape != self._solution.shape:
            raise ValueError("The right-hand side must hold this rank's owned entries.")
        factor = self._factor
        factor.forward(native.ffi.from_buffer("double[]", np.ascontiguousarray(right_side, float)))
        if self._interface_factor is not None:
            self._share[self._own] = 0
            self._share[self._touched] = factor.remaining
            with np.errstate(invalid="ignore", over="ignore"):
                self._share[self._own] += right_side[self._joining]
            self._comm.Allreduce(self._share, self._total)
            self._interface_factor.forward(self._total_pointer)
            self._interface_factor.backward(self._total_pointer)
            factor.remaining[:] = self._total[self._touched]
            self._solution[self._joining] = self._total[self._own]
        factor.backward(self._solution_pointer)
        return self._solution


def _separator(rows: scipy.sparse.csr_array, first: int, comm: MPI.Comm) -> np.ndarray:
    """Few unknowns, by global number, without which no rank's unknowns meet another's."""
    if comm.size == 1:
        return np.empty(0, int)
    cut = np.flatnonzero((rows.indices < first) | (rows.indices >= first + rows.shape[0]))
    if comm.allreduce(len(cut)) > _MOST_CUT_ENTRIES:
        raise TooLarge
    local = np.array([first + np.searchsorted(rows.indptr, cut, "right") - 1, rows.indices[cut]])
    pairs = np.hstack(comm.allgather(local))
    unknowns, ends = np.unique(np.hstack([pairs, pairs[::-1]]), return_inverse=True)
    if not len(unknowns):
        return unknowns
    graph = scipy.sparse.csr_array((np.ones(ends.size // 2), tuple(ends.reshape(2, -1))))
    # Those with the fewest foreign neighbours stay inside, and their neighbours separate.
    separating = np.zeros(len(unknowns), bool)
    for node in np.argsort(np.diff(graph.indptr), kind="stable").tolist():
        if not separating[node]:
            separating[graph.indices[graph.indptr[node] : graph.indptr[node + 1]]] = True
    return unknowns[separating]


def _transposed_rows(matrix: Matrix, components: int) -> scipy.sparse.csr_array:
    transpose = matrix.petsc.transpose(PETSc.Mat())
    rows = rows_of(transpose)
    transpose.destroy()
    return rows if components == 1 else rows[::components, ::components]


def _columns(rows: scipy.sparse.csr_array, chosen: np.ndarray) -> scipy.sparse.csr_array:
    """Some sorted columns, without an array as long as the whole problem."""
    kept = np.flatnonzero(np.isin(rows.indices, chosen))
    parts = rows.data[kept], np.searchsorted(chosen, rows.indices[kept])
    return scipy.sparse.csr_array(
        (*parts, np.searchsorted(kept, rows.indptr)), (rows.shape[0], len(chosen))
    )


def _spread(
    block: Any, rows: np.ndarray, columns: np.ndarray | None, size: int
) -> scipy.sparse.csr_array:
    """A square matrix that holds the block in some of its rows and columns."""
    entries = scipy.sparse.coo_array(block)
    places = rows[entries.row], entries.col if columns is None else columns[entries.col]
    return scipy.sparse.csr_array((entries.data, places), (size, size))
