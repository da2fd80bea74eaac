"""Puts the nodes of elements in DOLFINx's order.

All formats list the corners first, and go round a quadrilateral. They differ in the order of the
other nodes, even between versions and writers, so that order is found from where the nodes are.
"""

import basix
import numpy as np
from scipy.optimize import linear_sum_assignment

from fe_resum.io.mesh_files.arrays import SHAPES, Block, check_nodes, degree_of, distinct_elements

_CORNERS = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}
_INCOMPLETE = {("quadrilateral", 8), ("hexahedron", 20)}  # quadratic, with nodes on edges only
_SAMPLE = 1000  # elements; enough for a few distorted ones not to matter


def lagrange(shape: str, degree: int) -> basix.finite_element.FiniteElement:
    """The element whose points are the nodes of a cell."""
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, basix.CellType[shape], degree, variant)


def weights_at(points: np.ndarray, shape: str, degree: int = 1) -> np.ndarray:
    """The share of each node of a cell in each of some points of the reference cell."""
    return lagrange(shape, degree).tabulate(0, points)[0, :, :, 0]


def ordered(shape: str, nodes: np.ndarray, points: np.ndarray) -> Block:
    """A file's elements as a block without groups."""
    nodes = nodes.astype(np.int64)
    check_nodes(nodes, points)
    sample = nodes[:: 1 + len(nodes) // _SAMPLE]
    return Block(shape, nodes[:, node_order(shape, points[sample])], ())


def node_order(shape: str, positions: np.ndarray) -> np.ndarray:
    """The file's column for each DOLFINx node, given the positions by element and column."""
    width = positions.shape[1]
    degree = 2 if (shape, width) in _INCOMPLETE else degree_of(shape, width)
    count = SHAPES[shape].node_counts[0]
    corners = np.array(_CORNERS.get(shape, range(count)))
    if degree == 1:
        return corners
    positions = np.nan_to_num(positions - positions[:, :1])
    straight = (
        weights_at(lagrange(shape, degree).points[count:width], shape) @ positions[:, corners]
    )
    distances = ((straight[:, :, None] - positions[:, None, count:]) ** 2).sum(axis=(0, 3))
    return np.concatenate([corners, count + linear_sum_assignment(distances)[1]])


def completed(cells: Block, points: np.ndarray) -> tuple[Block, np.ndarray]:
    """Adds the nodes that 8-node quadrilaterals and 20-node hexahedra lack, keeping their shape."""
    shape, nodes = cells.shape, cells.nodes
    if (shape, nodes.shape[1]) not in _INCOMPLETE:
        return cells, points
    element, given = lagrange(shape, 2), nodes.shape[1]
    basis = basix.create_element(
        basix.ElementFamily.serendipity,
        element.cell_type,
        2,
        basix.LagrangeVariant.equispaced,
        basix.DPCVariant.simplex_equispaced,
    ).tabulate(0, element.points)[0, :, :, 0]
    added = (basis[given:] @ np.linalg.inv(basis[:given])) @ points[nodes]
    columns, all_points = [nodes], [points]
    for dimension in range(2, cells.dimension + 1):
        corners = nodes[:, basix.topology(element.cell_type)[dimension]]
        first, places = distinct_elements(corners.reshape(-1, corners.shape[2]))
        columns.append(sum(map(len, all_points)) + places.reshape(len(nodes), -1))
        middles = added[:, np.ravel(element.entity_dofs[dimension]) - given]
        all_points.append(middles.reshape(-1, points.shape[1])[first])
    return Block(shape, np.hstack(columns), cells.tags), np.vstack(all_points)
