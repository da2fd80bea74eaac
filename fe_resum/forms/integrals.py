"""A form as a list of integrals, each with one subdomain and a definite quadrature rule."""

import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags
from ufl.algorithms import compute_form_data, estimate_total_polynomial_degree, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.domain_analysis import group_form_integrals

from fe_resum.forms.expressions import as_form
from fe_resum.forms.overflow import with_finite_tanh_slopes
from fe_resum.forms.refusals import refusal
from fe_resum.forms.unknowns import Unknowns
from fe_resum.parallel import on_any_rank

ENTITY_COLUMNS = {"cell": 1, "exterior_facet": 2, "interior_facet": 4}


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
        integral = integral.reconstruct(with_finite_tanh_slopes(integral.integrand()))
        data = tags[integral.integral_type()]
        numbers = tuple(name for name in integral.subdomain_id() if name != "otherwise")
        whole = "everywhere" if "otherwise" in integral.subdomain_id() else None
        for subdomain in filter(None, [whole, numbers]):
            integrals.append(
                integral.reconstruct(subdomain_id=subdomain, metadata=metadata, subdomain_data=data)
            )
    return integrals


def reference_integrand(integral: ufl.Integral) -> ufl.classes.Expr:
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


def _subdomain_data(form: ufl.Form, kind: str) -> MeshTags | None:
    integrals = form.integrals_by_type(kind)
    if kind not in ENTITY_COLUMNS:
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


def _check_ghost_cells(integral: ufl.Integral, mesh: Mesh) -> None:
    topology = mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    cell_counts = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)
    if on_any_rank(mesh.comm, (cell_counts[topology.interprocess_facets()] < 2).any()):
        raise refusal(
            "dS needs the cells on both sides of a facet, but the mesh has no ghost cells",
            integral,
            "Create the mesh with ghost_mode=GhostMode.shared_facet.",
        )
