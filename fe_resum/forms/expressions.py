"""Small operations on UFL expressions."""

from typing import Any

import ufl
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.classes import CoefficientDerivative, ExprList, ExprMapping
from ufl.corealg.traversal import traverse_unique_terminals


def contains(expression: Any, *terminals: Any) -> bool:
    """Whether any of the Functions or Constants appears in the expression."""
    return any(a is b for a in traverse_unique_terminals(expression) for b in terminals)


def expanded(expression: Any) -> Any:
    """In index notation, with derivatives on terminals only."""
    return apply_derivatives(remove_complex_nodes(apply_algebra_lowering(expression)))


def directional_derivative(expression: Any, function: Any, direction: Any) -> Any:
    """The Gateaux derivative of an expanded expression."""
    lazy = CoefficientDerivative(expression, ExprList(function), ExprList(direction), ExprMapping())
    return apply_derivatives(lazy)


def as_form(integrals: list[ufl.Integral]) -> ufl.Form:
    """A form of those integrals that are not zero."""
    return ufl.Form([i for i in integrals if not isinstance(i.integrand(), ufl.classes.Zero)])
