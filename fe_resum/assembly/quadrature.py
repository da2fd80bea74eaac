"""Where an integral's quadrature points lie on this rank."""

from collections.abc import Iterable

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh
from dolfinx.fem.forms import get_integration_domains
from dolfinx.mesh import Mesh
from ffcx.element_interface import create_quadrature
from ufl.algorithms import extract_elements

from fe_resum.assembly.points import Points
from fe_resum.forms.bases import Element, bases_of
from fe_resum.forms.integrals import ENTITY_COLUMNS


def quadrature_points(integral: ufl.Integral, mesh: Mesh) -> Points:
    """The integral's quadrature points on this rank. Collective."""
    elements = extract_elements(integral)
    return Points(mesh, _entities(integral, mesh), *_rule(integral, mesh), any_oriented(elements))


def any_oriented(elements: Iterable[Element]) -> bool:
    """Whether any of the elements needs the cells' orientations."""
    return any(basis.is_oriented for element in elements for basis in bases_of(element))


def _entities(integral: ufl.Integral, mesh: Mesh) -> np.ndarray:
    name, topology = integral.integral_type(), mesh.topology
    kind = getattr(fem.IntegralType, name)
    if name != "cell":
        topology.create_connectivity(topology.dim - 1, topology.dim)
        topology.create_connectivity(topology.dim, topology.dim - 1)
    if integral.subdomain_id() != "everywhere":
        wanted = np.atleast_1d(integral.subdomain_id()).tolist()
        domains = get_integration_domains(kind, integral.subdomain_data(), wanted)
        found = [np.empty(0, np.int32), *(rows for tag, rows in domains if tag in wanted)]
        entities = np.concatenate([np.ravel(rows) for rows in found])
    elif name == "cell":
        entities = np.arange(topology.index_map(topology.dim).size_local)
    else:
        facets = dolfinx_mesh.exterior_facet_indices(topology)
        if name == "interior_facet":
            owned = np.arange(topology.index_map(topology.dim - 1).size_local, dtype=np.int32)
            facets = np.setdiff1d(owned, facets)
        entities = fem.compute_integration_domains(kind, topology, facets)
    return np.asarray(entities, dtype=np.int32).reshape(-1, ENTITY_COLUMNS[name])


def _rule(integral: ufl.Integral, mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    metadata, cell = integral.metadata(), mesh.basix_cell()
    if integral.integral_type() != "cell":
        cell = basix.cell.subentity_types(cell)[-2][0]
    rule = metadata.get("quadrature_rule", "default")
    if cell == basix.CellType.point:
        return np.zeros((1, 0)), np.ones(1)
    if rule == "custom":
        return np.asarray(metadata["quadrature_points"]), np.asarray(metadata["quadrature_weights"])
    if rule == "vertex":
        corners = basix.geometry(cell)
        return corners, np.full(len(corners), basix.cell.volume(cell) / len(corners))
    elements = [argument.ufl_element() for argument in ufl.Form([integral]).arguments()]
    points, weights = create_quadrature(cell.name, metadata["quadrature_degree"], rule, elements)
    return np.asarray(points), np.asarray(weights)
