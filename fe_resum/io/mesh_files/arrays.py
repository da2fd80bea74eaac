"""A mesh as arrays on one rank, whatever file it came from."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import basix
import numpy as np
from dolfinx.io.gmsh import PhysicalGroup

from fe_resum.errors import MeshError


class Shape(NamedTuple):
    """A reference cell, with its node counts at degrees 1, 2 and 3."""

    dimension: int
    node_counts: tuple[int, ...]


SHAPES = {
    "point": Shape(0, (1,)),
    "interval": Shape(1, (2, 3, 4)),
    "triangle": Shape(2, (3, 6, 10)),
    "quadrilateral": Shape(2, (4, 9, 16)),
    "tetrahedron": Shape(3, (4, 10, 20)),
    "hexahedron": Shape(3, (8, 27, 64)),
}


class Block(NamedTuple):
    """Elements of one shape, in DOLFINx's node order, that belong to the same groups."""

    shape: str
    nodes: np.ndarray
    tags: tuple[int, ...]

    @property
    def dimension(self) -> int:
        """Topological dimension of the elements."""
        return SHAPES[self.shape].dimension

    @property
    def corners(self) -> np.ndarray:
        """The elements' nodes without those that curve them."""
        return self.nodes[:, : SHAPES[self.shape].node_counts[0]]

    def split(self, tags: np.ndarray) -> Iterator["Block"]:
        """One block for each of the elements' group numbers."""
        for tag in np.unique(tags).tolist():
            yield Block(self.shape, self.nodes[tags == tag], (int(tag),))


@dataclass
class Elements:
    """What a mesh file holds. An element may occur in several blocks.

    Attributes:
        model_dimension: Of the geometry that was meshed, or 0 if the file does not say.
        may_lack_domain: Whether files of this kind often hold a boundary alone.
        refinements: How many of those asked for the reader has made itself.
    """

    points: np.ndarray
    blocks: list[Block]
    names: list[tuple[str, PhysicalGroup]] = field(default_factory=list)
    model_dimension: int = 0
    may_lack_domain: bool = False
    refinements: int = 0


def degree_of(shape: str, node_count: int) -> int:
    """The polynomial degree of an element, which must be of a kind that can be read."""
    if shape not in SHAPES:
        supported = ", ".join(list(SHAPES)[1:])
        raise MeshError(f"it has {shape} cells. Mesh it with one of: {supported}")
    if node_count not in SHAPES[shape].node_counts:
        raise MeshError(
            f"it has {shape} cells with {node_count} nodes. Use complete elements of order 1 to 3"
        )
    return SHAPES[shape].node_counts.index(node_count) + 1


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each different row first occurs, in sorted order, and each row's place in that list."""
    order = np.lexsort(rows.T[::-1])  # Several times faster than np.unique along an axis.
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = np.diff(rows[order], axis=0).any(axis=1)
    places = np.empty(len(rows), dtype=np.int64)
    places[order] = np.cumsum(is_new) - 1
    return order[is_new], places


def distinct_elements(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `distinct_rows`, whatever the order of each element's corners."""
    return distinct_rows(np.sort(corners, axis=1))


def sides(block: Block) -> Block:
    """The corners of each element's facets, element by element, in DOLFINx's order."""
    cell = basix.CellType[block.shape]
    local = np.array(basix.topology(cell)[-2])
    shape = basix.cell.subentity_types(cell)[-2][0].name
    return Block(shape, block.nodes[:, local].reshape(-1, local.shape[1]), ())


def check_nodes(nodes: np.ndarray, points: np.ndarray) -> None:
    """Refuses node numbers that are out of range."""
    if nodes.size and (nodes.min() < 0 or nodes.max() >= len(points)):
        raise MeshError("an element refers to a node that the file lacks")


def cells_of(blocks: list[Block]) -> list[Block]:
    """The blocks of the highest dimension, which must hold one kind of element."""
    blocks = [block for block in blocks if len(block.nodes)]
    dimension = max((block.dimension for block in blocks), default=0)
    if dimension == 0:
        raise MeshError("it has no cells")
    blocks = [block for block in blocks if block.dimension == dimension]
    kinds = sorted({f"{block.nodes.shape[1]}-node {block.shape}" for block in blocks})
    if len(kinds) > 1:
        raise MeshError(f"it mixes {' and '.join(kinds)} elements. Mesh it with one kind of cell")
    return blocks


def merge(blocks: list[Block]) -> tuple[np.ndarray, np.ndarray, list[frozenset[int]]]:
    """Lists each element once, in file order.

    Returns:
        The elements' nodes, each element's place in the last item, and the sets of tags that occur.
    """
    nodes = np.concatenate([block.nodes for block in blocks])
    corners = np.sort(nodes[:, : SHAPES[blocks[0].shape].node_counts[0]], axis=1)
    if (corners[:, 1:] == corners[:, :-1]).any():
        raise MeshError(f"it has a collapsed {blocks[0].shape} that uses one node twice")
    first, element = distinct_rows(corners)
    places: dict[frozenset[int], int] = {frozenset(): 0}
    membership = np.zeros(len(first), dtype=np.int32)
    ends = np.cumsum([len(block.nodes) for block in blocks])
    for block, members in zip(blocks, np.split(element, ends[:-1]), strict=True):
        before, tag_sets = membership[members], list(places)
        for old in np.unique(before):
            new = places.setdefault(tag_sets[old].union(block.tags), len(places))
            membership[members[before == old]] = new
    in_file_order = np.argsort(first)
    used, place = np.unique(membership[in_file_order], return_inverse=True)
    tag_sets = list(places)
    return nodes[first[in_file_order]], place.astype(np.int32), [tag_sets[k] for k in used]
