"""Refuses a step over a jump in the operand of `Dt`, whose impulse the chain rule would drop.

Whether two branches meet depends on Constants, Functions and the state, and matters only at times
that the run passes. So it is judged for each step, at the quadrature points.
"""

import math
from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Conditional, Expr, Restricted
from ufl.corealg.traversal import unique_pre_traversal

from fe_resum.assembly.quadrature import quadrature_points
from fe_resum.assembly.time_table import Clock
from fe_resum.forms.expressions import contains
from fe_resum.forms.integrals import prepared_integrals, reference_integrand
from fe_resum.forms.refusals import refusal
from fe_resum.forms.scalarise import Leaf
from fe_resum.forms.time_derivative import TotalTimeDerivative
from fe_resum.jets.graph import Node, ancestry, evaluate
from fe_resum.jets.time_functions import just_after

_LOOKS = 4  # in a step; steps end at switches, so few pass more than one at a point
_HALVINGS = 56  # bring a step down to the rounding of its length
_LEAST_RTOL = 1e-9  # branches that are computed with cancellation meet no better
# The operand's size is read at these fractions of the run so far from a switch, where it may be 0.
_SIZE_OFFSETS = (-0.5, -0.1, -0.01, 0.01)
# A steep operand changes across the bracket of a switch, but more over this many beside it.
_STEEP_WIDTHS = 1000


class JumpGuard:
    """Watches each operand of `Dt` that has a conditional in the time. All is collective.

    Make it before the clock is closed.
    """

    def __init__(self, form: ufl.Form, t: fem.Constant, clock: Clock) -> None:
        self._comm = clock.scalariser.unknowns.fields.comm
        self._operands = [
            _Operand(part, written, clock)
            for integral in form.integrals()
            for written in unique_pre_traversal(integral.integrand())
            if isinstance(written, TotalTimeDerivative) and contains(written, t)
            for part in _switching_parts(written, integral, clock)
        ]
        self._origin = self._checked_until = math.nan

    def check(self, start: float, end: float, rtol: float) -> None:
        """Raises if the step, or the one before at its very end, passes a jump beyond `rtol`."""
        if not self._operands:
            return
        goes_on = self._origin < start <= self._checked_until
        if not goes_on:
            self._origin = start
        first = _just_before(start) if goes_on else just_after(start)
        times = np.linspace(first, max(first, _just_before(end)), _LOOKS + 1)
        for operand in self._operands:
            found = operand.first_jump(times, end - self._origin, max(rtol, _LEAST_RTOL))
            if (time := min(self._comm.allgather(found))) < math.inf:
                raise refusal(
                    f"Dt acts on an expression that jumps at t = {time:.9g}, where the branches "
                    "of a conditional do not meet",
                    operand.written,
                    "Make them meet, or move the conditional outside Dt. To keep the jump, make "
                    "the whole expression under Dt the unknown.",
                )
        self._checked_until = end


