"""What a solver can exploit in a matrix: symmetry, alike components, a thin body."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from fe_resum.linalg.hints import RowHints
from fe_resum.linalg.matrix import Matrix
from fe_resum.numerics import rounding
from fe_resum.parallel import greatest, on_any_rank

# If components are coupled at all, this many entries nearly always show it.
_GLANCE = 256


@dataclass(frozen=True)
class Traits:
    """What holds for a matrix's present values, on every rank.

    Attributes:
        symmetric: Up to rounding.
        full_diagonal: Whether it has no zero there.
        components: How many interleaved components the same matrix acts on.
    """

    symmetric: bool
    full_diagonal: bool
    components: int


class Structure:
    """A square matrix, with the index work that need not be repeated when its values change.

    Args:
        matrix: For products. Making the structure is collective.
        rows: This rank's rows. Whoever refills the matrix replaces their data too.
        hints: Which rows make a field.

    Attributes:
        inertia: The part of the diagonal that comes from time derivatives, if that is known.
        multipliers: Marks the rows to be treated as if their diagonal entry were zero.
        most_entries: Of any rank.
    """

    def __init__(self, matrix: Matrix, rows: scipy.sparse.csr_array, hints: RowHints = ()) -> None:
        self.hints = hints
        self.inertia: np.ndarray | None = None
        self.matrix, self.rows, self.comm = matrix, rows, matrix.comm
        self._first, self._end = matrix.petsc.getOwnershipRange()
        size = self._end - self._first
        self.multipliers = rows.diagonal(self._first) == 0 if size else np.zeros(0, bool)
        self.most_entries = greatest(self.comm, np.array([rows.nnz]))
        self._probe = np.random.default_rng(self.comm.rank).uniform(1, 2, size)
        self._diagonal = matrix.petsc.createVecLeft()
        self._counts = [count for count in (3, 2) if not on_any_rank(self.comm, size % count > 0)]
        self._crossing: dict[int, np.ndarray] = {}
        self._nonzero: np.ndarray | None = None

    def traits(self) -> Traits:
        """Collective."""
        matrix, probe, sums = self.matrix, self._probe, self.row_sizes()
        transposed = matrix.transposed_product(probe)
        uneven = (np.abs(matrix @ probe - transposed) > rounding.SOLVE * sums).any()
        one_way = not uneven and self._acts_one_way()
        hollow = not matrix.petsc.getDiagonal(self._diagonal).array.all()
        flags = np.array([uneven or one_way, hollow, *map(self._couples, self._counts)])
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, flags, MPI.LOR)
        symmetric, full_diagonal, *apart = (~flags).tolist()
        counts = (count for count, is_apart in zip(self._counts, apart, strict=True) if is_apart)
        components = next((count for count in counts if self._are_alike(count, sums)), 1)
        return Traits(symmetric, full_diagonal, components)

    def row_sizes(self) -> np.ndarray:
        """The sum of each row's absolute values."""
        rows = self.rows
        # Only a singular matrix has an empty row, so what `reduceat` makes of one does not matter.
        starts = np.minimum(rows.indptr[:-1], rows.nnz - 1)
        return np.add.reduceat(np.abs(rows.data), starts) if rows.nnz else np.zeros(rows.shape[0])

    def has_empty_line(self) -> bool:
        """Whether a row or a column is all zero. Collective."""
        sums = self.matrix.transposed_product(self._probe), self.matrix @ self._probe
        return on_any_rank(self.comm, not np.all(sums))

    @cached_property
    def mean_level(self) -> float:
        """The unknowns at one distance from a far end of a rank's graph, at most. Collective."""
        graph, level = self._own_block(self.rows), 1.0
        if graph.nnz:
            end = breadth_first_order(graph, np.diff(graph.indptr).argmax(), False)[0][-1]
            reached, parents = breadth_first_order(graph, end, False)
            node, depth = reached[-1], 1
            while node != end:
                node, depth = parents[node], depth + 1
            level = len(reached) / depth
        return greatest(self.comm, np.array(level))

    def _own_block(self, rows: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        return rows if self.comm.size == 1 else rows[:, self._first : self._end]

    def _acts_one_way(self) -> bool:
        """Whether some unknowns act on others that do not act on them."""
        nonzero = self.rows.data != 0
        if self._nonzero is None or not np.array_equal(nonzero, self._nonzero):
            rows = self.rows
            if not nonzero.all():
                rows = rows.copy()
                rows.eliminate_zeros()
            block = self._own_block(rows)
            count = connected_components(block, connection="strong", return_labels=False)
            # In unlike units, one field's hold on another can be as small as rounding error.
            self._is_one_way = bool(count != connected_components(block, return_labels=False))
            self._nonzero = nonzero
        return self._is_one_way

    def _couples(self, count: int) -> bool:
        """Whether this rank has an entry between two of so many interleaved components."""
        rows = self.rows
        glance = np.flatnonzero(rows.data[:_GLANCE])
        owners = np.searchsorted(rows.indptr, glance.astype(rows.indptr.dtype), "right") - 1
        if ((rows.indices[glance] - owners) % count).any():
            return True
        if count not in self._crossing:
            components = np.arange(rows.shape[0], dtype=rows.indices.dtype) % count
            crossing = rows.indices % count != np.repeat(components, np.diff(rows.indptr))
            self._crossing[count] = crossing
        return bool((self._crossing[count] & (rows.data != 0)).any())

    def _are_alike(self, count: int, sums: np.ndarray) -> bool:
        """Whether components that are not coupled have the same matrix. Collective."""
        images = (self.matrix @ np.repeat(self._probe[::count], count)).reshape(-1, count)
        # Ranks' contributions to an entry are added in no fixed order.
        allowed = rounding.LONG_SUM * sums[::count]
        unlike = any((np.abs(other - images[:, 0]) > allowed).any() for other in images.T[1:])
        return not on_any_rank(self.comm, unlike)
