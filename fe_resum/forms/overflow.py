"""Rewrites derivatives that UFL gives in a form which overflows far from a steep turn."""

import ufl
import ufl.classes as uc
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from fe_resum.forms.expressions import with_operands

# The square of its exponential is still a number.
_LARGEST_EXPONENT = 300.0


def with_finite_tanh_slopes(expression: uc.Expr) -> uc.Expr:
    """Puts `1 - tanh(y)**2` for UFL's `(2 cosh(y) / (1 + cosh(2 y)))**2`, or inf / inf."""

    def visit(node: uc.Expr, *operands: uc.Expr) -> uc.Expr:
        node = with_operands(node, operands)
        if isinstance(node, uc.Power) and isinstance(quotient := operands[0], uc.Division):
            for factor in quotient.ufl_operands[0].ufl_operands:
                if isinstance(factor, uc.Cosh):
                    (y,) = factor.ufl_operands
                    if node == (2.0 * ufl.cosh(y) / (1.0 + ufl.cosh(2.0 * y))) ** 2:
                        return 1 - ufl.tanh(y) ** 2
        return node

    return map_expr_dag(visit, expression, compress=False)


def with_bounded_divisors(expression: uc.Expr) -> uc.Expr:
    """Bounds each exponential in a divisor, as in a logistic function. For Newton's matrix only."""
    divisors = (
        n.ufl_operands[1] for n in unique_pre_traversal(expression) if isinstance(n, uc.Division)
    )
    bounded = {
        n for divisor in divisors for n in unique_pre_traversal(divisor) if isinstance(n, uc.Exp)
    }

    def visit(node: uc.Expr, *operands: uc.Expr) -> uc.Expr:
        if node in bounded:
            return ufl.exp(ufl.min_value(operands[0], _LARGEST_EXPONENT))
        return with_operands(node, operands)

    return map_expr_dag(visit, expression, compress=False) if bounded else expression
