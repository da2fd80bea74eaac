"""The unknown, its time derivatives and the time, and the elimination of `Dt` by the chain rule."""

import ufl
from dolfinx import fem
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.classes import Conditional, Expr, Variable, Zero
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from fe_resum.forms.expressions import contains, directional_derivative, expanded
from fe_resum.forms.linear_part import LinearSplitter
from fe_resum.forms.refusals import refusal, refused_if_invalid
from fe_resum.forms.time_derivative import TotalTimeDerivative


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
        self._quantities: dict[ufl.classes.Label, Expr] = {}

    def derivative(self, count: int) -> fem.Function:
        """The stand-in for a time derivative."""
        while len(self.derivatives) <= count:
            name = f"Dt({self.derivatives[-1].name})"
            self.derivatives.append(fem.Function(self.space, name=name))
        return self.derivatives[count]

    def is_stand_in(self, expression: Expr) -> bool:
        """Whether it is the unknown or one of its time derivatives."""
        return any(expression is function for function in self.derivatives)

    def is_quantity_rate(self, expression: Expr) -> bool:
        """Whether it is what `Dt` of a nonlinear quantity has become."""
        return isinstance(expression, Variable) and expression.label() in self._quantities

    def undifferentiated(self, expression: Expr) -> Expr:
        """The expression with each of those rates replaced by its quantity."""

        def visit(node: Expr, *operands: Expr) -> Expr:
            if self.is_quantity_rate(node):
                return self._quantities[node.label()]
            return _with_operands(node, operands)

        return map_expr_dag(visit, expression, compress=False)

    def substituted(self, expression: Expr) -> Expr:
        """The expression in the stand-ins, expanded and free of `Dt`."""

        def visit(node: Expr, *operands: Expr) -> Expr:
            if node is self._u or node is self._t:
                return self.derivatives[0] if node is self._u else self.time
            if node is self._velocity:
                return self.derivative(1)
            if isinstance(node, TotalTimeDerivative):
                return self._time_derivative(expanded(operands[0]), node)
            return _with_operands(node, operands)

        with refused_if_invalid(expression):
            return expanded(map_expr_dag(visit, expression, compress=False))

    def _time_derivative(self, operand: Expr, written: Expr) -> Expr:
        self._refuse_jumps(operand, written)
        value, *rates = self.derivatives
        linear, rest = LinearSplitter(self)(operand)
        if not contains(rest, value) or contains(rest, *rates) or rest.ufl_free_indices:
            return self._chain_rule(operand, written)
        marked = ufl.variable(self._chain_rule(rest, written))
        self._quantities[marked.label()] = rest
        return self._chain_rule(linear, written) + marked

    def _chain_rule(self, operand: Expr, written: Expr) -> Expr:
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

    def _refuse_jumps(self, operand: Expr, written: Expr) -> None:
        """The derivative of a jump is an impulse, which the chain rule would silently drop.

        Branches in the time that may meet are judged during the run, by `JumpGuard`.
        """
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


def _with_operands(node: Expr, operands: tuple[Expr, ...]) -> Expr:
    untouched = all(a is b for a, b in zip(operands, node.ufl_operands, strict=True))
    return node if untouched else node._ufl_expr_reconstruct_(*operands)
