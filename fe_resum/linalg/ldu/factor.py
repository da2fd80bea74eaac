"""One rank's sparse factorisation, laid out for many fast solves."""

from typing import Any

import numpy as np
import scipy.sparse

from fe_resum import native
from fe_resum.linalg.ldu.ordering import elimination_order, with_multipliers_delayed

_WIDTH = 8  # of a panel; panels.c has the same
# A mass matrix's factor decays exponentially, so that much of it is far below rounding error.
_NEGLIGIBLE = {True: 1e-18, False: 1e-100}


class SparseFactor:
    """`L D U` without pivoting, which the caller must test: a zero pivot gives NaN, not an error.

    Args:
        matrix: Square.
        symmetric: Whether half of it is enough.
        components: How many interleaved vectors, up to 3, are solved for at once.
        multipliers: Marks the unknowns that have no pivot of their own.
        patience: The share of its neighbours that such an unknown waits for.
        outer: The row in the caller's vectors of each leading unknown. Only these are eliminated.

    Attributes:
        complement: The dense Schur complement on the remaining unknowns.
        remaining: Their right-hand side after `forward`; `backward` wants their solution there.
        entries: How many numbers the factors hold.
    """

    def __init__(
        self,
        matrix: scipy.sparse.csr_array,
        *,
        symmetric: bool,
        components: int,
        multipliers: np.ndarray,
        patience: float,
        outer: np.ndarray,
    ) -> None:
        self._library = native.load("linalg/ldu/sweeps", "linalg/ldu/panels")
        self._held: dict[str, Any] = {}
        size, count = matrix.shape[0], len(outer)
        self._panels = native.ffi.new("Panels *", {"size": size, "eliminated": count})
        pattern = abs(matrix)
        pattern = pattern + pattern.T
        leading = pattern if count == size else pattern[:count, :count]
        order = elimination_order(leading)
        if multipliers[:count].any():
            order = with_multipliers_delayed(order, leading, multipliers[:count], patience)
        order, widths, heights = self._analyse(pattern, np.append(order, np.arange(count, size)))
        del pattern, leading
        self._factorise(matrix, symmetric, order, widths, heights)

        value_count = int(widths @ (widths + heights[: len(widths)]))
        self.entries = value_count * (1 if symmetric else 2)
        work = np.zeros(size * components)
        self.remaining = work[count * components :]
        self._sweeps = native.ffi.new("Sweeps *", {"panels": self._panels})
        self._sweeps.components, self._sweeps.value_count = components, value_count
        self._sweeps.row_count = int(heights[: len(widths)].sum())
        self._attach(self._sweeps, work=work, outer=outer[order[:count]].astype(np.int32))

    def forward(self, right_side: Any) -> None:
        """The first half of a solve, from a C pointer."""
        self._library.sweep_forward(self._sweeps, right_side)

    def backward(self, solution: Any) -> None:
        """The second half, to a C pointer."""
        self._library.sweep_backward(self._sweeps, solution)

    def _analyse(
        self, pattern: scipy.sparse.csr_array, order: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns the final order, the eliminated panels' widths, and every panel's height."""
        library, panels, size = self._library, self._panels, len(order)
        rows, _alive = _rows(pattern)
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

    def _factorise(
        self,
        matrix: scipy.sparse.csr_array,
        symmetric: bool,
        order: np.ndarray,
        widths: np.ndarray,
        heights: np.ndarray,
    ) -> None:
        panels = self._panels
        lower = np.empty(widths @ (widths + heights[: len(widths)]))
        self._attach(panels, lower=lower, upper=lower if symmetric else np.empty_like(lower))
        self.complement = np.empty((panels.size - panels.eliminated,) * 2)
        given = _rows(matrix)
        transposed = given if symmetric else _rows(matrix.T.tocsr())
        arrays = (
            _NEGLIGIBLE[symmetric] ** 2 * np.abs(matrix.diagonal()[order]),
            self.complement,
            np.empty(2 * panels.size + 3 * len(heights), np.int32),
            np.empty(2 * len(heights), np.int64),
            np.empty(2 * _WIDTH * (_WIDTH + int(heights.max(initial=0)))),
        )
        self._library.factorise(panels, given[0], transposed[0], *map(native.pointer, arrays))

    def _reorder(self, order: np.ndarray) -> None:
        places = np.empty(len(order), np.int32)
        places[order] = np.arange(len(order))
        self._attach(self._panels, order=order.astype(np.int32), places=places)

    def _attach(self, structure: Any, **arrays: np.ndarray) -> None:
        for name, array in arrays.items():
            self._held[name] = native.pointer(array)
            setattr(structure, name, self._held[name])


def _rows(matrix: scipy.sparse.csr_array) -> tuple[Any, list[Any]]:
    """The matrix for C, and the memory that must outlive it."""
    indices = (a.astype(np.int32, copy=False) for a in (matrix.indptr, matrix.indices))
    pointers = [native.pointer(array) for array in (*indices, matrix.data)]
    return native.ffi.new("Rows *", pointers), pointers
