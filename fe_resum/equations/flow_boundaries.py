"""Sorts a flow's boundary into walls and open parts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh

from fe_resum.errors import OptionError
from fe_resum.fem.boundary import BoundaryData
from fe_resum.fem.step import write
from fe_resum.parallel import raised_together

OpenBoundary = tuple[np.ndarray, Any]


def checked_open_boundaries(pairs: Sequence[Any] | None, mesh: Any) -> list[OpenBoundary]:
    """The user's pairs as owned boundary facets and UFL; the later wins an overlap. Collective."""
    exterior = _exterior_facets(mesh)
    owned = mesh.topology.index_map(mesh.topology.dim - 1).size_local
    checked: list[OpenBoundary] = []
    with raised_together(mesh.comm):
        for pair in pairs or []:
            try:
                facets, pressure = np.asarray(pair[0], dtype=np.int32), ufl.as_ufl(pair[1])
                valid = len(pair) == 2 and facets.ndim == 1 and pressure.ufl_shape == ()
            except (TypeError, ValueError, IndexError):
                valid = False
            if not valid:
                raise OptionError(
                    "open_boundaries must be a list of (facets, pressure): an array of facet "
                    "indices, and a number or scalar UFL."
                )
            facets = np.unique(facets[facets < owned])
            if not np.isin(facets, exterior).all():
                raise OptionError("An open boundary holds interior facets. Give boundary facets.")
            checked = [(np.setdiff1d(f, facets), p) for f, p in checked] + [(facets, pressure)]
    for index, (facets, _) in enumerate(checked):
        if not mesh.comm.allreduce(len(facets)):
            raise OptionError(f"Open boundary {index} has no facets of its own. Check its tag.")
    return checked


def traction(boundaries: Sequence[OpenBoundary], test: Any, mesh: Any) -> Any:
    """The pressures' term in the momentum equation."""
    facets = np.concatenate([np.empty(0, np.int32), *(facets for facets, _ in boundaries)])
    numbers = np.repeat(np.arange(len(boundaries), dtype=np.int32), [len(f) for f, _ in boundaries])
    order = np.argsort(facets)
    tags = dolfinx_mesh.meshtags(mesh, mesh.topology.dim - 1, facets[order], numbers[order])
    ds, normal = ufl.Measure("ds", mesh, subdomain_data=tags), ufl.FacetNormal(mesh)
    return sum(p * ufl.dot(normal, test) * ds(i) for i, (_, p) in enumerate(boundaries))


def permeable_facets(space: fem.FunctionSpace, boundary: BoundaryData) -> np.ndarray:
    """The owned boundary facets on which the normal velocity is not fixed. Collective."""
    mesh = space.mesh
    topology, dimension = mesh.topology, mesh.topology.dim
    facets = _exterior_facets(mesh)
    free = fem.Function(space)
    write(~boundary.fixed, free)
    kind = fem.IntegralType.exterior_facet
    cells, local = fem.compute_integration_domains(kind, topology, facets).reshape(-1, 2).T
    closures = np.array(space.element.basix_element.entity_closure_dofs[dimension - 1])
    nodes = space.dofmap.list[cells[:, np.newaxis], closures[local]]
    free_axes = free.x.array.reshape(-1, dimension)[nodes].any(axis=1)

    corners = mesh.geometry.x[dolfinx_mesh.entities_to_geometry(mesh, dimension - 1, facets)]
    second_edge = corners[:, 2] - corners[:, 0] if dimension == 3 else np.array([0.0, 0.0, 1.0])
    normals = np.abs(np.cross(corners[:, 1] - corners[:, 0], second_edge))[:, :dimension]
    return facets[(free_axes * normals).sum(axis=1) > 1e-8 * normals.sum(axis=1)]


def _exterior_facets(mesh: Any) -> np.ndarray:
    dimension = mesh.topology.dim
    mesh.topology.create_connectivity(dimension - 1, dimension)
    mesh.topology.create_connectivity(dimension, dimension - 1)
    return dolfinx_mesh.exterior_facet_indices(mesh.topology)
