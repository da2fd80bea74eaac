"""A mesh as arrays on one rank, whatever file it came from."""

from dataclasses import dataclass, field
from typing import NamedTuple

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


@dataclass
class Elements:
    """What a mesh file holds. An element may occur in several blocks."""

    points: np.ndarray
    blocks: list[Block]
    names: list[tuple[str, PhysicalGroup]] = field(default_factory=list)
    model_dimension: int = 0


def degree_of(shape: str, node_count: int) -> int:
    """The polynomial degree of an element, which must be of a kind that can be read."""
    if shape not in SHAPES:
        raise MeshError(f"it has {shape} cells. Supported: {', '.join(list(SHAPES)[1:])}")
    if node_count not in SHAPES[shape].node_counts:
        raise MeshError(
            f"it has {shape} cells with {node_count} nodes. Use complete elements of order 1 to 3 "
            "(in Gmsh, Mesh.SecondOrderIncomplete = 0)"
        )
    return SHAPES[shape].node_counts.index(node_count) + 1


def merge(blocks: list[Block]) -> tuple[np.ndarray, np.ndarray, list[frozenset[int]]]:
    """Lists each element once, in file order.

    Returns:
        The elements' nodes, each element's place in the last item, and the sets of tags that occur.
    """
    kinds = sorted({f"{block.nodes.shape[1]}-node {block.shape}" for block in blocks})
    if len(kinds) > 1:
        raise MeshError(f"it mixes {' and '.join(kinds)} elements. Mesh it with one kind of cell")
    nodes = np.concatenate([block.nodes for block in blocks])
    corners = np.sort(nodes[:, : SHAPES[blocks[0].shape].node_counts[0]], axis=1)
    if (corners[:, 1:] == corners[:, :-1]).any():
        raise MeshError(f"it has a collapsed {blocks[0].shape} that uses one node twice")
    _, first, element = np.unique(corners, axis=0, return_index=True, return_inverse=True)
    places: dict[frozenset[int], int] = {frozenset(): 0}
    membership = np.zeros(len(first), dtype=np.int32)
    ends = np.cumsum([len(block.nodes) for block in blocks])
    for block, members in zip(blocks, np.split(element.ravel(), ends[:-1]), strict=True):
        before, tag_sets = membership[members], list(places)
        for old in np.unique(before):
            new = places.setdefault(tag_sets[old].union(block.tags), len(places))
            membership[members[before == old]] = new
    in_file_order = np.argsort(first)
    used, place = np.unique(membership[in_file_order], return_inverse=True)
    tag_sets = list(places)
    return nodes[first[in_file_order]], place.astype(np.int32), [tag_sets[k] for k in used]
