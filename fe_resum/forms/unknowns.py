"""The unknown, its time derivatives and the time, and the elimination of `Dt` by the chain rule."""

import ufl
from dolfinx import fem
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.classes import Conditional, Expr, Variable, Zero
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from fe_resum.data.pieces import DataInTime
from fe_resum.data.table import reading_in
from fe_resum.errors import UnsupportedFormError
from fe_resum.forms.expressions import contains, directional_derivative, expanded, with_operands
from fe_resum.forms.fields import Fields
from fe_resum.forms.linear_part import LinearSplitter
from fe_resum.forms.refusals import refusal, refused_if_invalid
from fe_resum.forms.time_derivative import TotalTimeDerivative


class Unknowns:
    """Stand-ins for the unknown, its time derivatives and the time.

    The series is built in these, so the user's `u` and `t` only ever hold accepted states.

    Attributes:
        levels: The parts of the unknown, and of as many of its time derivatives as have been met.
        data: Stands in for the tables, and for what `update` sets.
        branched: Each `Dt` of a conditional on the unknown, by the label that marks its rate.
    """

    def __init__(self, fields: Fields, t: fem.Constant, data: DataInTime | None = None) -> None:
        self.fields, self._t = fields, t
        self.time = fem.Constant(fields.spaces[0].mesh, float(t.value))
        self.data = data or DataInTime(t)
        self.levels: list[list[fem.Function]] = []
        self._places: dict[int, tuple[int, int]] = {}
        self._quantities: dict[ufl.classes.Label, Expr] = {}
        self.branched: dict[ufl.classes.Label, Expr] = {}
        self.level(0)

    @property
    def stand_ins(self) -> list[fem.Function]:
        """The Functions of all levels."""
        return [function for level in self.levels for function in level]

    def level(self, count: int) -> list[fem.Function]:
        """The stand-ins for a time derivative."""
        while (known := len(self.levels)) <= count:
            level = [
                fem.Function(f.function_space, name="Dt(" * known + f.name + ")" * known)
                for f in self.fields.functions
            ]
            self._places |= {id(function): (known, part) for part, function in enumerate(level)}
            self.levels.append(level)
        return self.levels[count]

    def is_stand_in(self, expression: Expr) -> bool:
        """Whether it is a part of the unknown or of one of its time derivatives."""
        return id(expression) in self._places

    def count_of(self, stand_in: Expr) -> int:
        """Which time derivative a stand-in is."""
        return self._places[id(stand_in)][0]

    def part_of(self, function: Expr) -> int:
        """The part that a stand-in or a test function belongs to."""
        return self._places[id(function)][1] if self.is_stand_in(function) else function.part() or 0

    def is_quantity_rate(self, expression: Expr) -> bool:
        """Whether it is what `Dt` of a nonlinear quantity has become."""
        return isinstance(expression, Variable) and expression.label() in self._quantities

    def undifferentiated(self, expression: Expr) -> Expr:
        """The expression with each of those rates replaced by its quantity."""

        def visit(node: Expr, *operands: Expr) -> Expr:
            if self.is_quantity_rate(node):
                return self._quantities[node.label()]
            return with_operands(node, operands)

        return map_expr_dag(visit, expression, compress=False)

    def substituted(self, expression: Expr) -> Expr:
        """The expression in the stand-ins, expanded and free of `Dt`."""

        given = enumerate((self.fields.functions, self.fields.velocities))
        places = {id(f): (count, part) for count, level in given for part, f in enumerate(level)}
        pieces = {
            node: piece
            for node in unique_pre_traversal(expression)
            if not (node is self._t or id(node) in places or self.is_stand_in(node))
            and (piece := self.data.piece(node, self.time)) is not None
        }

        def visit(node: Expr, *operands: Expr) -> Expr:
            if node is self._t:
                return self.time
            if id(node) in places:
                count, part = places[id(node)]
                return self.level(count)[part]
            if isinstance(node, TotalTimeDerivative):
                return self._time_derivative(expanded(operands[0]), node)
            return pieces[node] if node in pieces else with_operands(node, operands)

        with refused_if_invalid(expression):
            return expanded(map_expr_dag(visit, expression, compress=False))

    def _time_derivative(self, operand: Expr, written: Expr) -> Expr:
        is_branched = self._has_branches(operand, written)
        _refuse_rough_tables(written)
        values, rates = self.levels[0], self.stand_ins[len(self.levels[0]) :]
        linear, rest = LinearSplitter(self)(operand)
        if not contains(rest, *values) or contains(rest, *rates) or rest.ufl_free_indices:
            if is_branched:
                raise may_jump(written)
            return self._chain_rule(operand, written)
        marked = ufl.variable(self._chain_rule(rest, written))
        self._quantities[marked.label()] = rest
        if is_branched:
            self.branched[marked.label()] = written
        return self._chain_rule(linear, written) + marked

    def _chain_rule(self, operand: Expr, written: Expr) -> Expr:
        total = Zero(operand.ufl_shape, operand.ufl_free_indices, operand.ufl_index_dimensions)
        for function in self.stand_ins:
            if contains(operand, function):
                count, part = self._places[id(function)]
                if count == 2:
                    raise refusal(
                        "The form has a third time derivative",
                        written,
                        "Make Dt(u) a field of its own in a mixed space.",
                    )
                total += directional_derivative(operand, function, self.level(count + 1)[part])
        if contains(operand, self.time):
            time = ufl.variable(self.time)
            in_time = ufl.replace(operand, {self.time: time})
            total += apply_derivatives(ufl.classes.VariableDerivative(in_time, time))
        return total

    def _has_branches(self, operand: Expr, written: Expr) -> bool:
        """Whether the unknown chooses a branch. Refuses one that is sure to jump.

        The derivative of a jump is an impulse, which the chain rule would silently drop. Branches
        in the time that may meet are judged during the run, by `JumpGuard`.
        """
        found = False
        for node in unique_pre_traversal(operand):
            if isinstance(node, Conditional):
                condition, *branches = node.ufl_operands
                live = self.time, *self.stand_ins
                if contains(condition, *live) and not any(contains(b, *live) for b in branches):
                    raise may_jump(written)
                found |= contains(condition, *self.stand_ins)
        return found


def may_jump(written: Expr) -> UnsupportedFormError:
    """The refusal of a `Dt` whose impulse would be lost."""
    return refusal(
        "Dt acts on an expression that may jump",
        written,
        "Write a continuous one with min_value, max_value or abs, or move the conditional "
        "outside Dt.",
    )


def _refuse_rough_tables(written: Expr) -> None:
    operand, count = written, 0
    while isinstance(operand, TotalTimeDerivative):
        operand, count = operand.ufl_operands[0], count + 1
    for node in unique_pre_traversal(operand):
        if (reading := reading_in(node)) is not None and reading.curve.derivatives < count:
            raise refusal(
                "Dt acts on a table that jumps, or twice on one that has kinks",
                written,
                'Use kind="linear" under Dt and "cubic" under two, and let a period end with the '
                "value that it begins with. Or move the table outside Dt.",
            )
