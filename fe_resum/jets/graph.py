"""Expressions as a graph of operations on flat arrays, each distinct one stored once."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special

type Value = float | np.ndarray
# Gives an input's value from its key. What a key is, is up to whoever made the input.
type InputValue = Callable[[Any], Value]

# Functions whose series in their first argument follows from that of their slope.
ELEMENTARY: dict[str, Callable[..., Value]] = {
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "erf": scipy.special.erf,
    # The second argument is the order, a whole number.
    "jn": lambda a, order: scipy.special.jv(order, a),
    "yn": lambda a, order: scipy.special.yv(order, a),
}
_POINTWISE: dict[str, Callable[..., Value]] = {
    **ELEMENTARY,
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "divide": np.divide,
    "negate": np.negative,
    "power": np.power,
    "atan2": np.arctan2,
    "hold": np.asarray,
    "sign": np.sign,
    "positive": lambda a: np.greater(a, 0) * 1.0,
    "select": lambda condition, a, b: np.where(condition != 0, a, b),
}


@dataclass(frozen=True, eq=False, repr=False, slots=True)
class Node:
    """One operation. Nodes are compared by identity.

    Attributes:
        payload: A number's value, an input's key, the indices of "gather", the CSR matrix of
            "matrix", or the linear function of "apply".
        size: Entries in the array. A number has one and combines with any size.
        varies: Whether the series has terms beyond the first.
        live: Whether the node depends on an input that varies, even through "hold".
        kinds: Kinds of the inputs it depends on.
        index: Greater than that of every argument.
    """

    operation: str
    arguments: tuple["Node", ...]
    payload: Any
    size: int
    varies: bool
    live: bool
    kinds: frozenset[str]
    index: int

    def equals(self, value: float) -> bool:
        """Whether this is the given number."""
        return self.operation == "number" and self.payload == value


class Graph:
    """Makes nodes, folding numbers and sharing repeated subexpressions."""

    def __init__(self) -> None:
        self._nodes: dict[Hashable, Node] = {}
        self.zero = self.number(0.0)
        self.one = self.number(1.0)

    def number(self, value: float) -> Node:
        """A fixed number."""
        return self._leaf("number", float(value), 1, False, frozenset())

    def input(self, key: Hashable, kind: str, *, varies: bool, size: int = 1) -> Node:
        """Values that the caller supplies: a series if `varies`, else one array."""
        return self._leaf("input", key, size, varies, frozenset([kind]))

    def node(
        self, operation: str, *arguments: Node, payload: object = None, size: int | None = None
    ) -> Node:
        """An operation without simplification. Payloads count as equal only if identical."""
        if operation in _POINTWISE and all(a.operation == "number" for a in arguments):
            with np.errstate(all="ignore"):
                return self.number(float(_POINTWISE[operation](*(a.payload for a in arguments))))
        key = (operation, arguments, id(payload))
        if key not in self._nodes:
            if size is None:
                size = next((a.size for a in arguments if a.operation != "number"), 1)
            self._nodes[key] = Node(
                operation,
                arguments,
                payload,
                size,
                operation != "hold" and any(a.varies for a in arguments),
                any(a.live for a in arguments),
                frozenset().union(*(a.kinds for a in arguments)),
                len(self._nodes),
            )
        return self._nodes[key]

    def add(self, a: Node, b: Node) -> Node:
        if a.equals(0) or b.equals(0):
            return b if a.equals(0) else a
        if a.operation == "negate":
            a, b = b, a
        if b.operation == "negate":
            return self.subtract(a, b.arguments[0])
        return self.node("add", *sorted((a, b), key=_position))

    def subtract(self, a: Node, b: Node) -> Node:
        if a.equals(0):
            return self.negate(b)
        return a if b.equals(0) else self.node("subtract", a, b)

    def negate(self, a: Node) -> Node:
        return a.arguments[0] if a.operation == "negate" else self.node("negate", a)

    def multiply(self, a: Node, b: Node) -> Node:
        for factor, other in ((a, b), (b, a)):
            if factor.equals(0):
                return factor
            if factor.equals(1):
                return other
            if factor.equals(-1):
                return self.negate(other)
        return self.node("multiply", *sorted((a, b), key=_position))

    def divide(self, a: Node, b: Node) -> Node:
        return a if a.equals(0) or b.equals(1) else self.node("divide", a, b)

    def hold(self, a: Node) -> Node:
        """The value of `a` at the start of the step."""
        return self.node("hold", a) if a.varies else a

    def select(self, condition: Node, a: Node, b: Node) -> Node:
        """`a` where the held condition is not zero, else `b`."""
        if condition.operation == "number" or a is b:
            return b if condition.equals(0) else a
        return self.node("select", condition, a, b)

    def substituted(self, roots: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
        """The roots with some nodes replaced."""
        new = dict(replacements)
        for node in ancestry(roots, stop=replacements.__contains__):
            if node not in new:
                arguments = tuple(new[a] for a in node.arguments)
                new[node] = (
                    node
                    if arguments == node.arguments
                    else self.node(node.operation, *arguments, payload=node.payload, size=node.size)
                )
        return [new[root] for root in roots]

    def _leaf(
        self, operation: str, payload: Hashable, size: int, varies: bool, kinds: frozenset[str]
    ) -> Node:
        leaf = Node(operation, (), payload, size, varies, varies, kinds, len(self._nodes))
        return self._nodes.setdefault((operation, payload), leaf)


def _position(node: Node) -> int:
    return node.index


def ancestry(roots: Iterable[Node], stop: Callable[[Node], bool] = lambda _: False) -> list[Node]:
    """The roots and all they depend on, arguments first, not looking behind `stop` nodes."""
    seen = set(roots)
    pending = list(seen)
    while pending:
        node = pending.pop()
        if not stop(node):
            fresh = set(node.arguments) - seen
            seen |= fresh
            pending.extend(fresh)
    return sorted(seen, key=_position)


def evaluate(roots: Sequence[Node], input_value: InputValue) -> list[Value]:
    """Plain values of the roots by NumPy, given each input's value from its key."""
    values: dict[Node, Value] = {}
    with np.errstate(all="ignore"):
        for node in ancestry(roots):
            values[node] = _value(node, [values[a] for a in node.arguments], input_value)
    return [values[root] for root in roots]


def _value(node: Node, arguments: list[Value], input_value: InputValue) -> Value:
    match node.operation:
        case "number":
            return node.payload
        case "input":
            return input_value(node.payload)
        case "gather":
            return np.ravel(arguments[0])[node.payload]
        case "concatenate":
            return np.concatenate([np.ravel(a) for a in arguments])
        case "matrix":
            return node.payload @ np.ravel(arguments[0])
        case "apply":
            return node.payload(*arguments)
    return _POINTWISE[node.operation](*arguments)
