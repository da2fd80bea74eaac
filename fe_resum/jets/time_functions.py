"""Functions of time alone: their series, and the times at which they change branch."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import polynomial

from fe_resum.jets.graph import Graph, InputValue, Node, Value, ancestry, evaluate
from fe_resum.jets.program import Program
from fe_resum.numerics.rounding import FEW_OPERATIONS, SOLVE, time_resolution

_SEARCH_ORDER = 24
_SEARCH_PIECES = 200
_BRANCH_TIME = "branch time"
_SPAN_FACTOR = 4  # a piece grows or shrinks by this much, so that few tries find its scale
_LEAST_SPAN = 64  # times the delay of `just_after`; a shorter piece would hardly advance
_SECTIONS = 256  # many times cost NumPy about as much as one, so a bracket is cut this finely
_LEAST_DELAY = 1e-40  # at time 0, where spacings mean nothing; its low powers do not underflow
_TINY = 1e-300  # stands in for a divisor of zero


class TimeFunctions:
    """Series of nodes that depend on the time and on fixed scalars only.

    Branches are those of a time just after the start given to `enter`, so they stay right for a
    step that starts or ends exactly on a switch.

    Args:
        graph: The graph that the nodes belong to.
        time: The input node of the time.
        nodes: The functions.
        order: Highest term.
        input_value: Gives each other input's value from its key.
    """

    def __init__(
        self,
        graph: Graph,
        time: Node,
        nodes: Sequence[Node],
        order: int,
        input_value: InputValue,
    ) -> None:
        self._time = time
        self._input_value = input_value
        parts = [node for node in ancestry(nodes) if node.live]
        signs = [node for node in parts if node.operation == "sign"]
        self._switches = switches = [_unheld(node.arguments[0]) for node in signs]

        branch_time = graph.input(_BRANCH_TIME, "branch", varies=False)
        held = dict(zip(signs, graph.substituted(signs, {time: branch_time}), strict=True))
        self._nodes = graph.substituted(nodes, held)
        self._program = Program(graph, [], order, remember=self._nodes)
        self._smooth_switches = graph.substituted(switches, held)
        self._search = Program(graph, [], _SEARCH_ORDER, remember=self._smooth_switches)
        self._start = 0.0
        self._branches = np.empty(0)

    def enter(self, start: float) -> bool:
        """Takes the branches that hold just after `start`; returns whether any changed."""
        self._start = just_after(start)
        branches = self._signs(self._switches, np.array([self._start]))[:, 0]
        changed = not np.array_equal(branches, self._branches, equal_nan=True)
        self._branches = branches
        if changed:
            self.update()
        return changed

    def update(self) -> None:
        """Reads the fixed scalars again."""
        for program in (self._program, self._search):
            fixed = [node for node in program.given if not node.live]
            for node, value in zip(fixed, self._values(fixed, self._start), strict=True):
                program.terms(node)[:] = value

    def series(self, start: float, unit: float, order: int) -> np.ndarray:
        """Terms in `s` of each function at `start + unit * s`, shaped (functions, order + 1)."""
        return self._series(self._program, self._nodes, start, unit, order)

    def next_switch(self, end: float) -> float:
        """The first time after the start at which a branch changes, or `end` if none does before.

        It may be earlier than either, if finding out would take long.
        """
        if not self._switches or end <= self._start:
            return end
        signs = self._signs(self._switches, np.array([self._start]))
        start, span = self._start, end - self._start
        for _ in range(_SEARCH_PIECES):
            span, trials = self._suspects(start, min(_SPAN_FACTOR * span, end - start))
            changed = (self._signs(self._switches, trials) != signs).any(axis=0)
            if changed.any():
                first = int(changed.argmax())
                return self._bisect(trials[first - 1] if first else start, trials[first], signs)
            start = trials[-1]
            if start >= np.nextafter(end, -np.inf):
                return end
        return start

    def _suspects(self, start: float, span: float) -> tuple[float, np.ndarray]:
        """A span on which the switches' polynomials hold, and times that show every sign in it."""
        least = _LEAST_SPAN * (just_after(start) - start)
        while True:
            terms = self._series(self._search, self._smooth_switches, start, span, _SEARCH_ORDER)
            with np.errstate(all="ignore"):
                sizes = np.abs(terms)
                tail = sizes[:, -2:].max(axis=1) / np.maximum(sizes[:, :-2].max(axis=1), _TINY)
                lost = (tail > SOLVE) | ~np.isfinite(terms).all(axis=1)
            if not lost.any() or span <= least:
                break
            span /= _SPAN_FACTOR
        roots = [np.array([0.0, 1.0])]
        for row in terms[~lost]:
            if abs(row[0]) <= 2 * np.abs(row[1:]).sum() and row.any():
                row = polynomial.polytrim(row, FEW_OPERATIONS * np.abs(row).max())
                # Extrema too: rounding can merge the two ends of a short pulse into no root.
                roots += [polynomial.polyroots(p).real for p in (row, polynomial.polyder(row))]
        fractions = np.unique(np.clip(np.concatenate(roots), 0, 1))
        fractions = np.union1d(fractions[1:], (fractions[1:] + fractions[:-1]) / 2)
        return span, start + span * fractions

    def _bisect(self, before: float, after: float, signs: np.ndarray) -> float:
        while np.nextafter(before, np.inf) < after:
            trials = np.linspace(before, after, _SECTIONS + 1)
            first = int((self._signs(self._switches, trials) != signs).any(axis=0).argmax())
            before, after = trials[max(first - 1, 0)], trials[first]
        return float(after)

    def _series(
        self, program: Program, nodes: list[Node], start: float, unit: float, order: int
    ) -> np.ndarray:
        terms = np.zeros((len(nodes), order + 1))
        if self._time in program.layout.places:
            for k in range(order + 1):
                program.term(self._time, k)[:] = (start, unit, 0.0)[min(k, 2)]
                program.run(k)
        for row, node in zip(terms, nodes, strict=True):
            stored = program.terms(node)[0, : order + 1, 0]
            row[: len(stored)] = stored
        return terms

    def _values(self, nodes: list[Node], time: Value) -> list[Value]:
        times = (self._time.payload, _BRANCH_TIME)
        return evaluate(nodes, lambda key: time if key in times else self._input_value(key))

    def _signs(self, switches: list[Node], times: np.ndarray) -> np.ndarray:
        signs = np.zeros((len(switches), len(times)))
        for row, value in zip(signs, self._values(switches, times), strict=True):
            row[:] = np.nan_to_num(np.sign(value), nan=2.0)
        return signs


def just_after(time: float) -> float:
    """A time later by a few roundings."""
    return time + max(2 * time_resolution(time), _LEAST_DELAY)


def _unheld(node: Node) -> Node:
    return node.arguments[0] if node.operation == "hold" else node
