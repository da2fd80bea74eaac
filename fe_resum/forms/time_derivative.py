"""`Dt`, the time derivative in a form."""

from numbers import Integral
from typing import NoReturn

import ufl
from ufl.algorithms.apply_derivatives import DerivativeRuleDispatcher
from ufl.classes import Derivative, Expr
from ufl.core.ufl_type import ufl_type
from ufl.corealg.multifunction import MultiFunction

from fe_resum.errors import OptionError, UnsupportedFormError
from fe_resum.forms.refusals import refusal


@ufl_type(num_ops=1, inherit_shape_from_operand=0, inherit_indices_from_operand=0)
class TotalTimeDerivative(Derivative):
    """The UFL node that `Dt` makes."""

    __slots__ = ()

    def __init__(self, operand: Expr) -> None:
        Derivative.__init__(self, (operand,))

    def ufl_element(self) -> ufl.AbstractFiniteElement:
        """The element of a differentiated Function, which `ufl.split` asks for."""
        return self.ufl_operands[0].ufl_element()

    def ufl_function_space(self) -> ufl.FunctionSpace:
        """Its space, likewise."""
        return self.ufl_operands[0].ufl_function_space()

    def __str__(self) -> str:
        return f"Dt({self.ufl_operands[0]})"


# UFL's algorithms that have already run hold tables without the new type.
MultiFunction._handlers_cache.clear()


@DerivativeRuleDispatcher.process.register(TotalTimeDerivative)  # type: ignore[attr-defined]
def _outside_a_stepper(_: DerivativeRuleDispatcher, node: Expr) -> NoReturn:
    raise refusal(
        "Only a Stepper's form can hold Dt",
        node,
        "For ufl.action(a, u) write ufl.replace(a, {trial: u}). Elsewhere use the velocity, or a "
        "Function filled by step.evaluate(time, out, derivative=1).",
    )


def Dt(expression: Expr | float, order: int = 1) -> Expr:
    """The total time derivative of a UFL expression in the unknown and the time.

    Tables, and what `update` sets, depend on the time too. Other Functions and Constants do not.

    Args:
        expression: What is differentiated.
        order: How often; `Dt(u, 2)` is `Dt(Dt(u))`.
    """
    if isinstance(expression, ufl.Form):
        raise UnsupportedFormError("Dt takes an expression, not a form: write Dt(u) * v * dx.")
    if not isinstance(order, Integral) or order < 0:
        raise OptionError(f"The order of Dt must be a whole number, 0 or more, not {order!r}.")
    result = ufl.as_ufl(expression)
    for _ in range(order):
        result = TotalTimeDerivative(result)
    return result
