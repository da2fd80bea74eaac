"""One rank's sparse factorisation, laid out for many fast solves."""

import numpy as np
import scipy.sparse

from fe_resum import native
from fe_resum.linalg import work as costs
from fe_resum.linalg.ldu.ordering import elimination_order, with_multipliers_delayed

_WIDTH = 8  # of a panel; panels.c has the same
# A mass matrix's factor decays exponentially, so that much of it is far below rounding error.
_NEGLIGIBLE = {True: 1e-18, False: 1e-100}

# A matrix for C, and the memory that must outlive it.
type _Rows = tuple[native.CData, list[native.CData]]


class SparseFactor:
    """`L D U` without pivoting, which the caller must test: a zero pivot gives NaN, not an error.

    Making it only analyses the pattern. `factorise` may then be called any number of times.

    Args:
        numbered: Square. Each entry is its place in the arrays of values, counted from 1.
        values: Typical ones, which show where a multiplier can get a pivot from.
        components: How many interleaved vectors, up to 3, are solved for at once.
        multipliers: Marks the unknowns that have no pivot of their own.
        patience: The share of its neighbours that such an unknown waits for.
        outer: The row in the caller's vectors of each leading unknown. Only these are eliminated.

    Attributes:
        complement: The dense Schur complement on the remaining unknowns.
        counts: The sizes of the last factorisation.
        remaining: Their right-hand side after `forward`; `backward` wants their solution there.
    """

    def __init__(
        self,
        numbered: scipy.sparse.csr_array,
        values: np.ndarray,
        *,
        components: int,
        multipliers: np.ndarray,
        patience: float,
        outer: np.ndarray,
    ) -> None:
        self._library = native.load("linalg/ldu/sweeps", "linalg/ldu/panels")
        self._held: dict[str, native.CData] = {}
        size, count = numbered.shape[0], len(outer)
        self._panels = native.ffi.new("Panels *", {"size": size, "eliminated": count})
        pattern = _both_ways(numbered, np.ones(numbered.nnz))
        order = elimination_order(pattern if count == size else pattern[:count, :count])
        if multipliers[:count].any():
            coupled = _both_ways(numbered, values[numbered.data - 1] != 0)[:count, :count]
            order = with_multipliers_delayed(order, coupled, multipliers[:count], patience)
        order, widths, heights = self._analyse(pattern, np.append(order, np.arange(count, size)))
        del pattern

        self._numbered, self._matrix = numbered, _rows(numbered)
        self._transpose: _Rows | None = None
        diagonal = numbered.diagonal()[order]
        self._with_diagonal = np.flatnonzero(diagonal)
        self._diagonal_sources = diagonal[self._with_diagonal] - 1
        self._negligible = np.zeros(size)
        self.complement = np.empty((size - count,) * 2)
        arrays = (
            self._negligible,
            self.complement,
            np.empty(2 * size + 3 * len(heights), np.int32),
            np.empty(2 * len(heights), np.int64),
            # Two fronts, each with a spare line, and a line's room to align them.
            np.empty(_WIDTH * (2 * (_WIDTH + int(heights.max(initial=0)) + 1) + 1)),
        )
        self._scratch = [native.pointer(array) for array in arrays]
        heights = heights[: len(widths)]
        # Memory is claimed when it is first written, so symmetric values never pay for `upper`.
        lower, upper = (np.empty(widths @ (widths + heights)) for _ in range(2))
        kept_rows = np.empty(heights.sum(dtype=np.int64), np.int32)
        self._attach(self._panels, lower=lower, upper=upper)
        self._attach(self._panels, kept_rows=kept_rows, kept_heights=np.empty_like(heights))

        work = np.zeros(size * components)
        self.remaining = work[count * components :]
        self._sweeps = native.ffi.new("Sweeps *", {"panels": self._panels})
        self._sweeps.components = components
        self._attach(self._sweeps, work=work, outer=outer[order[:count]].astype(np.int32))

    def factorise(self, values: np.ndarray, symmetric: bool) -> None:
        """Fills the factors and the complement. If `symmetric`, half of the matrix is read."""
        transpose = self._matrix
        if not symmetric:
            transpose = self._transpose = self._transpose or _rows(self._numbered.T.tocsr())
        self._panels.upper = self._held["lower" if symmetric else "upper"]
        diagonal = np.abs(values[self._diagonal_sources])
        self._negligible[self._with_diagonal] = _NEGLIGIBLE[symmetric] ** 2 * diagonal
        self._library.factorise(
            self._panels, self._matrix[0], transpose[0], native.pointer(values), *self._scratch
        )
        panels = self._panels
        self.counts = costs.FactorCounts(
            unknowns=panels.size,
            given=self._numbered.nnz,
            rows=panels.row_count,
            values=panels.value_count,
            products=panels.products,
            sides=1 if symmetric else 2,
            components=self._sweeps.components,
        )

    def freeze(self) -> None:
        """Frees what only another `factorise` would need."""
        del self._numbered, self._matrix, self._transpose, self._scratch, self.complement
        del self._with_diagonal, self._diagonal_sources, self._negligible, self._held["rows"]

    def forward(self, right_side: native.CData) -> None:
        """The first half of a solve, from a C pointer."""
        self._library.sweep_forward(self._sweeps, right_side)

    def backward(self, solution: native.CData) -> None:
        """The second half, to a C pointer."""
        self._library.sweep_backward(self._sweeps, solution)

    def _analyse(
        self, pattern: scipy.sparse.csr_array, order: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns the final order, the eliminated panels' widths, and every panel's height."""
        library, panels, size = self._library, self._panels, len(order)
        rows, _alive = _rows(pattern, with_sources=False)
        parents, work = (native.pointer(np.empty(n, np.int32)) for n in (size, 2 * size + 1))
        self._reorder(order)
        library.find_parents(panels, rows, parents, work)
        places = np.arange(size, dtype=np.int32)
        library.postorder(panels.eliminated, parents, native.pointer(places), work)
        order[places] = order.copy()
        self._reorder(order)
        library.find_parents(panels, rows, parents, work)

        firsts, heights = np.empty(size + 1, np.int32), np.empty(size, np.int32)
        self._attach(panels, firsts=firsts, heights=heights)
        library.find_panels(panels, rows, parents, work)
        firsts, heights = (a[size - panels.panel_count :].copy() for a in (firsts, heights))
        starts = np.append(0, np.cumsum(heights[: panels.eliminated_panels], dtype=np.int64))
        self._attach(panels, firsts=firsts, heights=heights, rows=np.empty(starts[-1], np.int32))
        library.find_rows(panels, rows, parents, native.pointer(starts), work)
        return order, np.diff(firsts)[: panels.eliminated_panels].astype(np.int64), heights

    def _reorder(self, order: np.ndarray) -> None:
        places = np.empty(len(order), np.int32)
        places[order] = np.arange(len(order))
        self._attach(self._panels, order=order.astype(np.int32), places=places)

    def _attach(self, structure: native.CData, **arrays: np.ndarray) -> None:
        for name, array in arrays.items():
            self._held[name] = native.pointer(array)
            setattr(structure, name, self._held[name])


def _both_ways(matrix: scipy.sparse.csr_array, marks: np.ndarray) -> scipy.sparse.csr_array:
    """The symmetric pattern that holds the marked entries."""
    arrays = marks.astype(float, copy=False), matrix.indices, matrix.indptr
    pattern = scipy.sparse.csr_array(arrays, matrix.shape)
    return pattern + pattern.T


def _rows(matrix: scipy.sparse.csr_array, with_sources: bool = True) -> _Rows:
    arrays = [matrix.indptr, matrix.indices, *([matrix.data - 1] if with_sources else [])]
    pointers = [native.pointer(array.astype(np.int32, copy=False)) for array in arrays]
    return native.ffi.new("Rows *", pointers), pointers
