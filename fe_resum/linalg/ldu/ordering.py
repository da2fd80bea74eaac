"""The order in which a matrix's unknowns are eliminated."""

import hashlib

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from scipy.sparse.csgraph import connected_components

# Half of a multiplier's neighbours nearly always give it a pivot, and with less fill than all.
USUAL_PATIENCE = 0.5
# Unconnected blocks up to this size, as in a discontinuous mass matrix, need no dissection.
_LARGEST_CELL_BLOCK = 256
# A matrix that changes is factorised again and again, and its order is the dearest part.
_REMEMBERED = 3
_recent: dict[bytes, np.ndarray] = {}


def elimination_order(pattern: scipy.sparse.csr_array) -> np.ndarray:
    """An order that keeps the factors sparse, for a symmetric pattern."""
    digest = hashlib.sha256(pattern.indptr)
    digest.update(pattern.indices)
    key = digest.digest()
    _recent[key] = _recent.pop(key) if key in _recent else _dissected(pattern)
    if len(_recent) > _REMEMBERED:
        del _recent[next(iter(_recent))]
    return _recent[key]


def forget_orders() -> None:
    """Has every order found anew, as in a new process."""
    _recent.clear()


def _dissected(pattern: scipy.sparse.csr_array) -> np.ndarray:
    _, parts = connected_components(pattern, connection="strong")
    if np.bincount(parts).max(initial=0) <= _LARGEST_CELL_BLOCK:
        return np.argsort(parts, kind="stable")
    indices = (a.astype(PETSc.IntType, copy=False) for a in (pattern.indptr, pattern.indices))
    graph = PETSc.Mat().createAIJ(pattern.shape, csr=(*indices, pattern.data), comm=PETSc.COMM_SELF)
    rows, columns = graph.getOrdering("metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd")
    order = rows.getIndices().copy()
    for item in (graph, rows, columns):
        item.destroy()
    return order


def with_multipliers_delayed(
    order: np.ndarray, pattern: scipy.sparse.csr_array, multipliers: np.ndarray, share: float
) -> np.ndarray:
    """Moves each multiplier behind a share of its neighbours, which gives it a pivot."""
    places = np.empty(len(order))
    places[order] = np.arange(len(order))
    waiting = np.flatnonzero(multipliers)
    neighbours = pattern[waiting][:, order[~multipliers[order]]]
    neighbours.sort_indices()
    counts = np.diff(neighbours.indptr)
    some = counts > 0
    awaited = neighbours.indptr[:-1][some] + np.ceil(share * counts[some]).astype(int) - 1
    earliest = np.full(len(waiting), float(len(order)))
    earliest[some] = np.flatnonzero(~multipliers[order])[neighbours.indices[awaited]] + 0.5
    places[waiting] = np.maximum(places[waiting], earliest)
    return np.argsort(places, kind="stable")
