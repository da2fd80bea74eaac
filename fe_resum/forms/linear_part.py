"""Splits off the part of an integrand that a constant matrix can stand for."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import ufl.classes as uc

if TYPE_CHECKING:
    from fe_resum.forms.unknowns import Unknowns

_LINEAR_IN_FIRST = (uc.Indexed, uc.IndexSum, uc.ComponentTensor, uc.Restricted, uc.Grad)
_CHOSEN, _LIVE = 1, 2


class LinearSplitter:
    """Finds terms linear in the unknown and its time derivatives, and free of the time.

    A linear term that it misses stays in the rest, where it is slower but still right.

    Args:
        unknowns: The stand-ins.
        chosen: Marks other expressions to be linear in, with factors free of the unknown too.
    """

    def __init__(
        self, unknowns: "Unknowns", chosen: Callable[[uc.Expr], bool] | None = None
    ) -> None:
        self._unknowns, self._is_chosen = unknowns, chosen or unknowns.is_stand_in
        self._dependence: dict[uc.Expr, int] = {}
        self._parts: dict[uc.Expr, tuple[uc.Expr, uc.Expr]] = {}

    def __call__(self, expression: uc.Expr) -> tuple[uc.Expr, uc.Expr]:
        """The linear part and the rest of an expanded expression."""
        if expression not in self._parts:
            self._parts[expression] = self._split(expression)
        return self._parts[expression]

    def _split(self, expression: uc.Expr) -> tuple[uc.Expr, uc.Expr]:
        zero = uc.Zero(
            expression.ufl_shape, expression.ufl_free_indices, expression.ufl_index_dimensions
        )
        if not self._depends(expression) & _CHOSEN:
            return zero, expression
        if self._is_chosen(expression):
            return expression, zero
        if self._unknowns.is_quantity_rate(expression):
            return zero, expression
        if isinstance(expression, uc.Variable):
            return self(expression.ufl_operands[0])
        operands = expression.ufl_operands
        slots = self._linear_slots(expression)
        if not slots:
            return zero, expression
        halves = []
        for half in (0, 1):
            parts = [self(a)[half] if i in slots else a for i, a in enumerate(operands)]
            vanishes = all(isinstance(parts[i], uc.Zero) for i in slots)
            halves.append(zero if vanishes else expression._ufl_expr_reconstruct_(*parts))
        return halves[0], halves[1]

    def _linear_slots(self, expression: uc.Expr) -> list[int]:
        """The operands in which the operator is jointly linear, the others being fixed data."""
        fixed = [not self._depends(operand) for operand in expression.ufl_operands]
        if isinstance(expression, (uc.Sum, uc.ListTensor)):
            return list(range(len(fixed)))
        if isinstance(expression, _LINEAR_IN_FIRST):
            return [0]
        if isinstance(expression, (uc.Product, uc.Division)) and fixed[1]:
            return [0]
        if isinstance(expression, (uc.Product, uc.Conditional)) and fixed[0]:
            return list(range(1, len(fixed)))
        return []

    def _depends(self, expression: uc.Expr) -> int:
        if expression not in self._dependence:
            unknowns = self._unknowns
            flags = _LIVE * (expression is unknowns.time or unknowns.is_stand_in(expression))
            flags |= _CHOSEN * self._is_chosen(expression)
            for operand in expression.ufl_operands:
                flags |= self._depends(operand)
            self._dependence[expression] = flags
        return self._dependence[expression]
