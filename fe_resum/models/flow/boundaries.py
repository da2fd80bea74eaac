"""Sorts a flow's boundary into walls and open parts."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh
from dolfinx.mesh import Mesh
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from ufl.classes import Expr

from fe_resum.assembly.boundary_values import BoundaryData
from fe_resum.assembly.dofs.conditions import SortedConditions
from fe_resum.errors import OptionError
from fe_resum.forms.expressions import Given
from fe_resum.io.mesh_files.coordinates import place_of
from fe_resum.io.meshes import grouped_facets
from fe_resum.parallel import on_any_rank, raised_together, warn_together

type OpenBoundary = tuple[np.ndarray, Expr]

_MOST_PLACES = 4  # in one warning
_FLAT = 1e-6  # of a side's size


def check_fills_space(mesh: Mesh) -> None:
    """Refuses a surface in 3D, such as a flat mesh in another plane than z = 0. Collective."""
    if (mesh.topology.dim, mesh.geometry.dim) == (2, 3):
        x = mesh.geometry.x
        ends = mesh.comm.allgather(np.array([x.min(axis=0), x.max(axis=0)]) if len(x) else x)
        raise OptionError(
            f"NavierStokes needs a plane mesh or a solid, but this is a surface in 3D "
            f"({place_of(np.vstack(ends))}). If it is flat, draw it in the plane z = 0, or pass "
            "geometric_dimension=2 to read_mesh. If it bounds a solid, mesh the volume and put it "
            "in a group."
        )


def checked_facets(facets: np.ndarray, mesh: Mesh, name: str) -> np.ndarray:
    """The owned ones among the user's boundary facets, of which there must be some. Collective."""
    exterior = exterior_facets(mesh)
    index_map = mesh.topology.index_map(mesh.topology.dim - 1)
    with raised_together(mesh.comm):
        facets = np.asarray(facets)
        count = index_map.size_local + index_map.num_ghosts
        if facets.ndim != 1 or (
            len(facets) and (facets.dtype.kind not in "iu" or max(facets) >= count)
        ):
            raise OptionError(
                f"{name} needs an array of facet indices, as from data.facets(name) or "
                "locate_entities_boundary."
            )
        facets = np.unique(facets[facets < index_map.size_local]).astype(np.int32)
        if not np.isin(facets, exterior).all():
            raise OptionError(f"{name} was given interior facets. Give boundary facets.")
    if not on_any_rank(mesh.comm, len(facets) > 0):
        raise OptionError(f"{name} has no facets. Check its tag.")
    return facets


def checked_open_boundaries(
    pairs: Sequence[tuple[np.ndarray, Given]] | None, mesh: Mesh
) -> list[OpenBoundary]:
    """The user's pairs as owned boundary facets and UFL; the later wins an overlap. Collective."""
    with raised_together(mesh.comm):
        try:
            given = [(f, ufl.as_ufl(p)) for f, p in ([] if pairs is None else pairs)]
            valid = all(pressure.ufl_shape == () for _, pressure in given)
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise OptionError(
                "open_boundaries must be a list of (facets, pressure): an array of facet "
                "indices, and a number or scalar UFL."
            )
    checked: list[OpenBoundary] = []
    for index, (facets, pressure) in enumerate(given):
        facets = checked_facets(facets, mesh, f"Open boundary {index}")
        checked = [(np.setdiff1d(f, facets), p) for f, p in checked] + [(facets, pressure)]
    return checked


def check_open(boundaries: Sequence[OpenBoundary], permeable: np.ndarray, comm: MPI.Comm) -> None:
    """Refuses a pressure that would have no effect. Collective."""
    for index, (facets, _) in enumerate(boundaries):
        if not on_any_rank(comm, np.isin(facets, permeable).any()):
            raise OptionError(
                f"The pressure on open boundary {index} would have no effect: each of its facets "
                "is periodic, or has a condition on the normal velocity or a later pressure. "
                "Remove one of them; drive a periodic flow with force."
            )


def warn_of_forgotten_walls(
    boundaries: Sequence[OpenBoundary],
    permeable: np.ndarray,
    conditions: SortedConditions,
    boundary: BoundaryData,
) -> None:
    """Warns of facets that are open only because nothing was said of them. Collective.

    Saying nothing is also the way to get an outflow. So this warns only of facets that the mesh's
    file leaves out of every group, and of those that the given pressures need no outflow at. One
    flat side that remains beside a single driving pressure is taken as the outlet.
    """
    mesh = conditions.numbering.spaces[0].mesh
    facets = np.setdiff1d(permeable, np.concatenate([permeable[:0], *(f for f, _ in boundaries)]))
    facets = facets[_free_axes(conditions, boundary, facets).all(axis=1)]
    grouped = grouped_facets(mesh)
    ungrouped = _gathered_corners(
        mesh, facets[:0] if grouped is None else np.setdiff1d(facets, grouped)
    )
    corners, reason = ungrouped, "are in no group of the mesh and have no condition"
    if not len(corners) and boundaries:
        corners, reason = _gathered_corners(mesh, facets), "have no condition and no pressure"
        drives_alone = len(boundaries) == 1 and not isinstance(boundaries[0][1], ufl.classes.Zero)
        if len(corners) and drives_alone and _is_one_flat_side(corners):
            return
    if len(corners):
        pieces = _pieces(corners)
        places = [place_of(piece) for piece in pieces[:_MOST_PLACES]]
        places += ["and more"] * (len(pieces) > _MOST_PLACES)
        warn_together(
            mesh.comm,
            f"{len(corners)} boundary facets {reason}, so fluid flows through them at pressure 0 "
            f"({'; '.join(places)}). If they are a wall, add them to the walls' group or "
            "condition. If they are an outlet, give them the pressure 0 in open_boundaries.",
        )


