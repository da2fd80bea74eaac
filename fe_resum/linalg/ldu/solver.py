"""Each rank eliminates its own unknowns, and all solve for the few that join the ranks.

That last part does not get faster with more ranks. If no unknown joins them, as in the mass matrix
of discontinuous elements, a solve sends no message.
"""

from functools import partial

from mpi4py import MPI

import numpy as np
import scipy.sparse

from fe_resum import native
from fe_resum.linalg.ldu.factor import SparseFactor
from fe_resum.linalg.ldu.interface import Interface
from fe_resum.linalg.work import Work, of_factor, slowest

# Every rank holds the whole interface, so beyond these sizes a distributed method is better.
_MOST_CUT_ENTRIES = 500_000
_MOST_INTERFACE_ENTRIES = 10_000_000


class TooLarge(Exception):
    """The ranks share too many unknowns. Raised on every rank."""


class DirectSolver:
    """Solves with at most one collective. It does not pivot, so the caller must test it.

    Making it only analyses the pattern. `factorise` may then be called any number of times.

    Args:
        rows: This rank's, of a square matrix, with global column numbers and typical values.
        comm: The ranks.
        components: How many interleaved components the same matrix acts on.
        multipliers: Marks the rows that have no pivot of their own.
        patience: The share of its neighbours after which a multiplier is eliminated.
    """

    is_iterative = False

    def __init__(
        self,
        rows: scipy.sparse.csr_array,
        comm: MPI.Comm,
        *,
        components: int,
        multipliers: np.ndarray,
        patience: float,
    ) -> None:
        self._comm = comm
        self._solution = np.zeros(rows.shape[0])
        self._solution_pointer = native.pointer(self._solution)
        size = rows.shape[0] // components
        first = sum(comm.allgather(size)[: comm.rank])
        values, rows = rows.data, _first_component(_numbered(rows, 1), components)
        multipliers = multipliers[::components]
        analysed = partial(SparseFactor, components=components, patience=patience)
        self._interface: Interface | None = None
        interface = _separator(rows, first, comm)
        if not len(interface):
            block = rows if comm.size == 1 else rows[:, first : first + size]
            self._factor = analysed(block, values, multipliers=multipliers, outer=np.arange(size))
            return

        if patience == 1:  # a multiplier then waits for its neighbours in the interface too
            waiting = multipliers & (np.diff(_columns(rows, interface).indptr) > 0)
            extra = comm.allgather(first + np.flatnonzero(waiting))
            interface = np.unique(np.concatenate([interface, *extra]))
        own = np.flatnonzero((first <= interface) & (interface < first + size))
        joining = interface[own] - first
        inner = np.setdiff1d(np.arange(size), joining, assume_unique=True)
        # Every rank gets the interface's rows, and keeps their values behind its own.
        parts = comm.allgather(rows[joining])
        self._sent, self._received = parts[comm.rank].data - 1, [part.nnz for part in parts]
        joined = _numbered(scipy.sparse.vstack(parts, format="csr"), len(values) + 1)
        outward = _columns(rows[inner], interface)
        inward = joined[:, first : first + size][:, inner]
        touched = np.union1d(outward.indices, np.flatnonzero(np.diff(inward.indptr)))
        if comm.allreduce(len(touched) ** 2) > _MOST_INTERFACE_ENTRIES:
            raise TooLarge
        blocks = [
            [rows[inner][:, first : first + size][:, inner], outward[:, touched]],
            [inward[touched], None],
        ]
        block = scipy.sparse.block_array(blocks, format="csr")
        del blocks
        self._factor = analysed(
            block, self._extended(values), multipliers=multipliers[inner], outer=inner
        )
        interface_multipliers = np.concatenate(comm.allgather(multipliers[joining]))
        self._interface = Interface(
            _columns(joined, interface),
            touched,
            comm,
            partial(analysed, multipliers=interface_multipliers, outer=np.arange(len(interface))),
        )
        self._own, self._joining, self._touched = (
            (components * nodes[:, np.newaxis] + np.arange(components)).ravel()
            for nodes in (own, joining, touched)
        )
        self._share, self._total = np.zeros((2, components * len(interface)))
        self._total_pointer = native.pointer(self._total)

    def factorise(self, values: np.ndarray, symmetric: bool) -> None:
        """Takes values in the order of the rows' data. Collective."""
        if self._interface is None:
            self._factor.factorise(values, symmetric)
        else:
            values = self._extended(values)
            self._factor.factorise(values, symmetric)
            self._interface.factorise(values, self._factor.complement, symmetric)

    def freeze(self) -> None:
        """Frees what only another `factorise` would need."""
        self._factor.freeze()
        if self._interface is not None:
            self._interface.freeze()

    def work(self) -> Work:
        """What the last factorisation and its solves cost the slowest rank. Collective."""
        work = of_factor(self._factor.counts)
        if self._interface is not None:
            work += self._interface.work()
        return slowest(work, self._comm)

    def solve(self, right_side: np.ndarray) -> np.ndarray:
        """The solution, in an array that the next solve overwrites. Collective."""
        if right_side.shape != self._solution.shape:
            raise ValueError("The right-hand side must hold this rank's owned entries.")
        factor = self._factor
        factor.forward(native.ffi.from_buffer("double[]", np.ascontiguousarray(right_side, float)))
        if self._interface is not None:
            self._share[self._own] = 0
            self._share[self._touched] = factor.remaining
            with np.errstate(invalid="ignore", over="ignore"):
                self._share[self._own] += right_side[self._joining]
            self._comm.Allreduce(self._share, self._total)
            self._interface.solve_in_place(self._total_pointer)
            factor.remaining[:] = self._total[self._touched]
            self._solution[self._joining] = self._total[self._own]
        factor.backward(self._solution_pointer)
        return self._solution

    def _extended(self, values: np.ndarray) -> np.ndarray:
        """This rank's values, and then those of the interface's rows. Collective."""
        extended = np.empty(len(values) + sum(self._received))
        extended[: len(values)] = values
        self._comm.Allgatherv(values[self._sent], (extended[len(values) :], self._received))
        return extended


def _numbered(rows: scipy.sparse.csr_array, start: int) -> scipy.sparse.csr_array:
    """The pattern with its entries counted, which lets SciPy's slicing work out the gathers."""
    numbers = np.arange(start, start + rows.nnz, dtype=np.int32)
    return scipy.sparse.csr_array((numbers, rows.indices, rows.indptr), rows.shape)


def _first_component(rows: scipy.sparse.csr_array, count: int) -> scipy.sparse.csr_array:
    if count == 1:
        return rows
    rows = rows[::count]
    kept = np.flatnonzero(rows.indices % count == 0)
    starts = np.searchsorted(kept, rows.indptr).astype(rows.indptr.dtype)
    arrays = rows.data[kept], rows.indices[kept] // count, starts
    return scipy.sparse.csr_array(arrays, (rows.shape[0], rows.shape[1] // count))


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


def _columns(rows: scipy.sparse.csr_array, chosen: np.ndarray) -> scipy.sparse.csr_array:
    """Some sorted columns, without an array as long as the whole problem."""
    kept = np.flatnonzero(np.isin(rows.indices, chosen))
    parts = rows.data[kept], np.searchsorted(chosen, rows.indices[kept])
    return scipy.sparse.csr_array(
        (*parts, np.searchsorted(kept, rows.indptr)), (rows.shape[0], len(chosen))
    )
