"""Halves the edges of a mesh of any shape and degree, and limits how often."""

import math
import os
import resource
from itertools import product

import basix
import numpy as np

from fe_resum.errors import OptionError
from fe_resum.io.mesh_files.arrays import Block, degree_of, distinct_rows
from fe_resum.io.mesh_files.node_order import lagrange, weights_at

_BYTES_PER_CELL = 300  # less than reading takes, so that no mesh that would fit is refused
# The corners of a simplex's children, each halfway between two corners of the parent. In Bey's
# order, repeated refinement gives tetrahedra of only three shapes.
_CHILDREN = {
    "triangle": ["00 01 02", "01 11 12", "02 12 22", "12 02 01"],
    "tetrahedron": [
        *["00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33"],
        *["01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"],
    ],
}
_WHOLE = 12**3  # makes whole the shares of the corners in a new node: sixths or quarters per axis


def most_cells() -> int:
    """How many cells one process can hold at best."""
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if (allowed := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        memory = min(memory, allowed)
    return min(memory // _BYTES_PER_CELL, np.iinfo(np.int32).max)


def check_refinements(cells: Block, times: int) -> None:
    """Refuses to make more cells than fit."""
    count, most = len(cells.nodes), most_cells()
    if times > (limit := max(0, math.floor(math.log2(most / count) / cells.dimension))):
        raise OptionError(
            f"refine={times} is too much: each refinement multiplies the {count} cells by "
            f"{2**cells.dimension}, and at most {most:.2g} fit in memory. The limit for this mesh "
            f"is refine={limit}."
        )


def refined(cells: Block, facets: Block, points: np.ndarray) -> tuple[Block, Block, np.ndarray]:
    """The children of each element in turn, and their points.

    The facets must be sides of the cells, and have only corners.
    """
    degree = degree_of(cells.shape, cells.nodes.shape[1])
    places, children = _pattern(cells.shape, degree)
    positions = weights_at(places, cells.shape, degree) @ points[cells.nodes]
    keys = _keys(cells.corners, weights_at(places, cells.shape))
    if facets.shape == "point":
        shares, facet_children = np.ones((1, 1)), np.zeros((1, 1), dtype=int)
    else:
        facet_places, facet_children = _pattern(facets.shape, 1)
        shares = weights_at(facet_places, facets.shape)
    facet_keys = _keys(facets.nodes, shares)
    facet_keys = np.pad(facet_keys, [(0, 0), (keys.shape[1] - facet_keys.shape[1], 0)])
    first, numbers = distinct_rows(np.vstack([keys, facet_keys]))
    nodes = numbers[: len(keys)].reshape(-1, len(places))[:, children]
    facet_nodes = numbers[len(keys) :].reshape(-1, len(shares))[:, facet_children]
    return (
        cells._replace(nodes=nodes.reshape(-1, children.shape[1])),
        facets._replace(nodes=facet_nodes.reshape(-1, facet_children.shape[1])),
        positions.reshape(-1, points.shape[1])[first],
    )


def _pattern(shape: str, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The new nodes in the reference cell, and which of them each child has."""
    corners = basix.geometry(basix.CellType[shape])
    if shape in _CHILDREN:
        pairs = [[list(map(int, pair)) for pair in child.split()] for child in _CHILDREN[shape]]
        children = corners[np.array(pairs)].mean(axis=2)
    else:
        shifts = np.array(list(product((0, 1), repeat=corners.shape[1])))
        children = (shifts[:, None] + corners) / 2
    places = weights_at(lagrange(shape, degree).points, shape) @ children
    places = places.reshape(-1, corners.shape[1])
    first, numbers = distinct_rows(np.rint(2 * degree * places))
    return places[first], numbers.reshape(len(children), -1)


def _keys(corners: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Names each new node by the old corners around it, alike in every element that has it."""
    whole = np.rint(_WHOLE * shares).astype(np.int64)
    keys = np.where(whole > 0, corners[:, None] * _WHOLE + whole, 0)
    return np.sort(keys.reshape(-1, corners.shape[1]), axis=1)
