"""Small operations on UFL expressions."""

from collections.abc import Sequence

import numpy as np
import ufl
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.classes import CoefficientDerivative, Expr, ExprList, ExprMapping, FormArgument
from ufl.corealg.traversal import traverse_unique_terminals

from fe_resum.data.values import Datum

# What a user may give for a coefficient or for boundary data.
type Given = Expr | float | Sequence[Expr | float] | np.ndarray


def contains(expression: Expr, *terminals: Datum) -> bool:
    """Whether any of the Functions or Constants appears in the expression."""
    return any(a is b for a in traverse_unique_terminals(expression) for b in terminals)


def functions_of(expression: Expr) -> list[FormArgument]:
    """Its Functions, test functions and trial functions."""
    return [a for a in traverse_unique_terminals(expression) if isinstance(a, FormArgument)]


def arguments_of(expression: Expr) -> list[ufl.Argument]:
    """Its test functions, and then its trial functions."""
    arguments = (a for a in functions_of(expression) if isinstance(a, ufl.Argument))
    return sorted(arguments, key=lambda argument: (argument.number(), argument.part() or 0))


def expanded(expression: Expr) -> Expr:
    """In index notation, with derivatives on terminals only."""
    return apply_derivatives(remove_complex_nodes(apply_algebra_lowering(expression)))


def directional_derivative(expression: Expr, function: Expr, direction: Expr) -> Expr:
    """The Gateaux derivative of an expanded expression."""
    lazy = CoefficientDerivative(expression, ExprList(function), ExprList(direction), ExprMapping())
    return apply_derivatives(lazy)


def as_form(integrals: list[ufl.Integral]) -> ufl.Form:
    """A form of those integrals that are not zero."""
    return ufl.Form([i for i in integrals if not isinstance(i.integrand(), ufl.classes.Zero)])


def with_operands(node: Expr, operands: tuple[Expr, ...]) -> Expr:
    """The node with other operands; itself if they are the same."""
    untouched = all(a is b for a, b in zip(operands, node.ufl_operands, strict=True))
    return node if untouched else node._ufl_expr_reconstruct_(*operands)
