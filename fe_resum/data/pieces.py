"""All of a problem's tables and updated data, as polynomials whose coefficients are data."""

import math
from collections.abc import Iterable

import numpy as np
from dolfinx import fem
from ufl.classes import Expr

from fe_resum.data.curve import Curve, Span
from fe_resum.data.table import Reading, reading_in, take_readings
from fe_resum.data.updated import UpdatedData
from fe_resum.data.values import Datum
from fe_resum.errors import OptionError
from fe_resum.numerics.rounding import time_resolution


class _TablePiece:
    """A table's present span, held in a Constant: its start, and then its coefficients."""

    def __init__(self, curve: Curve, t: fem.Constant) -> None:
        self.curve = curve
        self.holder = fem.Constant(t.ufl_domain(), np.zeros(curve.degree + 2))
        self._span = Span(math.nan, math.nan, np.empty(0))
        self.enter(float(t.value))

    def polynomial(self, time: Expr) -> Expr:
        value = self.holder[self.curve.degree + 1]
        for k in reversed(range(self.curve.degree)):
            value = self.holder[k + 1] + (time - self.holder[0]) * value
        return value

    def enter(self, time: float) -> bool:
        span, before = self.curve.span_after(time), self._span
        self._span, self.holder.value = span, np.append(span.start, span.coefficients)
        return span.start != before.start

    def next_switch(self, end: float) -> float:
        is_only_rounding = self.curve.ends_with(self._span) and self.curve.covers(end)
        return end if is_only_rounding else min(end, self._span.end)

    def check(self, time: float, end: float) -> None:
        if not self.curve.covers(time):
            raise self.curve.outside(time)
        is_over = self.curve.ends_with(self._span) and time >= self._span.end - time_resolution(
            time
        )
        if is_over and not self.curve.covers(end):
            raise self.curve.outside(end)


class DataInTime:
    """To the series and the other methods, a new piece is a change of the data at a switch.

    All methods are collective.

    Attributes:
        updated: Stands in for what `update` sets, if there is one.
    """

    def __init__(self, t: fem.Constant, updated: UpdatedData | None = None) -> None:
        self._t, self.updated = t, updated
        self._tables: dict[int, _TablePiece] = {}
        self._only_window_changed = False

    @property
    def has_tables(self) -> bool:
        """Whether any has been met."""
        return bool(self._tables)

    def piece(self, node: Expr, time: Expr) -> Expr | None:
        """What stands for a node of a form, as a function of `time`; None if the node itself."""
        if (reading := reading_in(node)) is not None:
            if reading.t is not self._t:
                raise OptionError(
                    "A table was made with another Constant than the stepper's t. Use that one."
                )
            if reading.count() not in self._tables:
                self._tables[reading.count()] = _TablePiece(reading.curve, self._t)
            return self._tables[reading.count()].polynomial(time)
        is_datum = isinstance(node, fem.Function | fem.Constant) and not isinstance(node, Reading)
        if self.updated is None or not is_datum or node is time or self.owns(node):
            return None
        return self.updated.polynomial(node, time)

    def owns(self, item: Datum) -> bool:
        """Whether it is one of the stand-ins, which the user never sees."""
        own = [piece.holder for piece in self._tables.values()]
        return any(
            item is other for other in own + (self.updated.stand_ins if self.updated else [])
        )

    def plan(self, now: float, end: float, times: Iterable[float]) -> None:
        """A call is about to step to `end`, and to show some times on its way."""
        if self.updated:
            self.updated.plan(now, end, times)

    def enter(self, time: float) -> list[Datum]:
        """Takes the pieces that hold just after a time, and returns the stand-ins that changed."""
        self.check(time, time)
        has_new_window = self.updated is not None and self.updated.enter(time)
        changed = [piece.holder for piece in self._tables.values() if piece.enter(time)]
        self._only_window_changed = not changed
        return changed + (self.updated.stand_ins if self.updated and has_new_window else [])

    def is_alike_until(self, time: float) -> bool:
        """Whether the last new pieces only write the same data anew, up to a time."""
        updated = self.updated
        return self._only_window_changed and updated is not None and updated.is_alike_until(time)

    def check(self, time: float, end: float) -> None:
        """Refuses a step from `time` toward `end` that would start outside a table."""
        for piece in self._tables.values():
            piece.check(time, end)

    def next_switch(self, end: float) -> float:
        """The time up to which the present pieces hold, or `end`."""
        for piece in self._tables.values():
            end = piece.next_switch(end)
        return min(end, self.updated.end) if self.updated else end

    def start_afresh(self) -> None:
        """The time, or something that `update` may read, has been changed."""
        take_readings(self._t)
        if self.updated:
            self.updated.start_afresh()

    def show(self) -> None:
        """Leaves the user's own objects at the time in `t`."""
        take_readings(self._t)
        if self.updated:
            self.updated.show(float(self._t.value))
