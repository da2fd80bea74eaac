"""The same reference points in many cells or parts of cells, and the data's values there."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import basix
import numpy as np
import ufl.classes as uc
from dolfinx import fem
from dolfinx.mesh import Mesh

from fe_resum.forms.bases import Basis, array_positions, bases_of, basis_of
from fe_resum.forms.mesh_links import MeshLinks
from fe_resum.forms.scalarise import Leaf
from fe_resum.jets.graph import Node, evaluate
from fe_resum.jets.layout import LANES

_CHUNK_POINTS = 1 << 16
# Where a variant's code holds the facet's turn, the absence and the cell's orientation. The local
# number of the facet comes first.
_TURN, _ABSENT, _ORIENTATION = 4, 7, 8


class Rule(NamedTuple):
    """Points and weights on the reference shape of the entities of one dimension."""

    dimension: int
    points: np.ndarray
    weights: np.ndarray


class Side(NamedTuple):
    """One cell of each entity. A block's cells see the points alike: they share a variant.

    Attributes:
        cells: Shaped (blocks, LANES).
        variants: Each block's variant.
        facets: Each variant's local number of its facet, ridge or vertex.
        absent: Marks the variants that lie outside the mesh, which is then a submesh.
        orientations: Each variant's cell permutation info.
        points: Each variant's points on the reference cell.
    """

    cells: np.ndarray
    variants: np.ndarray
    facets: np.ndarray
    absent: np.ndarray
    orientations: np.ndarray
    points: list[np.ndarray]


class Points:
    """Arrays over the points are shaped (blocks, points, LANES), or broadcast to that.

    Args:
        mesh: The mesh.
        entities: Rows of (cell), (cell, local number), or two such pairs.
        rule: Where the points are in each entity.
        spaces: Of the functions that will be evaluated. Making the points is collective.
        links: Join the mesh with those of the spaces.

    Attributes:
        rows: Each lane's row in `entities`; spare lanes repeat one.
        used: Which lanes are not spare.
    """

    def __init__(
        self,
        mesh: Mesh,
        entities: np.ndarray,
        rule: Rule,
        spaces: Sequence[fem.FunctionSpace],
        links: MeshLinks,
    ) -> None:
        self.mesh, self._rule, self.weights = mesh, rule, rule.weights
        self._tables: dict[tuple, np.ndarray] = {}
        self._domain = own = mesh.ufl_domain()
        meshes = {own: mesh} | {space.ufl_domain(): space.mesh for space in spaces}
        oriented = {
            space.ufl_domain()
            for space in spaces
            if any(basis.is_oriented for basis in bases_of(space.ufl_element()))
        }
        pairs = [entities[:, i : i + 2] for i in range(0, entities.shape[1], 2)]
        dimensions = {other.topology.dim for other in meshes.values()}
        cells, codes = {}, {}
        for side, pair in enumerate(pairs):
            place = self._place_codes(pair, shared=len(pairs) > 1 or len(dimensions) > 1)
            for domain, other in meshes.items():
                is_whole = other.topology.dim == mesh.topology.dim
                found = pair[:, 0] if is_whole else self._entity_numbers(pair)
                found = found if domain == own else links.cells(own, found, domain)
                code = place * is_whole | (found < 0) << _ABSENT
                if domain in oriented:
                    other.topology.create_entity_permutations()
                    turned = np.append(other.topology.get_cell_permutation_info(), 0)[found]
                    code |= turned.astype(np.int64) << _ORIENTATION
                cells[domain, side], codes[domain, side] = found.clip(0), code
        self.rows, self.used = _blocks(list(codes.values()))
        self._sides = {
            (domain, side): self._side(meshes[domain], cells[domain, side], code)
            for (domain, side), code in codes.items()
        }

    def side_of(self, leaf: Leaf) -> Side:
        """The cells in which a leaf is evaluated. Geometry is always that of the own mesh."""
        is_function = isinstance(leaf.terminal, uc.FormArgument)
        domain = leaf.terminal.ufl_function_space().ufl_domain() if is_function else self._domain
        return self._sides[domain, leaf.side]

    @property
    def is_within_all_meshes(self) -> bool:
        """Whether every function has a cell at each of this rank's entities."""
        return not any(side.absent.any() for side in self._sides.values())

    def table(self, basis: Basis, leaf: Leaf) -> np.ndarray:
        """The basis functions at the points, shaped (variants, points, functions)."""
        side = self.side_of(leaf)
        key = basis.element, basis.component, leaf.directions, id(side)
        if key not in self._tables:
            table = np.zeros((len(side.points), len(self.weights), basis.element.dim))
            for variant in np.flatnonzero(~side.absent):
                points, orientation = side.points[variant], side.orientations[variant]
                table[variant] = basis.tabulate(leaf.directions, points, orientation)
            self._tables[key] = table
        return self._tables[key]

    def positions(self, leaf: Leaf, blocks: slice = slice(None)) -> np.ndarray:
        """Where a function's dofs are in its array, shaped (blocks, functions, LANES)."""
        space = leaf.terminal.ufl_function_space()
        cell_dofs = basis_of(space.ufl_element(), leaf.component).cell_dofs
        return array_positions(space, self.side_of(leaf).cells[blocks], cell_dofs).swapaxes(1, 2)

    def evaluated(self, nodes: Sequence[Node]) -> Iterator[tuple[slice, list[np.ndarray]]]:
        """Values of nodes free of the unknown and the time, a few blocks at a time."""
        length = max(_CHUNK_POINTS // (len(self.weights) * LANES), 1)
        for start in range(0, len(self.rows) if nodes else 0, length):
            blocks = slice(start, min(start + length, len(self.rows)))
            values = evaluate(nodes, lambda leaf, blocks=blocks: self._value(leaf, blocks))  # type: ignore[misc]
            shape = blocks.stop - start, len(self.weights), LANES
            yield blocks, [np.broadcast_to(value, shape) for value in values]

    def is_flat(self, node: Node) -> bool:
        """Whether an input or a fixed node has one value at all points of an entity."""
        if "unknown" in node.kinds:
            leaf = node.payload
            return _is_flat(self.table(basis_of(leaf.terminal.ufl_element(), leaf.component), leaf))
        (sample,) = evaluate([node], lambda leaf: self._value(leaf, slice(0, 1)))
        return np.shape(sample)[-2:-1] in ((), (1,))

    def _value(self, leaf: Leaf, blocks: slice) -> np.ndarray | float:
        terminal, side = leaf.terminal, self.side_of(leaf)
        if isinstance(terminal, uc.Constant):
            return constant_value(leaf)
        if isinstance(terminal, uc.QuadratureWeight):
            return self.weights[:, np.newaxis] * self.used[blocks, np.newaxis]
        if isinstance(terminal, uc.Coefficient):
            if side.absent.all():
                return 0.0
            basis = basis_of(terminal.ufl_element(), leaf.component)
            dofs = terminal.x.array[self.positions(leaf, blocks)]
        elif isinstance(terminal, uc.SpatialCoordinate):
            basis = basis_of(self.mesh.ufl_domain().ufl_coordinate_element(), leaf.component)
            dofs = self._nodes(side.cells[blocks], leaf.component).swapaxes(1, 2)
        else:
            return self._geometry(leaf, blocks)
        table = self.table(basis, leaf)
        if _is_flat(table):
            table = table[:, :1]
        return (table if len(table) == 1 else table[side.variants[blocks]]) @ dofs

    def _nodes(self, cells: np.ndarray, axis: int) -> np.ndarray:
        return self.mesh.geometry.x[self._cell_nodes[cells], axis]

    @cached_property
    def _cell_nodes(self) -> np.ndarray:
        # DOLFINx copies the whole array each time it is asked.
        return self.mesh.geometry.dofmaps[0]

    def _geometry(self, leaf: Leaf, blocks: slice) -> np.ndarray | float:
        side, cell = self.side_of(leaf), self.mesh.basix_cell()
        variants = side.variants[blocks]
        facets = side.facets[variants]
        if isinstance(leaf.terminal, uc.CellCoordinate):
            return np.array(side.points)[variants][..., leaf.component, np.newaxis]
        per_facet = {
            uc.ReferenceNormal: basix.cell.facet_outward_normals,
            uc.CellFacetJacobian: basix.cell.facet_jacobians,
            uc.CellRidgeJacobian: basix.cell.edge_jacobians,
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

    def _place_codes(self, pair: np.ndarray, *, shared: bool) -> np.ndarray:
        """The local number of each entity and, if other cells see it too, its permutation."""
        topology = self.mesh.topology
        if pair.shape[1] == 1:
            return np.zeros(len(pair), np.int64)
        codes = pair[:, 1].astype(np.int64)
        if shared and self._rule.dimension:
            topology.create_entity_permutations()
            count = len(basix.topology(self.mesh.basix_cell())[-2])
            turns = np.ravel(topology.get_facet_permutations())[pair[:, 0] * count + pair[:, 1]]
            codes |= turns.astype(np.int64) << _TURN
        return codes

    def _entity_numbers(self, pair: np.ndarray) -> np.ndarray:
        topology = self.mesh.topology
        parts = topology.connectivity(topology.dim, self._rule.dimension)
        return parts.array[parts.offsets[pair[:, 0]] + pair[:, 1]]

    def _side(self, mesh: Mesh, cells: np.ndarray, codes: np.ndarray) -> Side:
        kinds, variants = np.unique(codes[self.rows[:, 0]], return_inverse=True)
        facets, turns = kinds % (1 << _TURN), kinds % (1 << _ABSENT) >> _TURN
        placed = [self._placed(mesh, *kind) for kind in zip(facets, turns, strict=True)]
        absent, orientations = kinds >> _ABSENT & 1 == 1, kinds >> _ORIENTATION
        return Side(
            cells[self.rows], variants.astype(np.int32), facets, absent, orientations, placed
        )

    def _placed(self, mesh: Mesh, facet: int, turn: int) -> np.ndarray:
        """The points in a mesh's cell, turned as DOLFINx does so that both sides meet."""
        dimension, points, _ = self._rule
        if dimension == mesh.topology.dim:
            return points
        cell = mesh.basix_cell()
        corners = basix.geometry(cell)[basix.topology(cell)[dimension][facet]]
        rotations, reflected = divmod(turn, 2)
        for _ in range(rotations):
            last = 1 - points[:, 0] - (points[:, 1] if len(corners) == 3 else 0)
            points = np.column_stack([points[:, 1], last])
        if reflected:
            points = 1 - points if len(corners) == 2 else points[:, ::-1]
        return corners[0] + points[:, :dimension] @ (corners[1 : dimension + 1] - corners[0])


def constant_value(leaf: Leaf) -> float:
    """The present value of a Constant's component."""
    return float(np.ravel(leaf.terminal.value)[leaf.component])


def _is_flat(table: np.ndarray) -> bool:
    return bool((table == table[:, :1]).all())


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
