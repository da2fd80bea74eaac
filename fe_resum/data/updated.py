"""Stands in for the data that `update` sets, with the polynomial of the present window.

The stepper cannot see inside `update`, so a pulse that lies wholly between two calls is missed.
Each Function that `update` sets is stored about 24 times: once for each term in the form, and once
more in an array.
"""

import math
from collections.abc import Iterable
from functools import cached_property
from itertools import pairwise

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from fe_resum.data.update import MoreDataMove, UpdateCalls
from fe_resum.data.values import Datum, values_of
from fe_resum.data.windows import TERMS, Fitter, Window
from fe_resum.jets.time_functions import just_after
from fe_resum.numerics.rounding import time_resolution
from fe_resum.parallel import raised_together, warn_at_users_line

# `update` is called at least this often in a run, as a hand-written loop would call it.
CHECKS = 256
# Spreads the checks unevenly, so that they share no period with the data.
_GOLDEN = (math.sqrt(5) - 1) / 2
_JITTER = 0.25
# Data that differ by this many of the fit's tolerances differ by about the stepper's.
_NOTICEABLE = 100
# A state that is only made consistent needs the data's rates, from a window of this length.
_GLANCE, _RELATIVE_GLANCE = 1e-3, 1e-9
# Stands for rtol if only atol is given.
_DEFAULT_RTOL = 1e-8


