"""Turns sets that have names but no numbers into numbered groups of cells and facets."""

from functools import cached_property

import numpy as np
from dolfinx.io.gmsh import PhysicalGroup
from scipy import sparse

from fe_resum.io.mesh_files.arrays import Block, Elements, cells_of, distinct_elements, sides

_SHARP = np.cos(np.radians(30))  # the usual angle for telling an edge from a curved surface


class NamedSets:
    """The sets of elements and of nodes in a file."""

    def __init__(self) -> None:
        self._elements: dict[tuple[int, str], list[Block]] = {}
        self._nodes: dict[str, list[np.ndarray]] = {}

    def add_elements(self, name: str, block: Block) -> None:
        """Adds to a set of cells or facets."""
        if len(block.nodes):
            self._elements.setdefault((block.dimension, name), []).append(block)

    def add_nodes(self, name: str, nodes: np.ndarray) -> None:
        """Adds to a set of nodes, which stands for the facets between them."""
        self._nodes.setdefault(name, []).append(nodes)

    def as_groups(self, points: np.ndarray, blocks: list[Block]) -> Elements:
        """The mesh of these blocks, with a group for each set of its cells or facets."""
        parts = cells_of(blocks)
        cells = parts[0]._replace(nodes=np.vstack([part.nodes for part in parts]))
        self._span_facets(_Skeleton(cells, points))
        elements = Elements(points, [cells])
        last = 0
        for dimension in (cells.dimension, cells.dimension - 1):
            sets = {name: held for (d, name), held in self._elements.items() if d == dimension}
            numbers = last + _numbers(list(sets.values()))
            for (name, held), number in zip(sets.items(), numbers.tolist(), strict=True):
                elements.names.append((name, PhysicalGroup(dimension, number)))
                elements.blocks += [block._replace(tags=(number,)) for block in held]
            last = numbers.max(initial=last)
        return elements

    def _span_facets(self, skeleton: "_Skeleton") -> None:
        dimension = skeleton.cells.dimension
        for name, parts in self._nodes.items():
            if (dimension - 1, name) in self._elements:
                continue
            is_member = np.zeros(len(skeleton.points), dtype=bool)
            is_member[np.concatenate(parts)] = True
            namesakes = [is_member[b.corners] for b in self._elements.get((dimension, name), [])]
            if namesakes and all(held.all() for held in namesakes):
                continue
            if not skeleton.is_region(is_member):
                self.add_elements(name, skeleton.facets_between(is_member))
                # Abaqus/CAE saves a boundary as its nodes and the cells that touch them.
                if namesakes and all(held.any(axis=1).all() for held in namesakes):
                    del self._elements[dimension, name]


class _Skeleton:
    """The facets of a mesh, for finding those that a set of nodes stands for."""

    def __init__(self, cells: Block, points: np.ndarray) -> None:
        self.cells, self.points = cells, points

    @cached_property
    def _facets(self) -> tuple[Block, np.ndarray]:
        """The exterior facets, and the corners of the interior ones."""
        facets = sides(self.cells)
        first, places = distinct_elements(facets.nodes)
        is_exterior = np.bincount(places) == 1
        return facets._replace(nodes=facets.nodes[first[is_exterior]]), facets.nodes[
            first[~is_exterior]
        ]

    def is_region(self, is_member: np.ndarray) -> bool:
        """Whether the nodes are those of some cells, and not all on the boundary."""
        corners = self.cells.corners
        members = np.unique(corners[is_member[corners]])
        filled = np.isin(members, corners[is_member[corners].all(axis=1)]).all()
        return bool(filled and not np.isin(members, self._facets[0].nodes).all())

    def facets_between(self, is_member: np.ndarray) -> Block:
        """The facets with all corners in the set; interior ones only where no others reach."""
        exterior, interior = self._facets
        chosen = is_member[exterior.nodes].all(axis=1)
        if exterior.shape == "triangle":
            chosen &= ~self._round_the_corner(chosen)
        interior = interior[is_member[interior].all(axis=1)]
        interior = interior[~np.isin(interior, exterior.nodes[chosen]).all(axis=1)]
        return exterior._replace(nodes=np.vstack([exterior.nodes[chosen], interior]))

    @cached_property
    def _smooth_neighbours(self) -> sparse.csr_array:
        """Which exterior triangles share an edge that is not sharp."""
        exterior = self._facets[0]
        _, edges = distinct_elements(sides(exterior).nodes)
        incidence = sparse.csr_array((np.ones(len(edges)), (np.arange(len(edges)) // 3, edges)))
        rows, columns = (incidence @ incidence.T).nonzero()
        a, b, c = self.points[exterior.nodes.T]
        normals = np.cross(b - a, c - a)
        areas = np.linalg.norm(normals, axis=1)
        cosines = np.abs((normals[rows] * normals[columns]).sum(axis=1))
        smooth = (rows != columns) & (cosines > _SHARP * areas[rows] * areas[columns])
        return sparse.csr_array((smooth.astype(float), (rows, columns)))

    def _round_the_corner(self, chosen: np.ndarray) -> np.ndarray:
        """The triangles in a corner of another face, such as an inlet's between two walls."""
        corners, neighbours = self._facets[0].nodes, self._smooth_neighbours
        alone = chosen & (neighbours @ chosen == 0) & (neighbours @ ~chosen > 0)
        return alone & np.isin(corners, corners[chosen & ~alone]).all(axis=1)


def _numbers(sets: list[list[Block]]) -> np.ndarray:
    """Numbers from 1 in the sets' order, but after any set that holds them. Equal sets share one.

    Tags hold the highest number, so a set of everything does not hide the others.
    """
    if not sets:
        return np.empty(0, dtype=np.int64)
    width = max(block.corners.shape[1] for held in sets for block in held)
    corners = [
        np.vstack([np.pad(b.corners + 1, [(0, 0), (0, width - b.corners.shape[1])]) for b in held])
        for held in sets
    ]
    _, elements = distinct_elements(np.vstack(corners))
    owners = np.repeat(np.arange(len(sets)), [len(rows) for rows in corners])
    holds = sparse.csr_array((np.ones(len(owners)), (owners, elements))).sign()
    common = (holds @ holds.T).tocoo()
    sizes = common.diagonal()
    inner, outer = (index[common.data == sizes[common.row]] for index in (common.row, common.col))
    equal = sizes[inner] == sizes[outer]
    first_equal = np.arange(len(sets))
    np.minimum.at(first_equal, inner[equal], outer[equal])
    depths = np.bincount(inner[~equal], minlength=len(sets))
    return 1 + np.unique(depths * len(sets) + first_equal, return_inverse=True)[1]
