"""Functions of time that jump at known times: `np.floor(t)`, `t % period`, `np.interp(t, ...)`."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fe_resum.jets.graph import Node
from fe_resum.ode.tracing.array import (
    FUNCTIONS,
    UFUNCS,
    Array,
    Traced,
    refuse,
)
from fe_resum.ode.tracing.ufuncs import traced_together


@dataclass(frozen=True, eq=False)
class Stairs:
    """The key of an input that is constant between the edges which `rate * t + offset` crosses.

    Without edges it is the floor of that position; else `levels[i]` holds below `edges[i]`.
    """

    rate: float
    offset: float
    edges: np.ndarray | None = None
    levels: np.ndarray | None = None

    def __call__(self, time: float) -> float:
        position = self.rate * time + self.offset
        if self.edges is None or self.levels is None:
            return float(np.floor(position))
        return float(self.levels[np.searchsorted(self.edges, position, side="right")])

    def ahead(self, time: float) -> tuple[float, float]:
        """The level that holds after a time, and until when."""
        position = self.rate * time + self.offset
        if self.edges is None:
            edges = np.floor(position) + np.arange(-1, 3)
        else:
            index = int(np.searchsorted(self.edges, position))
            edges = self.edges[max(index - 2, 0) : index + 3]
        times = (edges - self.offset) / self.rate
        until = float(times[times > time].min(initial=np.inf))
        since = float(times[times <= time].max(initial=-np.inf))
        return self((since + until) / 2), until


def _affine(node: Node) -> tuple[float, float] | None:
    """The rate and offset of a node that is `rate * t + offset`."""
    if node.operation == "number":
        return 0.0, node.payload
    if node.operation == "input":
        return (1.0, 0.0) if node.payload == "time" else None
    if node.kinds != {"time"}:
        return None
    match node.operation, [_affine(argument) for argument in node.arguments]:
        case "negate", [(a, b)]:
            return -a, -b
        case "add", [(a, b), (c, d)]:
            return a + c, b + d
        case "subtract", [(a, b), (c, d)]:
            return a - c, b - d
        case "multiply", [(a, b), (c, d)] if not (a and c):
            return a * d + b * c, b * d
        case "divide", [(a, b), (0.0, d)] if d:
            return a / d, b / d
    return None


def _stairs(
    x: Traced, edges: np.ndarray | None = None, levels: np.ndarray | None = None
) -> Traced | None:
    line = _affine(x.node()) if x.size == 1 else None
    if line is None or not line[0]:
        return None
    graph = x.table.graph
    level = graph.input(Stairs(*line, edges, levels), "stairs", varies=False)
    # Tied to the time, or it would be taken for a constant.
    node = graph.node("add", level, graph.node("multiply", graph.zero, x.node()))
    return Traced(x.table, x.table.of_node(node, x.shape))


def _floor(x: Traced) -> Traced:
    if not x.live:
        return x.lift(np.floor(x.values()))
    found = [stairs for stairs in map(_stairs, x.ravel()) if stairs is not None]
    if len(found) < x.size:
        refuse(
            "%, //, np.floor and np.ceil are traced only on a * t + b. For an angle, leave the "
            "reduction out or use np.arctan2(np.sin(x), np.cos(x))"
        )
    return x.lift(found).reshape(x.shape)


def _interp(
    x: ArrayLike,
    xp: ArrayLike,
    fp: ArrayLike,
    left: ArrayLike | None = None,
    right: ArrayLike | None = None,
) -> Array:
    x, table = traced_together(x, fp)
    knots = np.asarray(xp, dtype=float)
    below, above = (table[0] if left is None else left), (table[-1] if right is None else right)
    if not table.live and _stairs(x) is not None:
        values, widths = table.values(), np.diff(knots)
        slopes = np.diff(values) / np.where(widths > 0, widths, np.inf)
        rows = [0, *slopes, 0], [knots[0], *knots], [below, *values[:-1], above]
        slope, start, value = (_stairs(x, knots, np.array(row, dtype=float)) for row in rows)
        return value + slope * (x - start)
    result = below
    for i in np.flatnonzero(np.diff(knots)):
        slope = (table[i + 1] - table[i]) / (knots[i + 1] - knots[i])
        result = np.where(x >= knots[i], table[i] + slope * (x - knots[i]), result)
    return np.where(x > knots[-1], above, result)


FUNCTIONS[np.interp] = _interp
UFUNCS[np.floor] = _floor
UFUNCS[np.ceil] = lambda x: -_floor(-x)
UFUNCS[np.floor_divide] = lambda a, b: _floor(np.divide(a, b))
UFUNCS[np.remainder] = lambda a, b: a - b * _floor(np.divide(a, b))
