"""A form as integrals that each have one test function, one subdomain and a definite rule."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np
import ufl
from ufl.algorithms import compute_form_data, estimate_total_polynomial_degree, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.domain_analysis import group_form_integrals
from ufl.classes import Argument, Expr, Product, Zero
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from fe_resum.forms.expressions import arguments_of, as_form, with_operands
from fe_resum.forms.measures import check_meshes, entity_dimension, subdomain_data
from fe_resum.forms.overflow import with_finite_tanh_slopes
from fe_resum.forms.refusals import not_linear_in_test
from fe_resum.forms.unknowns import Unknowns


def prepared_integrals(form: ufl.Form, unknowns: Unknowns) -> list[ufl.Integral]:
    """The form's integrals in the stand-ins, with the rules that DOLFINx would give its blocks.

    Parts split off later keep these rules, so together they are the user's discretisation.
    """
    substituted = (i.reconstruct(unknowns.substituted(i.integrand())) for i in form.integrals())
    integrals = [part for integral in substituted for part in _by_test_function(integral)]
    for integral in integrals:
        check_meshes(integral, unknowns)
    return [integral for block in blocks_of(integrals) for integral in _with_rules(block)]


def blocks_of(integrals: Iterable[ufl.Integral]) -> list[ufl.Form]:
    """Forms that DOLFINx can compile: each has one mesh, and one of each argument."""
    groups = defaultdict(list)
    for integral in as_form(list(integrals)).integrals():
        groups[integral.ufl_domain(), *arguments_of(integral.integrand())].append(integral)
    return [ufl.Form(group) for group in groups.values()]


def reference_integrand(integral: ufl.Integral) -> Expr:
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
    integrand = groups[0].integrals[0].integrand() if groups else Zero()
    if entity_dimension(integral) == 0:
        # UFL leaves the weight out at a point, but it is also what silences spare lanes.
        return integrand * ufl.classes.QuadratureWeight(integral.ufl_domain())
    return integrand


def _by_test_function(integral: ufl.Integral) -> Iterator[ufl.Integral]:
    integrand = integral.integrand()
    tests = arguments_of(integrand)
    if len(tests) < 2:
        yield from as_form([integral]).integrals()
        return
    for node in unique_pre_traversal(integrand):
        if isinstance(node, Product) and all(map(arguments_of, node.ufl_operands)):
            raise not_linear_in_test(integral)
    for test in tests:

        def visit(node: Expr, *operands: Expr, test: Argument = test) -> Expr:
            is_other = isinstance(node, Argument) and node != test
            return Zero(node.ufl_shape) if is_other else with_operands(node, operands)

        yield integral.reconstruct(map_expr_dag(visit, integrand, compress=False))


def _with_rules(form: ufl.Form) -> Iterator[ufl.Integral]:
    kinds = dict.fromkeys(integral.integral_type() for integral in form.integrals())
    tags = {kind: subdomain_data(form.integrals_by_type(kind)) for kind in kinds}
    grouped = group_form_integrals(form, form.ufl_domains(), do_append_everywhere_integrals=False)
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
            yield integral.reconstruct(
                subdomain_id=subdomain, metadata=metadata, subdomain_data=data
            )
