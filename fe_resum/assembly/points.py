"""The same reference points in many cells or facets, and the data's values there."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import basix
import numpy as np
import ufl.classes as uc
from dolfinx.mesh import Mesh

from fe_resum.forms.bases import Basis, array_positions, basis_of
from fe_resum.forms.scalarise import Leaf
from fe_resum.jets.graph import Node, evaluate

LANES = 16  # entities in a block; kernel.c has the same
_CHUNK_POINTS = 1 << 16


class Side(NamedTuple):
    """One cell of each entity. A block's cells see the points alike: they share a variant.

    Attributes:
        cells: Shaped (blocks, LANES).
        variants: Each block's variant.
        facets: Each variant's local facet.
        orientations: Each variant's cell permutation info.
        points: Each variant's points on the reference cell.
    """

    cells: np.ndarray
    variants: np.ndarray
    facets: np.ndarray
    orientations: np.ndarray
    points: list[np.ndarray]


class Points:
    """Arrays over the points are shaped (blocks, points, LANES), or broadcast to that.

    Args:
        mesh: The mesh.
        entities: Rows of (cell), (cell, local facet), or two such pairs.
        points: On the reference cell, or the reference facet.
        weights: The points' quadrature weights.
        oriented: Whether any element needs the cells' orientations. Collective if so.

    Attributes:
        rows: Each lane's row in `entities`; spare lanes repeat one.
        used: Which lanes are not spare.
    """

    def __init__(
        self,
        mesh: Mesh,
        entities: np.ndarray,
        points: np.ndarray,
        weights: np.ndarray,
        oriented: bool,
    ) -> None:
        self.mesh, self.weights = mesh, weights
        self._tables: dict[tuple, np.ndarray] = {}
        self._on_facets = entities.shape[1] > 1
        pairs = [entities[:, i : i + 2] for i in range(0, entities.shape[1], 2)]
        codes = [self._codes(pair, oriented, shared=len(pairs) == 2) for pair in pairs]
        self.rows, self.used = _blocks(codes)
        self.sides = []
        for pair, code in zip(pairs, codes, strict=True):
            kinds, variants = np.unique(code[self.rows[:, 0]], return_inverse=True)
            facets, turns = kinds & 7, kinds >> 3 & 7
            placed = [self._placed(points, *kind) for kind in zip(facets, turns, strict=True)]
            cells = pair[self.rows, 0]
            self.sides.append(Side(cells, variants.astype(np.int32), facets, kinds >> 6, placed))

    def table(self, basis: Basis, leaf: Leaf) -> np.ndarray:
        """The basis functions at the points, shaped (variants, points, functions)."""
        key = basis.element, basis.component, leaf.directions, leaf.side
        if key not in self._tables:
            side = self.sides[leaf.side]
            table = np.empty((len(side.points), len(self.weights), basis.element.dim))
            for variant, points in enumerate(side.points):
                table[variant] = basis.tabulate(leaf.directions, points, side.orientations[variant])
            self._tables[key] = table
        return self._tables[key]

    def positions(self, leaf: Leaf, blocks: slice = slice(None)) -> np.ndarray:
        """Where a function's dofs are in its array, shaped (blocks, functions, LANES)."""
        space = leaf.terminal.ufl_function_space()
        cell_dofs = basis_of(space.ufl_element(), leaf.component).cell_dofs
        return array_positions(space, self.sides[leaf.side].cells[blocks], cell_dofs).swapaxes(1, 2)

    def evaluated(self, nodes: Sequence[Node]) -> Iterator[tuple[slice, list[np.ndarray]]]:
        """Values of nodes free of the unknown and the time, a few blocks at a time."""
        length = max(_CHUNK_POINTS // (len(self.weights) * LANES), 1)
        for start in range(0, len(self.rows) if nodes else 0, length):
            blocks = slice(start, min(start + length, len(self.rows)))
            values = evaluate(nodes, lambda leaf, blocks=blocks: self._value(leaf, blocks))  # type: ignore[misc]
            shape = blocks.stop - start, len(self.weights), LANES
            yield blocks, [np.broadcast_to(value, shape) for value in values]

    def _value(self, leaf: Leaf, blocks: slice) -> np.ndarray | float:
        terminal, side = leaf.terminal, self.sides[leaf.side]
        if isinstance(terminal, uc.Constant):
            return constant_value(leaf)
        if isinstance(terminal, uc.QuadratureWeight):
            return self.weights[:, np.newaxis] * self.used[blocks, np.newaxis]
        if isinstance(terminal, uc.Coefficient):
            basis = basis_of(terminal.ufl_element(), leaf.component)
            dofs = terminal.x.array[self.positions(leaf, blocks)]
        elif isinstance(terminal, uc.SpatialCoordinate):
            basis = basis_of(self.mesh.ufl_domain().ufl_coordinate_element(), leaf.component)
            dofs = self._nodes(side.cells[blocks], leaf.component).swapaxes(1, 2)
        else:
            return self._geometry(leaf, blocks)
        table = self.table(basis, leaf)
        if (table == table[:, :1]).all():
            table = table[:, :1]
        return (table if len(table) == 1 else table[side.variants[blocks]]) @ dofs

    def _nodes(self, cells: np.ndarray, axis: int) -> np.ndarray:
        return self.mesh.geometry.x[self._cell_nodes[cells], axis]

    @cached_property
    def _cell_nodes(self) -> np.ndarray:
        # DOLFINx copies the whole array each time it is asked.
        return self.mesh.geometry.dofmaps[0]

    def _geometry(self, leaf: Leaf, blocks: slice) -> np.ndarray | float:
        side, cell = self.sides[leaf.side], self.mesh.basix_cell()
        variants = side.variants[blocks]
        facets = side.facets[variants]
        if isinstance(leaf.terminal, uc.CellCoordinate):
            return np.array(side.points)[variants][..., leaf.component, np.newaxis]
        per_facet = {
            uc.ReferenceNormal: basix.cell.facet_outward_normals,
            uc.CellFacetJacobian: basix.cell.facet_jacobians,
            uc.ReferenceFacetVolume: basix.cell.facet_reference_volumes,
            uc.FacetOrientation: lambda cell: (
                1 - 2.0 * np.array(basix.cell.facet_orientations(cell))
            ),
        }.get(type(leaf.terminal))
        if per_facet:
            values = np.asarray(per_facet(cell))[facets].reshape(len(facets), 1, -1)
            return values[..., leaf.component, np.newaxis]
        if isinstance(leaf.terminal, (uc.ReferenceCellVolume, uc.CellOrientation)):
            return 1.0 if isinstance(leaf.terminal, uc.CellOrientation) else basix.cell.volume(cell)

        item, axis = divmod(leaf.component, self.mesh.geometry.dim)
        corners = self._nodes(side.cells[blocks], axis).swapaxes(1, 2)
        if isinstance(leaf.terminal, uc.CellVertices):
            return corners[:, item, np.newaxis]
        edges = np.full(len(facets), item)
        if isinstance(leaf.terminal, uc.FacetEdgeVectors):
            edges = np.array([f[1][item] for f in basix.cell.sub_entity_connectivity(cell)[2]])[
                facets
            ]
        first, second = np.array(basix.topology(cell)[1])[edges].T
        block = np.arange(len(facets))
        return (corners[block, first] - corners[block, second])[:, np.newaxis]

    def _codes(self, pair: np.ndarray, oriented: bool, *, shared: bool) -> np.ndarray:
        """Local facet, facet permutation and cell orientation, packed in one number."""
        topology, cells = self.mesh.topology, pair[:, 0]
        codes = pair[:, 1].astype(np.int64) if self._on_facets else np.zeros(len(pair), np.int64)
        if oriented or shared:
            topology.create_entity_permutations()
        if shared and topology.dim > 1:
            count = len(basix.topology(self.mesh.basix_cell())[-2])
            turns = np.ravel(topology.get_facet_permutations())[cells * count + pair[:, 1]]
            codes |= turns.astype(np.int64) << 3
        if oriented:
            codes |= topology.get_cell_permutation_info()[cells].astype(np.int64) << 6
        return codes

    def _placed(self, points: np.ndarray, facet: int, turn: int) -> np.ndarray:
        """Facet points in the cell, turned as DOLFINx does so that both sides meet."""
        if not self._on_facets:
            return points
        cell = self.mesh.basix_cell()
        corners = basix.geometry(cell)[basix.topology(cell)[-2][facet]]
        rotations, reflected = divmod(turn, 2)
        for _ in range(rotations):
            last = 1 - points[:, 0] - (points[:, 1] if len(corners) == 3 else 0)
            points = np.column_stack([points[:, 1], last])
        if reflected:
            points = 1 - points if len(corners) == 2 else points[:, ::-1]
        axes = corners[1 : corners.shape[1]] - corners[0]
        return corners[0] + points[:, : len(axes)] @ axes


def constant_value(leaf: Leaf) -> float:
    """The present value of a Constant's component."""
    return float(np.ravel(leaf.terminal.value)[leaf.component])


def _blocks(codes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Groups rows with equal codes into blocks, keeping their order for the cache's sake."""
    order = np.lexsort(codes).astype(np.int32)
    boundaries = np.flatnonzero(np.any([np.diff(code[order]) for code in codes], axis=0)) + 1
    rows, used = [], []
    for group in np.split(order, boundaries):
        spare = -len(group) % LANES
        rows += [group, np.repeat(group[-1:], spare)]
        used += [np.ones(len(group), bool), np.zeros(spare, bool)]
    return np.concatenate(rows).reshape(-1, LANES), np.concatenate(used).reshape(-1, LANES)
