"""Finds the boundary facets that a shift takes onto one another."""

from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from fe_resum.errors import MeshError

# Points match to this fraction of a facet's size, which allows for files with few digits.
SAME_PLACE = 1e-4
# Normals with a product below this face away from each other, as those of two sides do.
_OPPOSITE = -0.9


class Side(NamedTuple):
    """This rank's owned facets of one side, each also as a cell and its local facet number."""

    facets: np.ndarray
    cells: np.ndarray
    numbers: np.ndarray
    sizes: np.ndarray


def matching_sides(mesh: Mesh, shift: np.ndarray) -> tuple[Side, Side]:
    """The side at some x, and the side at x + shift. Collective.

    Raises:
        MeshError: There are no such sides, or their facets do not match.
    """
    topology, comm = mesh.topology, mesh.comm
    topology.create_connectivity(topology.dim - 1, topology.dim)
    topology.create_connectivity(topology.dim, topology.dim - 1)
    facets = dolfinx_mesh.exterior_facet_indices(topology)
    entities = fem.compute_integration_domains(fem.IntegralType.exterior_facet, topology, facets)
    cells, numbers = entities.reshape(-1, 2).T
    parts = comm.allgather(_geometry(mesh, cells, numbers))
    middles, normals, sizes = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    if not len(middles):
        raise MeshError("The mesh has no boundary, so it needs no periodic condition.")

    distances, partners = KDTree(middles).query(middles + shift)
    faces_back = np.vecdot(normals, normals[partners]) < _OPPOSITE
    near = faces_back & (distances <= SAME_PLACE * sizes) & (normals @ shift < 0)
    far = np.isin(np.arange(len(near)), partners[near])
    left = ~(near | far)
    misfit = left & faces_back & (distances < np.maximum(sizes, sizes[partners]))
    misfit &= left[partners] & (normals @ shift < 0)
    for side in (near, far):
        misfit |= left & _continues(middles, normals, sizes, side)
    if misfit.any():
        raise mismatch(middles[misfit][np.lexsort(middles[misfit].T)[0]], shift)
    if not near.any():
        low, high = middles.min(axis=0), middles.max(axis=0)
        raise MeshError(
            f"No two sides of the mesh are {_as_text(shift)} apart: its boundary reaches from "
            f"about {_as_text(low)} to {_as_text(high)}. Give the vector from one side to the "
            "other."
        )
    first = sum(len(part[0]) for part in parts[: comm.rank])
    own = slice(first, first + len(facets))
    whole = facets, cells, numbers, sizes[own]
    return Side(*(a[near[own]] for a in whole)), Side(*(a[far[own]] for a in whole))


def mismatch(place: np.ndarray, shift: np.ndarray) -> MeshError:
    """The error for a place that has no partner."""
    return MeshError(
        f"The sides that are {_as_text(shift)} apart do not match: the mesh near {_as_text(place)} "
        "has no copy on the other side. Mesh both sides alike, as Gmsh's Periodic command does."
    )


def _as_text(point: np.ndarray) -> str:
    """Coordinates for a message."""
    return "(" + ", ".join(f"{x:.6g}" for x in point) + ")"


def _geometry(
    mesh: Mesh, cells: np.ndarray, numbers: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each facet's middle, outward normal and size."""
    levels = basix.topology(mesh.basix_cell())
    corners = mesh.geometry.x[
        mesh.geometry.dofmaps[0][cells, : len(levels[0])], : mesh.geometry.dim
    ]
    own = np.take_along_axis(corners, np.array(levels[-2])[numbers, :, np.newaxis], axis=1)
    middles = own.mean(axis=1)
    normals = middles - corners.mean(axis=1)
    if mesh.topology.dim == 1:
        sizes = np.linalg.norm(normals, axis=1)
    else:
        edges = own[:, 1 : mesh.topology.dim] - own[:, :1]
        sizes = np.linalg.norm(edges, axis=2).min(axis=1)
        tangents = np.linalg.qr(edges.swapaxes(1, 2))[0]
        normals -= np.einsum("fik,fjk,fj->fi", tangents, tangents, normals)
    return middles, normals / np.linalg.norm(normals, axis=1, keepdims=True), sizes


def _continues(
    middles: np.ndarray, normals: np.ndarray, sizes: np.ndarray, side: np.ndarray
) -> np.ndarray:
    """Marks the facets that lie in the plane of the side's nearest facet."""
    if not side.any():
        return np.zeros(len(side), bool)
    nearest = np.flatnonzero(side)[KDTree(middles[side]).query(middles)[1]]
    height = np.abs(np.vecdot(middles - middles[nearest], normals[nearest]))
    return (np.vecdot(normals, normals[nearest]) > -_OPPOSITE) & (height <= SAME_PLACE * sizes)
