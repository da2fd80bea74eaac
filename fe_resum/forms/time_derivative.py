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
    """Returns the time derivative of a UFL expression, for the form of a stepper.

    Write `Dt(u)` where a time loop has the difference quotient `(u - u_old) / dt`. The expression
    may be nonlinear, as in `Dt(u**2)`, and the stepper applies the chain rule. The unknown, the
    time `t`, each `table` and the data that `update` sets depend on time. All other Functions and
    Constants count as constant in time.

    For a conserved quantity `g(u)`, such as an enthalpy or a water content, prefer `Dt(g(u))` to
    `c(u) * Dt(u)`. The implicit method then conserves the integral of `g(u)` with any step size.

    If the form has `Dt(u, 2)`, give the stepper a Function as `velocity`, which holds the first
    derivative. The fields of a mixed space may differ in their order. A field without `Dt`, such
    as a pressure, needs no initial value.

    The expression may have kinks from `abs`, `min_value`, `max_value` or a `conditional` whose
    branches meet. It must not jump, because the derivative of a jump is an impulse.

    Args:
        expression: A scalar, vector or tensor expression, or a number. Write a part of a mixed
            Function with `ufl.split(u)` or `u[i]`, not with `u.sub(i)`.
        order: The number of derivatives. `Dt(u, 2)` is the same as `Dt(Dt(u))`, and `Dt(u, 0)`
            is `u`. A form may hold at most the second derivative of the unknown.

    Returns:
        A UFL expression with the same shape as `expression`.

    Raises:
        OptionError: `order` is not a whole number, or is negative.
        UnsupportedFormError: `expression` is a form. Write `Dt(u) * v * dx`, not
            `Dt(u * v * dx)`.

    Note:
        Other mistakes raise `UnsupportedFormError` later, when the form is used.

        - The stepper refuses a form that has no `Dt` of the unknown, or has its third derivative.
        - It refuses `Dt` of `sign(u)`, of a step in `t` and of a table that jumps. It also refuses
          the second derivative of a table that has kinks.
        - It refuses `Dt` of a `conditional` on the unknown if that derivative is multiplied by
          the unknown or by a function of time.
        - A run stops at a time where the branches of a `conditional` in `t` under `Dt` differ by
          more than `rtol`, relative to the size of the expression. The error names that time.
        - `dolfinx.fem.form` and `Event` cannot take `Dt`. To read a time derivative of the
          solution, use `Step.evaluate` with `derivative=1`.

    Examples:
        The equation `(u**2)' = 3` with `u = 1` at the start has the solution `sqrt(1 + 3 t)`.

        >>> import fe_resum as fr
        >>> import ufl
        >>> from mpi4py import MPI
        >>> from dolfinx import fem, mesh
        >>> domain = mesh.create_unit_interval(MPI.COMM_WORLD, 4)
        >>> V = fem.functionspace(domain, ("Lagrange", 1))
        >>> u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
        >>> u.x.array[:] = 1
        >>> F = (fr.Dt(u**2) - 3) * v * ufl.dx
        >>> fr.Stepper(F, u, t).solve(1.0)
        1.0
        >>> print(f"{u.x.array[0]:.4f}")
        2.0000
    """
    if isinstance(expression, ufl.Form):
        raise UnsupportedFormError("Dt takes an expression, not a form: write Dt(u) * v * dx.")
    if not isinstance(order, Integral) or order < 0:
        raise OptionError(f"The order of Dt must be a whole number, 0 or more, not {order!r}.")
    result = ufl.as_ufl(expression)
    for _ in range(order):
        result = TotalTimeDerivative(result)
    return result
