"""Makes of a file's elements the arrays that DOLFINx builds a mesh from."""

from dataclasses import dataclass

import numpy as np
from dolfinx.io.gmsh import PhysicalGroup

from fe_resum.errors import MeshError
from fe_resum.io.mesh_files.arrays import (
    Block,
    Elements,
    cells_of,
    check_nodes,
    distinct_elements,
    merge,
    sides,
)
from fe_resum.io.mesh_files.coordinates import doubled, kept_coordinates, place_of
from fe_resum.io.mesh_files.node_order import completed
from fe_resum.io.mesh_files.refinement import check_refinements, refined


@dataclass
class Layout:
    """What every rank needs to know of the file."""

    shape: str
    cell_groups: list[frozenset[int]]
    facet_groups: list[frozenset[int]]
    names: list[tuple[str, PhysicalGroup]]
    warnings: list[str]


def prepare(elements: Elements, refine: int, kept: int | None) -> tuple[Layout, list[np.ndarray]]:
    """Picks out cells and facets, drops the nodes and coordinates that no cell uses, and refines.

    Returns:
        The layout, and the points, the cells, their places in `cell_groups`, the corners of the
        facets and their places in `facet_groups`.
    """
    for block in elements.blocks:
        check_nodes(block.nodes, elements.points)
        if any(abs(tag) > np.iinfo(np.int32).max for tag in block.tags):
            raise MeshError(f"its group number {max(block.tags, key=abs)} needs more than 32 bits")
    cell_blocks = cells_of(elements.blocks)
    nodes, cell_members, cell_groups = merge(cell_blocks)
    cells = Block(cell_blocks[0].shape, nodes, ())
    check_refinements(cells, refine - elements.refinements)
    facets, facet_members, facet_groups, strays = _grouped_sides(elements.blocks, cells)
    layout = Layout(cells.shape, cell_groups, facet_groups, elements.names, [])
    if strays:
        layout.warnings.append(
            f"{strays} tagged facets are not sides of any cell, and are left out."
        )

    used = np.unique(nodes)
    number = np.full(len(elements.points), -1, dtype=np.int64)
    number[used] = np.arange(len(used))
    cells, facets = (block._replace(nodes=number[block.nodes]) for block in (cells, facets))
    points = kept_coordinates(elements.points[used], cells.dimension, kept)
    if kept is None:
        _refuse_boundary(elements, cells, points.shape[1])
    if len(twins := doubled(points[np.unique(cells.corners)])):
        layout.warnings.append(
            f"{len(twins)} nodes lie on other nodes ({place_of(twins)}), so the mesh is cut there "
            "and nothing crosses the cut. Unless it is meant as a crack, merge those nodes."
        )

    cells, points = completed(cells, points)
    for _ in range(refine - elements.refinements):
        cells, facets, points = refined(cells, facets, points)
        cell_members = np.repeat(cell_members, 2**cells.dimension)
        facet_members = np.repeat(facet_members, 2**facets.dimension)
    return layout, [points, cells.nodes, cell_members, facets.nodes, facet_members]


def _grouped_sides(
    blocks: list[Block], cells: Block
) -> tuple[Block, np.ndarray, list[frozenset[int]], int]:
    """The grouped facets that are sides of cells, as `merge` lists them, and how many are not."""
    facets = sides(cells._replace(nodes=cells.nodes[:0]))
    grouped = [b for b in blocks if b.dimension == facets.dimension and b.tags and len(b.nodes)]
    strays = sum(len(block.nodes) for block in grouped if block.shape != facets.shape)
    fitting = [b._replace(nodes=b.corners) for b in grouped if b.shape == facets.shape]
    if not fitting:
        return facets, np.empty(0, dtype=np.int32), [], strays
    corners, members, groups = merge(fitting)
    near = np.isin(cells.corners, corners).sum(axis=1) >= corners.shape[1]
    candidates = sides(cells._replace(nodes=cells.nodes[near])).nodes
    first, places = distinct_elements(np.vstack([candidates, corners]))
    found = first[places[len(candidates) :]]
    is_side = found < len(candidates)
    facets = facets._replace(nodes=candidates[found[is_side]])
    return facets, members[is_side], groups, strays + int((~is_side).sum())


def _refuse_boundary(elements: Elements, cells: Block, coordinates: int) -> None:
    is_curve = cells.dimension == 1 < coordinates
    if elements.model_dimension > cells.dimension or (
        is_curve and (elements.may_lack_domain or 1 not in np.bincount(cells.corners.ravel()))
    ):
        raise MeshError(
            f"it has only elements of dimension {cells.dimension}, which look like a boundary. "
            "Meshers such as Gmsh save only what is in a group, so put the domain in one too. If "
            f"this is the mesh you mean, pass geometric_dimension={coordinates}"
        )
