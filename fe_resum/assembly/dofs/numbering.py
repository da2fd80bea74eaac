"""One flat, distributed array for the dofs of several spaces."""

from collections.abc import Sequence
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.sparse
from dolfinx import fem, la
from scipy.sparse.csgraph import connected_components

from fe_resum.forms.bases import local_size, owned_size


def global_numbers(space: fem.FunctionSpace) -> np.ndarray:
    """DOLFINx's number of each entry of a Function's array."""
    index_map, width = space.dofmap.index_map, space.dofmap.index_map_bs
    nodes = np.append(np.arange(*index_map.local_range), index_map.ghosts)
    return (width * nodes[:, np.newaxis] + np.arange(width)).ravel()


class Twins:
    """The dofs of one space that periodic conditions join. One of each set stands for it.

    Args:
        space: The whole space.
        pairs: Rows of the global numbers of a dof and of its copy; alike on all ranks.
        fixed: Where Dirichlet data are in a Function's array. Such a dof stands for its set.

    Attributes:
        copies: Where the owned dofs that do not stand for their set are in that array.
    """

    def __init__(self, space: fem.FunctionSpace, pairs: np.ndarray, fixed: np.ndarray) -> None:
        self._comm, owned = space.mesh.comm, global_numbers(space)[: owned_size(space)]
        numbers, ends = np.unique(pairs, return_inverse=True)
        sources, copies = ends.reshape(-1, 2).T
        shape = len(numbers), len(numbers)
        links = scipy.sparse.coo_array((np.ones(len(sources)), (sources, copies)), shape)
        self._count, sets = connected_components(links, directed=False)
        held = self._comm.allgather(np.intersect1d(owned[fixed[fixed < len(owned)]], numbers))
        is_copy = np.isin(np.arange(len(numbers)), copies)
        order = np.lexsort([is_copy, ~np.isin(numbers, np.concatenate(held)), sets])
        leads = np.zeros(len(numbers), bool)
        leads[order[np.unique(sets[order], return_index=True)[1]]] = True
        mine = np.isin(numbers, owned)
        places = np.searchsorted(owned, numbers)
        self._leaders, self._leader_sets = places[mine & leads], sets[mine & leads]
        self.copies, self._copy_sets = places[mine & ~leads], sets[mine & ~leads]

    def spread(self, array: np.ndarray) -> None:
        """Gives the copies their leaders' values. Collective."""
        values = np.zeros(self._count)
        values[self._leader_sets] = array[self._leaders]
        array[self.copies] = self._summed(values)[self._copy_sets]

    def collect(self, array: np.ndarray) -> None:
        """Adds the copies' values to their leaders'. Collective."""
        values = np.bincount(self._copy_sets, array[self.copies], self._count)
        array[self._leaders] += self._summed(values.astype(float))[self._leader_sets]

    def _summed(self, values: np.ndarray) -> np.ndarray:
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, values)
        return values


class Numbering:
    """A rank's entries are its owned dofs of each space in turn, without periodic copies.

    Making it is collective, as are all methods but `restricted` and `entries`.

    Attributes:
        size: This rank's entries.
        starts: The global number of each rank's first entry, and then `total`.
        first: The global number of this rank's first entry.
        total: The entries of all ranks.
        is_plain: Whether the entries are just the start of one Function's array.
    """

    def __init__(
        self, spaces: Sequence[fem.FunctionSpace], twins: Sequence[Twins | None] | None = None
    ) -> None:
        self.spaces, self.comm = list(spaces), spaces[0].mesh.comm
        self._twins = list(twins or [None] * len(spaces))
        self._kept: list[slice | np.ndarray] = []
        self._ranges: list[slice] = []
        self.size = 0
        for space, joined in zip(spaces, self._twins, strict=True):
            count = owned_size(space)
            kept = None if joined is None else np.delete(np.arange(count), joined.copies)
            self._kept.append(slice(count) if kept is None else kept)
            start, self.size = self.size, self.size + (count if kept is None else len(kept))
            self._ranges.append(slice(start, self.size))
        self.starts = np.cumsum([0, *self.comm.allgather(self.size)])
        self.first, self.total = int(self.starts[self.comm.rank]), int(self.starts[-1])
        self.is_plain = self._twins == [None]

    def restricted(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """The entries, as a new array, from one array over the local dofs of each space."""
        return np.concatenate([a[kept] for a, kept in zip(arrays, self._kept, strict=True)])

    def entries(self, part: int, positions: np.ndarray) -> np.ndarray:
        """The entry of each place in a space's array; -1 for ghosts and copies."""
        entries, span = np.full(local_size(self.spaces[part]), -1), self._ranges[part]
        entries[self._kept[part]] = np.arange(span.start, span.stop)
        return entries[positions]

    def read(self, functions: Sequence[fem.Function | None]) -> np.ndarray:
        """The entries that some Functions hold; zero where there is none."""
        values = np.zeros(self.size)
        for function, kept, span in zip(functions, self._kept, self._ranges, strict=True):
            if function is not None:
                values[span] = function.x.array[kept]
        return values

    def write(self, values: np.ndarray, functions: Sequence[fem.Function | None]) -> None:
        """Puts the entries at the start of an array into Functions, with copies and ghosts."""
        for part, function in enumerate(functions):
            if function is not None:
                self._fill(part, values, function.x)

    def add_up(self, part: int, integrals: la.Vector, result: np.ndarray) -> None:
        """Adds a space's local integrals to the entries. It alters them."""
        if self.comm.size > 1:
            integrals.scatter_reverse(la.InsertMode.add)
        if (twins := self._twins[part]) is not None:
            twins.collect(integrals.array)
        result[self._ranges[part]] += integrals.array[self._kept[part]]

    def marked(self, part: int, positions: np.ndarray) -> np.ndarray:
        """Marks the entries of some places in a space's array, on whichever rank they are given."""
        marks, counts = self._work[part], np.zeros(self.size)
        marks.array[:] = 0
        marks.array[positions] = 1
        self.add_up(part, marks, counts)
        return counts > 0

    def at_dofs(self, part: int, values: np.ndarray) -> np.ndarray:
        """The entries' values at each local dof of a space, as a new array."""
        self._fill(part, values, self._work[part])
        return self._work[part].array.copy()

    def work_vector(self, part: int) -> la.Vector:
        """A vector over a space's local dofs, which all callers share."""
        return self._work[part]

    @cached_property
    def numbers(self) -> list[np.ndarray]:
        """The global number of the entry for each local dof of each space."""
        if self.is_plain:
            return [global_numbers(self.spaces[0])]
        own = np.arange(self.first, self.first + self.size, dtype=float)
        return [self.at_dofs(part, own).astype(np.int64) for part in range(len(self.spaces))]

    @cached_property
    def _work(self) -> list[la.Vector]:
        return [la.vector(s.dofmap.index_map, s.dofmap.index_map_bs) for s in self.spaces]

    def _fill(self, part: int, values: np.ndarray, vector: la.Vector) -> None:
        array = vector.array
        array[self._kept[part]] = values[self._ranges[part]]
        if (twins := self._twins[part]) is not None:
            twins.spread(array)
        vector.scatter_forward()
