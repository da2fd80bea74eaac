"""A traced right-hand side as a system for the continuation loop.

A branch is held over a step. If a scalar or a small array made of the time alone chooses it, the
step ends exactly on the switch. For any other branch, the switching values are watched along the
step.
"""

from collections.abc import Callable, Hashable
from time import perf_counter

import numpy as np

from fe_resum.control.expansion import Point
from fe_resum.control.method import Solution
from fe_resum.control.system import System
from fe_resum.jets.features import features_of
from fe_resum.jets.graph import Node, Value, ancestry
from fe_resum.jets.time_functions import TimeFunctions, just_after
from fe_resum.numerics.norm import Tolerance
from fe_resum.numerics.statistics import Statistics
from fe_resum.ode.terms import PointFunction, SolutionSeries
from fe_resum.ode.tracing.trace import Trace

# One search for the next switch in time serves about this many steps.
_LOOK_AHEAD = 16


class OdeSystem(System):
    """`y' = f(t, y)`, where branches chosen by the time alone are held between their switches."""

    def __init__(
        self,
        trace: Trace,
        order: int,
        tolerance: Callable[[np.ndarray], Tolerance],
        stats: Statistics,
    ) -> None:
        graph, time = trace.graph, trace.time
        self._tolerance = tolerance
        self._stats = stats
        self._inputs: dict[Hashable, Value] = dict(trace.constants)
        self.autonomous = "time" not in trace.rate.kinds

        signs = [node for node in _scalars_of_time(trace) if node.operation == "sign"]
        self._branches = [graph.input(("branch", n), "branch", varies=False) for n in signs]
        (rate,) = graph.substituted([trace.rate], dict(zip(signs, self._branches, strict=True)))
        self._clock = (
            TimeFunctions(graph, time, signs, 0, self._inputs.__getitem__) if signs else None
        )
        self._clear_from = self._clear_until = self._start = np.nan
        self._stairs = trace.stairs()
        self._level_until = -np.inf

        self._series = SolutionSeries(graph, time, trace.state, rate, order)
        self._functions: list[PointFunction] = [self._series]
        if switches := self._series.switches():
            self.has_switches = True
            self._functions.append(PointFunction(graph, time, trace.state, switches))
        self.features = features_of([rate])
        if self.features:
            arguments = [feature.argument for feature in self.features]
            self._functions.append(PointFunction(graph, time, trace.state, arguments))
        self._evaluated: np.ndarray | None = None  # the state that the series' first terms hold

    def tolerance(self, state: np.ndarray) -> Tolerance:
        return self._tolerance(state)

    def rate(self, time: float, state: np.ndarray) -> np.ndarray:
        started = perf_counter()
        rate, self._evaluated = self._series(time, state), state
        self._stats.solves += 1
        self._stats.right_hand_side_time += perf_counter() - started
        return rate

    def terms(self, point: Point, unit: float, order: int) -> np.ndarray:
        if self._evaluated is not point.state:
            self.rate(point.time, point.state)
        started = perf_counter()
        terms = self._series.terms(point.rate, unit, order)
        self._stats.solves += order - 1
        self._stats.right_hand_side_time += perf_counter() - started
        return terms

    def enter(self, time: float, state: np.ndarray) -> bool:
        self._start = time
        changed = self._level_until < np.inf and just_after(time) >= self._level_until
        if changed:
            self._level_until = np.inf
            for stairs in self._stairs:
                self._inputs[stairs], until = stairs.ahead(just_after(time))
                self._level_until = min(self._level_until, until)
        if self._clock is not None and (changed or not self._is_clear(time)):
            self._clear_until = np.nan
            if self._clock.enter(time) or changed:
                changed = True
                self._clock.update()
                signs = self._clock.series(time, 0.0, 0)[:, 0]
                self._inputs.update(zip((n.payload for n in self._branches), signs, strict=False))
        if changed:
            for function in self._functions:
                function.update(self._inputs.__getitem__)
        return changed

    def next_switch(self, end: float) -> float:
        end = min(end, self._level_until)
        if self._clock is None:
            return end
        start = self._start
        if not self._is_clear(start) or end > self._clear_until:
            self._clock.enter(start)
            horizon = min(start + _LOOK_AHEAD * (end - start), self._level_until)
            self._clear_from, self._clear_until = start, self._clock.next_switch(horizon)
        return min(end, self._clear_until)

    def switch_values(self, time: float, state: np.ndarray) -> np.ndarray:
        return self._functions[1](time, state) if self.has_switches else np.empty(0)

    def feature_values(self, time: float, solution: Solution) -> list[np.ndarray]:
        return [values.copy() for values in self._functions[-1].parts(time, solution(time))]

    def _is_clear(self, time: float) -> bool:
        return self._clear_from <= time and just_after(time) < self._clear_until


def _scalars_of_time(trace: Trace) -> list[Node]:
    """The nodes made of the time and numbers alone, one entry at a time."""
    found = {trace.time}
    nodes = ancestry([trace.rate])
    for node in nodes:
        if node.live and node.arguments and node.size == 1 and node.payload is None:
            plain = node.operation != "concatenate"
            if plain and all(a in found or not a.live for a in node.arguments):
                found.add(node)
    return [node for node in nodes if node in found and node is not trace.time]
