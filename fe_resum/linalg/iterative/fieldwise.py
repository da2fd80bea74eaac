"""A preconditioner that inverts each field by itself."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fe_resum.linalg.hints import FieldRows, RowHints
from fe_resum.linalg.iterative.block import (
    INCOMPLETE,
    SCALAR_MULTIGRID,
    VECTOR_MULTIGRID,
    Block,
    submatrix,
)
from fe_resum.linalg.petsc_solver import PetscOptions
from fe_resum.linalg.structure import Structure
from fe_resum.linalg.work import Work
from fe_resum.parallel import on_any_rank

# A row whose sum and inertia are below this fraction of its diagonal entry is ruled by diffusion.
# Above it, incomplete factors take a few more iterations than multigrid, and much cheaper ones.
# With multipliers, the rest of an iteration is dearer, and so multigrid pays sooner.
_DIFFUSIVE, _DIFFUSIVE_IN_SADDLE = 0.05, 0.15
# Multigrid is made for a component with more than this share of such rows.
_DIFFUSIVE_SHARE = 0.05
# Components that act on each other with this fraction of their own strength stay together.
# Elasticity has 0.2 or more, and convection far less.
_COUPLED = 0.1


def is_ruled_by_inertia(structure: Structure) -> bool:
    """Whether the time derivatives alone spare a matrix its multigrid. Collective."""
    if structure.inertia is None:
        return False
    diagonal = np.abs(structure.matrix.petsc.getDiagonal().array)
    linked = np.diff(structure.rows.indptr) > 1
    weak = linked & (np.abs(structure.inertia) < _DIFFUSIVE * diagonal)
    return structure.comm.allreduce(int(weak.sum())) <= _DIFFUSIVE_SHARE * structure.rows.shape[1]


class Part(NamedTuple):
    """Some rows, and the approximate inverse of their diagonal block."""

    rows: np.ndarray
    block: Block


class Fieldwise:
    """Leaves out the rows with a zero on the diagonal. All methods are collective.

    Args:
        structure: The matrix.
        fields: Hold all its rows.
        by_multigrid: If not, an incomplete factorisation takes all fields together. That suits
            strong advection and fast reactions, but gets worse as the mesh is refined.
        earlier: Parts for other values on the same pattern. The list is emptied.

    Attributes:
        diagonal: The matrix's.
        inverse_diagonal: Zero where that is.
        parts: For the rows that have more than their diagonal entry.
        work: `solve` stands for one application.
    """

    def __init__(
        self, structure: Structure, fields: RowHints, by_multigrid: bool, earlier: list[Part]
    ) -> None:
        self._matrix, self._comm = structure.matrix, structure.comm
        self._inertia = structure.inertia
        self.diagonal = diagonal = self._matrix.petsc.getDiagonal().array.copy()
        self.inverse_diagonal = np.divide(
            1, diagonal, out=np.zeros_like(diagonal), where=diagonal != 0
        )
        # Fixed dofs have nothing but their diagonal entry.
        self._linked = (structure.row_sizes() > np.abs(diagonal)) & (diagonal != 0)
        is_saddle = on_any_rank(self._comm, not diagonal.all())
        self._diffusive = _DIFFUSIVE_IN_SADDLE if is_saddle else _DIFFUSIVE
        if by_multigrid:
            groups = [group for field in fields for group in self._groups(field)]
        else:
            groups = [(FieldRows(np.flatnonzero(self._linked)[:, np.newaxis]), INCOMPLETE)]
        self.parts = [self._part(*group, earlier) for group in groups]
        earlier.clear()
        self.work = sum((part.block.work for part in self.parts), Work(0, 0, 0))

    def __call__(self, right_side: np.ndarray) -> np.ndarray:
        """About the solution, as a new array."""
        solution = right_side * self.inverse_diagonal
        for rows, block in self.parts:
            solution[rows] = block(right_side[rows])
        return solution

    def _groups(self, field: FieldRows) -> Iterator[tuple[FieldRows, PetscOptions]]:
        """Each component by itself, or all at once if they need multigrid and are coupled."""
        diffusive = [self._is_diffusive(rows) for rows in field.rows.T]
        if any(diffusive) and len(diffusive) > 1 and self._are_coupled(field.rows):
            yield field, VECTOR_MULTIGRID
            return
        for rows, is_diffusive in zip(field.rows.T, diffusive, strict=True):
            linked = rows[self._linked[rows], np.newaxis]
            if on_any_rank(self._comm, len(linked) > 0):
                yield FieldRows(linked), SCALAR_MULTIGRID if is_diffusive else INCOMPLETE

    def _part(self, group: FieldRows, options: PetscOptions, earlier: list[Part]) -> Part:
        (nodes, count), rows = group.rows.shape, group.rows.ravel().astype(np.intp)
        matrix = submatrix(self._matrix.petsc, rows, rows, count)
        if earlier:
            part = earlier.pop(0)
            differs = part.block.options != options or not np.array_equal(part.rows, rows)
            if not on_any_rank(self._comm, differs) and part.block.refill(matrix):
                return part
            del part
        modes = np.tile(np.eye(count), nodes)
        if group.rotations is not None:
            modes = np.vstack([modes, *(rotation.ravel() for rotation in group.rotations())])
        return Part(rows, Block(matrix, options, modes * self._linked[rows]))

    def _is_diffusive(self, rows: np.ndarray) -> bool:
        # Units can make the other fields' entries of any size, so the sum leaves them out.
        shares = np.abs(self._response(rows, 1.0))
        if self._inertia is not None:
            shares = np.maximum(shares, self._inertia * self.inverse_diagonal)
        linked = self._linked[rows]
        found, total = self._totals([(shares[rows][linked] < self._diffusive).sum(), linked.sum()])
        return bool(found > _DIFFUSIVE_SHARE * total)

    def _are_coupled(self, nodes: np.ndarray) -> bool:
        if on_any_rank(self._comm, not self.diagonal[nodes].all()):
            return False
        signs = np.random.default_rng(self._comm.rank).choice([-1.0, 1.0], len(nodes))
        squares = [(self._response(rows, signs)[nodes] ** 2).sum(axis=0) for rows in nodes.T]
        gains = np.sqrt(self._totals(squares) / self._totals([len(nodes)]))
        np.fill_diagonal(gains, 0)
        # Only the product of the two directions is free of units.
        return bool((gains * gains.T).max() > _COUPLED**2)

    def _response(self, rows: np.ndarray, values: np.ndarray | float) -> np.ndarray:
        """The product with a vector that has only these rows, over the diagonal."""
        vector = np.zeros(len(self.diagonal))
        vector[rows] = values
        return (self._matrix @ vector) * self.inverse_diagonal

    def _totals(self, local: list[np.ndarray] | list[int]) -> np.ndarray:
        return np.sum(self._comm.allgather(local), axis=0)