def _gathered_corners(mesh: Mesh, facets: np.ndarray) -> np.ndarray:
    """The coordinates of every rank's facets, by facet and corner. Collective."""
    nodes = dolfinx_mesh.entities_to_geometry(mesh, mesh.topology.dim - 1, facets)
    return np.concatenate(mesh.comm.allgather(mesh.geometry.x[nodes, : mesh.geometry.dim]))


def _pieces(corners: np.ndarray) -> list[np.ndarray]:
    """The points of each connected piece of some facets."""
    points, nodes = np.unique(corners.reshape(-1, corners.shape[2]), axis=0, return_inverse=True)
    nodes = nodes.reshape(len(corners), -1)
    ends = np.repeat(nodes[:, 0], nodes.shape[1]), nodes.ravel()
    links = sparse.coo_array((np.ones(nodes.size), ends), shape=(len(points),) * 2)
    count, piece = connected_components(links, directed=False)
    return [points[piece == index] for index in range(min(count, _MOST_PLACES + 1))]


def _is_one_flat_side(corners: np.ndarray) -> bool:
    points, *others = _pieces(corners)
    spreads = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return not others and spreads[-1] <= _FLAT * spreads[0]


def facet_measure(mesh: Mesh, parts: Sequence[np.ndarray]) -> ufl.Measure:
    """A measure whose subdomain i is the i-th of some disjoint arrays of boundary facets."""
    facets = np.concatenate([np.empty(0, np.int32), *parts])
    numbers = np.repeat(np.arange(len(parts), dtype=np.int32), [len(part) for part in parts])
    order = np.argsort(facets)
    tags = dolfinx_mesh.meshtags(mesh, mesh.topology.dim - 1, facets[order], numbers[order])
    return ufl.Measure("ds", mesh, subdomain_data=tags)


def traction(boundaries: Sequence[OpenBoundary], test: ufl.Argument, mesh: Mesh) -> ufl.Form:
    """The pressures' term in the momentum equation."""
    ds, normal = facet_measure(mesh, [facets for facets, _ in boundaries]), ufl.FacetNormal(mesh)
    return sum(p * ufl.dot(normal, test) * ds(i) for i, (_, p) in enumerate(boundaries))


def permeable_facets(conditions: SortedConditions, boundary: BoundaryData) -> np.ndarray:
    """The owned boundary facets on which the normal velocity is free. Collective."""
    (space,) = conditions.numbering.spaces
    mesh = space.mesh
    dimension = mesh.topology.dim
    facets = exterior_facets(mesh)
    if (closed := conditions.closed_facets(mesh.ufl_domain())) is not None:
        facets = np.setdiff1d(facets, closed)
    free_axes = _free_axes(conditions, boundary, facets)

    corners = mesh.geometry.x[dolfinx_mesh.entities_to_geometry(mesh, dimension - 1, facets)]
    second_edge = corners[:, 2] - corners[:, 0] if dimension == 3 else np.array([0.0, 0.0, 1.0])
    normals = np.abs(np.cross(corners[:, 1] - corners[:, 0], second_edge))[:, :dimension]
    return facets[(free_axes * normals).sum(axis=1) > 1e-8 * normals.sum(axis=1)]


def _free_axes(
    conditions: SortedConditions, boundary: BoundaryData, facets: np.ndarray
) -> np.ndarray:
    """Whether each component of the velocity is free at any node of each facet. Collective."""
    (space,) = conditions.numbering.spaces
    topology, dimension = space.mesh.topology, space.mesh.topology.dim
    free = conditions.numbering.at_dofs(0, ~boundary.fixed)
    kind = fem.IntegralType.exterior_facet
    cells, local = fem.compute_integration_domains(kind, topology, facets).reshape(-1, 2).T
    closures = np.array(space.element.basix_element.entity_closure_dofs[dimension - 1])
    nodes = space.dofmap.list[cells[:, np.newaxis], closures[local]]
    return free.reshape(-1, dimension)[nodes].any(axis=1)


def exterior_facets(mesh: Mesh) -> np.ndarray:
    """The owned boundary facets. Collective."""
    dimension = mesh.topology.dim
    mesh.topology.create_connectivity(dimension - 1, dimension)
    mesh.topology.create_connectivity(dimension, dimension - 1)
    return dolfinx_mesh.exterior_facet_indices(mesh.topology)
