"""A form as a list of integrals, each with one subdomain and a definite quadrature rule."""

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh
from dolfinx.fem.forms import get_integration_domains
from ffcx.element_interface import create_quadrature
from ufl.algorithms import compute_form_data, estimate_total_polynomial_degree, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.domain_analysis import group_form_integrals

from fe_resum.fem.elements import bases_of
from fe_resum.fem.points import Points
from fe_resum.fem.time_derivative import Unknowns, refusal
from fe_resum.parallel import on_any_rank

_ENTITY_COLUMNS = {"cell": 1, "exterior_facet": 2, "interior_facet": 4}


def prepared_integrals(form: ufl.Form, unknowns: Unknowns) -> list[ufl.Integral]:
    """The form's integrals in the stand-ins, with the rules that DOLFINx would give the whole.

    Parts split off later keep these rules, so together they are the user's discretisation.
    """
    tags = {
        kind: _subdomain_data(form, kind) for kind in {i.integral_type() for i in form.integrals()}
    }
    for integral in form.integrals_by_type("interior_facet")[:1]:
        _check_ghost_cells(integral, unknowns.space.mesh)
    substituted = [i.reconstruct(unknowns.substituted(i.integrand())) for i in form.integrals()]
    form = as_form(substituted)
    grouped = group_form_integrals(form, form.ufl_domains(), do_append_everywhere_integrals=False)
    integrals = []
    for integral in grouped.integrals():
        metadata = dict(integral.metadata())
        if metadata.get("quadrature_degree", -1) < 0:
            # On cells that are not affine, the Jacobian's determinant has a degree too.
            _, scaling = compute_integrand_scaling_factor(integral)
            estimate = estimate_total_polynomial_degree(integral)
            metadata["quadrature_degree"] = int(np.max(np.add(estimate, scaling)))
        for element in extract_elements(integral):
            if element.has_custom_quadrature:
                points, weights = element.custom_quadrature()
                metadata |= {
                    "quadrature_rule": "custom",
                    "quadrature_points": points,
                    "quadrature_weights": weights,
                }
        data = tags[integral.integral_type()]
        numbers = tuple(name for name in integral.subdomain_id() if name != "otherwise")
        whole = "everywhere" if "otherwise" in integral.subdomain_id() else None
        for subdomain in filter(None, [whole, numbers]):
            integrals.append(
                integral.reconstruct(subdomain_id=subdomain, metadata=metadata, subdomain_data=data)
            )
    return integrals


def as_form(integrals: list[ufl.Integral]) -> ufl.Form:
    """A form of those integrals that are not zero."""
    return ufl.Form([i for i in integrals if not isinstance(i.integrand(), ufl.classes.Zero)])


def reference_integrand(integral: ufl.Integral) -> Any:
    """The integrand on the reference cell, quadrature weight included."""
    data = compute_form_data(
        ufl.Form([integral]),
        do_apply_function_pullbacks=True,
        do_apply_integral_scaling=True,
        do_apply_geometry_lowering=True,
        preserve_geometry_types=(ufl.classes.Jacobian,),
        do_append_everywhere_integrals=False,
        do_estimate_degrees=False,
    )
    groups = data.integral_data
    integrand = groups[0].integrals[0].integrand() if groups else ufl.classes.Zero()
    domain = integral.ufl_domain()
    if domain.topological_dimension == 1 and integral.integral_type() != "cell":
        # UFL leaves the weight out at a point, but it is also what silences spare lanes.
        return integrand * ufl.classes.QuadratureWeight(domain)
    return integrand


def quadrature_points(integral: ufl.Integral, mesh: Any) -> Points:
    """The integral's quadrature points on this rank. Collective."""
    elements = extract_elements(integral)
    return Points(mesh, _entities(integral, mesh), *_rule(integral, mesh), any_oriented(elements))


def any_oriented(elements: Any) -> bool:
    """Whether any of the elements needs the cells' orientations."""
    return any(basis.is_oriented for element in elements for basis in bases_of(element))


def _subdomain_data(form: ufl.Form, kind: str) -> Any:
    integrals = form.integrals_by_type(kind)
    if kind not in _ENTITY_COLUMNS:
        raise refusal(
            f"Integrals of type {kind!r} are not supported", integrals[0], "Use dx, ds or dS."
        )
    if kind != "cell" and len(integrals[0].ufl_domain().ufl_cell().facet_types) > 1:
        raise refusal(
            "Facet integrals on prisms and pyramids are not supported",
            integrals[0],
            "Use a mesh of tetrahedra or hexahedra.",
        )
    tagged = [i for i in integrals if i.subdomain_id() != "everywhere"]
    for integral in tagged:
        if integral.subdomain_data() is None or (
            integral.subdomain_data() is not tagged[0].subdomain_data()
        ):
            raise refusal(
                "An integral names a subdomain, but its measure has no tags, or other tags than "
                "the rest of its kind",
                integral,
                "Take all of them from one ufl.Measure(..., subdomain_data=tags).",
            )
    return tagged[0].subdomain_data() if tagged else None


def _check_ghost_cells(integral: ufl.Integral, mesh: Any) -> None:
    topology = mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    cell_counts = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)
    if on_any_rank(mesh.comm, (cell_counts[topology.interprocess_facets()] < 2).any()):
        raise refusal(
            "dS needs the cells on both sides of a facet, but the mesh has no ghost cells",
            integral,
            "Create the mesh with ghost_mode=GhostMode.shared_facet.",
        )


def _entities(integral: ufl.Integral, mesh: Any) -> np.ndarray:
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
    return np.asarray(entities, dtype=np.int32).reshape(-1, _ENTITY_COLUMNS[name])


def _rule(integral: ufl.Integral, mesh: Any) -> tuple[np.ndarray, np.ndarray]:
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