class _Operand:
    """One component of an operand, at an integral's quadrature points."""

    def __init__(self, integral: ufl.Integral, written: Expr, clock: Clock) -> None:
        self.written = written
        scalariser, graph = clock.scalariser, clock.scalariser.graph
        unknowns = scalariser.unknowns
        self._time = scalariser.time.payload
        self._points = quadrature_points(integral, unknowns)
        (node,) = scalariser(reference_integrand(integral))
        # The stand-ins hold no state between steps. Rates and test functions get arbitrary values.
        random, known = np.random.default_rng(0), {}
        for leaf in _inputs(node):
            terminal = leaf.payload.terminal
            if unknowns.is_stand_in(terminal) and not unknowns.count_of(terminal):
                u = unknowns.fields.functions[unknowns.part_of(terminal)]
                known[leaf] = graph.input(leaf.payload._replace(terminal=u), "field", varies=False)
            elif leaf.kinds & {"unknown", "test"}:
                known[leaf] = graph.number(random.uniform(0.5, 1))
        (self._node,) = graph.substituted([node], known)
        self._data = [leaf for leaf in _inputs(self._node) if leaf is not scalariser.time]
        self._signs = [n for n in ancestry([self._node]) if n.operation == "sign" and n.live]
        for sign in self._signs:
            # Steps must end there even if both branches have one derivative.
            if sign.kinds <= {"time", "constant"}:
                clock.row(sign)

    def first_jump(self, times: np.ndarray, elapsed: float, rtol: float) -> float:
        """The earliest jump between the times at this rank's points, or infinity."""
        first = math.inf
        for _, arrays in self._points.evaluated(self._data):
            data = {n.payload: array for n, array in zip(self._data, arrays, strict=True)}
            for sign, before, after, chosen in self._changes(data, times):
                there = {leaf: array[chosen] for leaf, array in data.items()}
                for side in (1, -1):  # The sign may rest on zero, so each edge of that is found.
                    low, high = self._bracket(sign, side, there, before, after)
                    jumps = self._jumps(there, low, high, elapsed, rtol)
                    first = min(first, high[jumps].min(initial=math.inf))
        return float(first)

    def _changes(
        self, data: Mapping[Leaf, np.ndarray], times: np.ndarray
    ) -> Iterator[tuple[Node, float, float, np.ndarray]]:
        """Each sign that changes between two neighbouring times, with the points where it does."""
        for sign in self._signs:
            looks = [(time, self._values(sign, data, time)) for time in times.tolist()]
            for (before, old), (after, new) in pairwise(looks):
                if (chosen := np.abs(new - old) > 0).any():
                    yield sign, before, after, chosen

    def _bracket(
        self, sign: Node, side: int, data: Mapping[Leaf, np.ndarray], before: float, after: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each point, close times around the one at which a sign takes or leaves a side."""
        held = self._values(sign, data, before) == side
        low, high = np.full(held.shape, before), np.full(held.shape, after)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            same = (self._values(sign, data, middle) == side) == held
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        return low, high

    def _jumps(
        self,
        data: Mapping[Leaf, np.ndarray],
        low: np.ndarray,
        high: np.ndarray,
        elapsed: float,
        rtol: float,
    ) -> np.ndarray:
        """At which points the operand differs between two close times."""

        def at(time: np.ndarray) -> np.ndarray:
            return self._values(self._node, data, time)

        # A step outwards passes over a branch that holds for one instant only.
        width = np.maximum(high - low, np.spacing(np.abs(high)))
        low, high, beside = low - width, high + width, _STEEP_WIDTHS * width
        with np.errstate(all="ignore"):
            left, right = at(low), at(high)
            around = [left, right, *(at(high + offset * elapsed) for offset in _SIZE_OFFSETS)]
            size = np.nan_to_num(np.abs(around), posinf=0).max(axis=0)
            steep = np.fmax(np.abs(at(low - beside) - left), np.abs(at(high + beside) - right))
            return np.abs(right - left) > rtol * size + steep

    def _values(
        self, node: Node, data: Mapping[Leaf, np.ndarray], time: float | np.ndarray
    ) -> np.ndarray:
        (value,) = evaluate([node], lambda leaf: time if leaf is self._time else data[leaf])
        return np.broadcast_to(value, next(iter(data.values())).shape)


def _switching_parts(written: Expr, integral: ufl.Integral, clock: Clock) -> Iterator[ufl.Integral]:
    """The components of a `Dt`'s operand, each over the integral's domain, if any may jump."""
    unknowns = clock.scalariser.unknowns
    operand = unknowns.substituted(written.ufl_operands[0])
    nodes = list(unique_pre_traversal(operand))
    if not any(
        isinstance(node, Conditional) and contains(node.ufl_operands[0], unknowns.time)
        for node in nodes
    ):
        return
    needs_side = integral.integral_type() == "interior_facet" and not any(
        isinstance(node, Restricted) for node in nodes
    )
    for part in _components(operand):
        if contains(part, unknowns.time):
            for integrand in (part("+"), part("-")) if needs_side else (part,):
                yield from prepared_integrals(ufl.Form([integral.reconstruct(integrand)]), unknowns)


def _components(expression: Expr) -> list[Expr]:
    """The scalars in an expression, for every value of its free indices."""
    parts = [expression[c] if c else expression for c in np.ndindex(expression.ufl_shape)]
    if free := tuple(map(ufl.Index, expression.ufl_free_indices)):
        return [scalar for part in parts for scalar in _components(ufl.as_tensor(part, free))]
    return parts


def _inputs(node: Node) -> list[Node]:
    return [part for part in ancestry([node]) if part.operation == "input"]


def _just_before(time: float) -> float:
    return -just_after(-time)
