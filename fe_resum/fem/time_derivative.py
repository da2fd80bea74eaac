"""`Dt`, and its elimination by the chain rule."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import DerivativeRuleDispatcher, apply_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.classes import CoefficientDerivative, Conditional, Derivative, ExprList, ExprMapping, Zero
from ufl.core.ufl_type import ufl_type
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from fe_resum.errors import UnsupportedFormError


@ufl_type(num_ops=1, inherit_shape_from_operand=0, inherit_indices_from_operand=0)
class TotalTimeDerivative(Derivative):
    """The UFL node that `Dt` makes."""

    __slots__ = ()

    def __init__(self, operand: Any) -> None:
        Derivative.__init__(self, (operand,))

    def ufl_element(self) -> Any:
        """The element of a differentiated Function, which `ufl.split` asks for."""
        return self.ufl_operands[0].ufl_element()

    def ufl_function_space(self) -> Any:
        """Its space, likewise."""
        return self.ufl_operands[0].ufl_function_space()

    def __str__(self) -> str:
        return f"Dt({self.ufl_operands[0]})"


# UFL's algorithms that have already run hold tables without the new type.
MultiFunction._handlers_cache.clear()


@DerivativeRuleDispatcher.process.register(TotalTimeDerivative)  # type: ignore[attr-defined]
def _outside_a_stepper(_: Any, node: Any) -> Any:
    raise refusal(
        "Only a Stepper's form can hold Dt",
        node,
        "For ufl.action(a, u) write ufl.replace(a, {trial: u}). Elsewhere use the velocity, or a "
        "Function filled by step.evaluate(time, out, derivative=1).",
    )


def Dt(expression: Any) -> Any:
    """The total time derivative of a UFL expression in the unknown and the time.

    Other Functions and Constants count as constant in time.
    """
    if isinstance(expression, ufl.Form):
        raise UnsupportedFormError("Dt takes an expression, not a form: write Dt(u) * v * dx.")
    return TotalTimeDerivative(ufl.as_ufl(expression))


def refusal(cause: str, term: Any, remedy: str) -> UnsupportedFormError:
    """An error that shows the offending term."""
    text = " ".join(str(term).split())
    shown = text if len(text) <= 300 else text[:300] + " ..."
    return UnsupportedFormError(f"{cause}:\n    {shown}\n{remedy}")


@contextmanager
def refused_if_invalid(term: Any) -> Iterator[None]:
    """Turns UFL's own complaints about a term into a refusal that shows it."""
    try:
        yield
    except (ValueError, NotImplementedError) as error:
        remedy = "Correct the term so that dolfinx.fem.form would take it, with real numbers."
        raise refusal(f"UFL cannot process a term ({error})", term, remedy) from error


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


class Unknowns:
    """Stand-ins for the unknown, its time derivatives and the time.

    The series is built in these, so the user's `u` and `t` only ever hold accepted states.

    Attributes:
        derivatives: The unknown and as many of its time derivatives as have been met.
    """

    def __init__(self, u: fem.Function, t: fem.Constant, velocity: fem.Function | None) -> None:
        self._u, self._t, self._velocity = u, t, velocity
        self.space = u.function_space
        self.time = fem.Constant(self.space.mesh, float(t.value))
        self.derivatives = [fem.Function(self.space, name=u.name)]

    def derivative(self, count: int) -> fem.Function:
        """The stand-in for a time derivative."""
        while len(self.derivatives) <= count:
            name = f"Dt({self.derivatives[-1].name})"
            self.derivatives.append(fem.Function(self.space, name=name))
        return self.derivatives[count]

    def substituted(self, expression: Any) -> Any:
        """The expression in the stand-ins, expanded and free of `Dt`."""

        def visit(node: Any, *operands: Any) -> Any:
            if node is self._u or node is self._t:
                return self.derivatives[0] if node is self._u else self.time
            if node is self._velocity:
                return self.derivative(1)
            if isinstance(node, TotalTimeDerivative):
                return self._time_derivative(expanded(operands[0]), node)
            untouched = all(a is b for a, b in zip(operands, node.ufl_operands, strict=True))
            return node if untouched else node._ufl_expr_reconstruct_(*operands)

        with refused_if_invalid(expression):
            return expanded(map_expr_dag(visit, expression, compress=False))

    def _time_derivative(self, operand: Any, written: Any) -> Any:
        self._refuse_jumps(operand, written)
        total = Zero(operand.ufl_shape, operand.ufl_free_indices, operand.ufl_index_dimensions)
        for count, function in enumerate(list(self.derivatives)):
            if contains(operand, function):
                if count == 2:
                    raise refusal(
                        "The form has a third time derivative",
                        written,
                        "Make Dt(u) a field of its own in a mixed space.",
                    )
                total += directional_derivative(operand, function, self.derivative(count + 1))
        if contains(operand, self.time):
            time = ufl.variable(self.time)
            in_time = ufl.replace(operand, {self.time: time})
            total += apply_derivatives(ufl.classes.VariableDerivative(in_time, time))
        return total

    def _refuse_jumps(self, operand: Any, written: Any) -> None:
        """The derivative of a jump is an impulse, which the chain rule would silently drop."""
        for node in unique_pre_traversal(operand):
            if isinstance(node, Conditional):
                condition, *branches = node.ufl_operands
                flat = not any(contains(b, self.time, *self.derivatives) for b in branches)
                if contains(condition, *self.derivatives) or (
                    flat and contains(condition, self.time)
                ):
                    raise refusal(
                        "Dt acts on an expression that may jump",
                        written,
                        "Write a continuous one with min_value, max_value or abs, or move the "
                        "conditional outside Dt.",
                    )
