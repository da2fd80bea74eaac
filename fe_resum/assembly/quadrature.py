"""Where an integral's quadrature points lie on this rank."""

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh
from dolfinx.fem.forms import get_integration_domains
from dolfinx.mesh import Mesh
from ffcx.element_interface import create_quadrature

from fe_resum.assembly.points import Points, Rule
from fe_resum.forms.expressions import functions_of
from fe_resum.forms.measures import ENTITY_COLUMNS, entity_dimension
from fe_resum.forms.mesh_links import mesh_of
from fe_resum.forms.refusals import refusal
from fe_resum.forms.separation import inputs_of
from fe_resum.forms.time_orders import Piece
from fe_resum.forms.unknowns import Unknowns
from fe_resum.parallel import on_any_rank


def quadrature_points(integral: ufl.Integral, unknowns: Unknowns) -> Points:
    """The integral's quadrature points on this rank. Collective."""
    mesh, functions = mesh_of(integral.ufl_domain()), functions_of(integral.integrand())
    spaces = [function.ufl_function_space() for function in functions]
    rule = Rule(entity_dimension(integral), *_rule(integral, mesh))
    return Points(mesh, _entities(integral, mesh), rule, spaces, unknowns.fields.links)


def check_covered(piece: Piece, unknowns: Unknowns) -> None:
    """Refuses an integral that reaches beyond a submesh of the unknown. Collective.

    Data on a submesh are zero outside it, but DOLFINx puts such rows and columns in wrong places.
    """
    integral = piece.integral
    leaves = [n.payload for n in (*piece.factors, *inputs_of(piece.factors.values(), "unknown"))]
    if all(
        leaf.terminal.ufl_function_space().ufl_domain() == integral.ufl_domain() for leaf in leaves
    ):
        return
    points = quadrature_points(integral, unknowns)
    if on_any_rank(points.mesh.comm, any(points.side_of(leaf).absent.any() for leaf in leaves)):
        remedy = "Restrict it to that submesh with a tag, as in dx(1) or ds(1)."
        if integral.integral_type() == "interior_facet":
            remedy = (
                'Give dS its entities as subdomain_data=[(1, rows)], with the cell of the "+" '
                "submesh first in each row of cell, facet, cell, facet. Use each field on its side."
            )
        cause = "An integral reaches beyond the submesh of an unknown or a test function in it"
        raise refusal(cause, integral, remedy)


def _entities(integral: ufl.Integral, mesh: Mesh) -> np.ndarray:
    name, topology, dimension = integral.integral_type(), mesh.topology, entity_dimension(integral)
    kind = getattr(fem.IntegralType, name)
    if name != "cell":
        topology.create_connectivity(dimension, topology.dim)
        topology.create_connectivity(topology.dim, dimension)
    if integral.subdomain_id() != "everywhere":
        wanted = np.atleast_1d(integral.subdomain_id()).tolist()
        domains = get_integration_domains(kind, integral.subdomain_data(), wanted)
        found = [np.empty(0, np.int32), *(rows for tag, rows in domains if tag in wanted)]
        entities = np.concatenate([np.ravel(rows) for rows in found])
    else:
        entities = np.arange(topology.index_map(dimension).size_local, dtype=np.int32)
        if "facet" in name:
            outer = dolfinx_mesh.exterior_facet_indices(topology)
            entities = outer if name == "exterior_facet" else np.setdiff1d(entities, outer)
        if name != "cell":
            entities = fem.compute_integration_domains(kind, topology, entities)
    return np.asarray(entities, dtype=np.int32).reshape(-1, ENTITY_COLUMNS[name])


def _rule(integral: ufl.Integral, mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    metadata, dimension = integral.metadata(), entity_dimension(integral)
    rule = metadata.get("quadrature_rule", "default")
    if not dimension:
        return np.zeros((1, 0)), np.ones(1)
    if rule == "custom":
        return np.asarray(metadata["quadrature_points"]), np.asarray(metadata["quadrature_weights"])
    cell = basix.cell.subentity_types(mesh.basix_cell())[dimension][0]
    if rule == "vertex":
        corners = basix.geometry(cell)
        return corners, np.full(len(corners), basix.cell.volume(cell) / len(corners))
    elements = [argument.ufl_element() for argument in ufl.Form([integral]).arguments()]
    points, weights = create_quadrature(cell.name, metadata["quadrature_degree"], rule, elements)
    return np.asarray(points), np.asarray(weights)