class UpdatedData:
    """One system's view of `update`. All methods are collective.

    Attributes:
        stand_ins: The Constants and Functions that hold the polynomial.
    """

    def __init__(self, calls: UpdateCalls, t: fem.Constant, rtol: float, max_step: float) -> None:
        self._calls, self._t, self._rtol, self._max_step = calls, t, rtol, max_step
        self._start = fem.Constant(t.ufl_domain(), float(t.value))
        self._unit = fem.Constant(t.ufl_domain(), 1.0)
        self.stand_ins: list[Datum] = [self._start, self._unit]
        self._terms: dict[Datum, np.ndarray] = {}
        self._holders: dict[Datum, list[Datum]] = {}
        self._window: Window | None = None
        self._before: Window | None = None
        self._origin = self._limit = float(t.value)
        self._gap, self._has_warned = 0.0, False
        self._asked: Iterable[float] = ()

    @property
    def items(self) -> list[Datum]:
        """The C++ objects of the user's data that it stands in for."""
        return self._calls.moving

    @property
    def end(self) -> float:
        """That of the present window."""
        return math.inf if self._window is None else self._window.end

    def powers(self, time: Expr) -> list[Expr]:
        """What the terms multiply."""
        s = (time - self._start) / self._unit
        powers = [ufl.as_ufl(1.0), s]
        for k in range(2, TERMS):
            powers.append(powers[-1] * s / k)
        return powers

    def terms(self, item: Datum) -> np.ndarray | None:
        """The array that will hold a C++ object's terms; None if `update` does not set it."""
        if item not in self._terms and self._calls.sets(item):
            self._terms[item] = np.zeros((TERMS, len(values_of(item))))
            self._terms[item][0] = values_of(item)
        return self._terms.get(item)

    def polynomial(self, item: Datum, time: Expr) -> Expr | None:
        """What stands for a Function or Constant in a form; None if `update` does not set it."""
        key = item._cpp_object
        if (terms := self.terms(key)) is None:
            return None
        if key not in self._holders:
            self._holders[key] = [_like(item) for _ in range(TERMS)]
            values_of(self._holders[key][0])[:] = terms[0]
            self.stand_ins += self._holders[key]
        first, *others = self._holders[key]
        return sum((p * c for p, c in zip(self.powers(time)[1:], others, strict=True)), first)

    def plan(self, now: float, end: float, times: Iterable[float]) -> None:
        """A call is about to step to `end`, and to show some times on its way."""
        self._origin, self._limit = min(self._origin, now), end
        gap = min((end - self._origin) / CHECKS, self._max_step) / (1 + _JITTER)
        self._gap, self._asked = gap, times

    def enter(self, time: float) -> bool:
        """Takes a window that holds after a time; returns whether it is a new one.

        Raises:
            MoreDataMove: The system must be built again.
        """
        if len(self._terms) < len(self.items):
            raise MoreDataMove
        window, has_way_left = self._window, self._limit - time > time_resolution(self._limit)
        if (
            window
            and window.start <= time <= just_after(window.end)
            and (window.end - time > time_resolution(window.end) or not has_way_left)
        ):
            return False
        limit = self._limit if has_way_left else time + max(_GLANCE, _RELATIVE_GLANCE * abs(time))
        self._window = self._before = None
        try:
            self._calls.values_at(just_after(time))
            self._calls.rebase()
            if window is None:
                self._calls.check(time + _GOLDEN * min(limit - time, self._gap or limit - time))
            self._window = self._fitter(time, limit, self._checks_in(time, limit))
        finally:
            self._calls.show(just_after(time))
        self._before = window
        self._hold(self._window)
        return True

    def is_alike_until(self, time: float) -> bool:
        """Whether the window before, taken beyond its end, agrees with this one up to a time."""
        before, window = self._before, self._window
        if before is None or window is None or time > window.end:
            return False
        times = np.linspace(window.start, max(time, window.start), 3).tolist()
        return all(self._fitter.excess(window, t, before(t)) <= _NOTICEABLE for t in times)

    def is_outdated(self, now: float) -> bool:
        """Whether `update` now gives other data, as when the user has changed what it reads."""
        if (window := self._window) is None or not window.start <= now < window.end:
            return False
        ahead = now + _GOLDEN * (window.end - now)
        return any([self._misses(time) for time in (ahead, now)])

    def start_afresh(self) -> None:
        """Drops the window, and leaves the user's data at the time in `t`."""
        now = float(self._t.value)
        self._window, self._origin = None, min(self._origin, now)
        self._calls.rebase()
        self._calls.show(just_after(now))

    def show(self, time: float) -> None:
        """Leaves the user's data at a time. Warns if they hold what the window has missed."""
        if self._misses(time) and not self._has_warned:
            self._has_warned = True
            with raised_together(self._calls.comm):  # Warnings may have been turned into errors.
                warn_at_users_line(
                    f"update gives data at t = {time:.9g} that its other calls did not show, so "
                    "a short pulse has been stepped over. Give max_step below the pulse's length, "
                    "or write it with ufl.conditional or fe_resum.table."
                )

    def _misses(self, time: float) -> bool:
        has_more, window = self._calls.show(time), self._window
        if window is None or not just_after(window.start) < time < -just_after(-window.end):
            return False
        if has_more or len(self._terms) < len(self.items):
            return True
        return self._fitter.excess(window, time, self._calls.values()) > _NOTICEABLE

    @cached_property
    def _fitter(self) -> Fitter:
        groups, start = [], 0
        for item in self.items:
            count = len(values_of(item))
            # The components of a Constant may have unlike units.
            edges = [0, count] if hasattr(item, "x") else range(count + 1)
            groups += [slice(start + a, start + b) for a, b in pairwise(edges)]
            start += count
        return Fitter(self._calls.values_at, groups, self._calls.comm, self._rtol or _DEFAULT_RTOL)

    def _checks_in(self, start: float, end: float) -> np.ndarray:
        asked = np.fromiter(self._asked, float)
        if not self._gap:
            return asked
        first = math.floor((start - self._origin) / self._gap)
        counts = np.arange(first, math.ceil((end - self._origin) / self._gap) + 1)
        grid = self._origin + self._gap * (counts + _JITTER * (counts * _GOLDEN % 1))
        return np.union1d(grid, asked)

    def _hold(self, window: Window) -> None:
        self._start.value, self._unit.value, start = window.start, window.unit, 0
        for item in self.items:
            terms = self._terms[item]
            terms[:] = 0
            terms[: len(window.terms)] = window.terms[:, start : start + terms.shape[1]]
            start += terms.shape[1]
            for holder, row in zip(self._holders.get(item, []), terms, strict=False):
                values_of(holder)[:] = row


def _like(item: Datum) -> Datum:
    if isinstance(item, fem.Function):
        return fem.Function(item.function_space, name=item.name)
    return fem.Constant(item.ufl_domain(), np.zeros(item.ufl_shape))
