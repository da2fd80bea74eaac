"""Functions built from the graph's primitive operations, and the slopes of the elementary ones."""

import math

from fe_resum.jets.graph import Graph, Node

_LARGEST_UNROLLED_POWER = 64
_LIKELY_POWERS = (4, 3, 2, 1)  # few, since each adds a branch that is always computed


def power(graph: Graph, base: Node, exponent: Node) -> Node:
    """`base ** exponent`. Whole powers are products, so they hold where the base is zero."""
    if exponent.varies:
        return graph.node("exp", graph.multiply(exponent, graph.node("log", base)))
    if exponent.operation == "number":
        whole = exponent.payload.is_integer()
        if whole and abs(exponent.payload) <= _LARGEST_UNROLLED_POWER:
            return _whole_power(graph, base, int(exponent.payload))
        return graph.node("power", base, exponent)
    result = graph.node("power", base, exponent)
    if base.varies:
        # The exponent is data, and may turn out to be whole.
        for whole_exponent in _LIKELY_POWERS:
            matches = compare(graph, "==", exponent, graph.number(whole_exponent))
            result = graph.select(matches, _whole_power(graph, base, whole_exponent), result)
    return result


def _whole_power(graph: Graph, base: Node, exponent: int) -> Node:
    if exponent <= 0:
        return (
            graph.divide(graph.one, _whole_power(graph, base, -exponent)) if exponent else graph.one
        )
    half = _whole_power(graph, base, exponent // 2)
    square = graph.multiply(half, half)
    return graph.multiply(square, base) if exponent % 2 else square


def sqrt(graph: Graph, a: Node) -> Node:
    """The square root. That of a square has a kink, not a singularity, at zero."""
    if a.operation == "multiply" and a.arguments[0] is a.arguments[1]:
        return absolute(graph, a.arguments[0])
    return graph.node("power", a, graph.number(0.5))


def atan2(graph: Graph, y: Node, x: Node) -> Node:
    """The angle at the start of the step plus the turn since."""
    x0, y0 = graph.hold(x), graph.hold(y)
    start = graph.node("atan2", y0, x0)
    if not (x.varies or y.varies):
        return start
    cross = graph.subtract(graph.multiply(x0, y), graph.multiply(y0, x))
    dot = graph.add(graph.multiply(x0, x), graph.multiply(y0, y))
    return graph.add(start, graph.node("atan", graph.divide(cross, dot)))


def sign(graph: Graph, a: Node) -> Node:
    """The sign at the start of the step. Every branch is chosen through this operation."""
    return graph.node("sign", graph.hold(a))


def compare(graph: Graph, relation: str, a: Node, b: Node) -> Node:
    """1 where `a relation b` holds at the start of the step, else 0."""
    opposites = {"<=": ">", ">=": "<", "==": "!="}
    if relation in opposites:
        return logical_not(graph, compare(graph, opposites[relation], a, b))
    side = sign(graph, graph.subtract(a, b))
    if relation == "!=":
        return graph.multiply(side, side)
    return graph.node("positive", side if relation == ">" else graph.negate(side))


def logical_not(graph: Graph, a: Node) -> Node:
    """The opposite of a condition."""
    return graph.subtract(graph.one, a)


def logical_or(graph: Graph, a: Node, b: Node) -> Node:
    """Either of two conditions; their product is both."""
    return graph.subtract(graph.add(a, b), graph.multiply(a, b))


def absolute(graph: Graph, a: Node) -> Node:
    """The absolute value, on the branch at the start of the step."""
    return graph.multiply(sign(graph, a), a)


def maximum(graph: Graph, a: Node, b: Node) -> Node:
    """Whichever is greater at the start of the step."""
    return graph.select(compare(graph, "<", a, b), b, a)


def minimum(graph: Graph, a: Node, b: Node) -> Node:
    """Whichever is smaller at the start of the step."""
    return graph.select(compare(graph, ">", a, b), b, a)


def slope(graph: Graph, function: Node) -> Node:
    """`f'(a)` for an elementary function's node `f(a)`."""
    a = function.arguments[0]
    one = graph.one

    def square(x: Node) -> Node:
        return graph.multiply(x, x)

    def one_minus_square() -> Node:
        return graph.multiply(graph.subtract(one, a), graph.add(one, a))

    def inverse_root(x: Node) -> Node:
        return graph.node("power", x, graph.number(-0.5))

    def bessel_slope() -> Node:
        order = function.arguments[1].payload
        lower, higher = (
            graph.node(function.operation, a, graph.number(order + i)) for i in (-1, 1)
        )
        return graph.multiply(graph.number(0.5), graph.subtract(lower, higher))

    slopes = {
        "jn": bessel_slope,
        "yn": bessel_slope,
        "exp": lambda: function,
        "expm1": lambda: graph.node("exp", a),
        "log": lambda: graph.divide(one, a),
        "log1p": lambda: graph.divide(one, graph.add(one, a)),
        "sin": lambda: graph.node("cos", a),
        "cos": lambda: graph.negate(graph.node("sin", a)),
        "tan": lambda: graph.add(one, square(function)),
        "sinh": lambda: graph.node("cosh", a),
        "cosh": lambda: graph.node("sinh", a),
        "tanh": lambda: graph.subtract(one, square(function)),
        "asin": lambda: inverse_root(one_minus_square()),
        "acos": lambda: graph.negate(inverse_root(one_minus_square())),
        "atan": lambda: graph.divide(one, graph.add(one, square(a))),
        "asinh": lambda: inverse_root(graph.add(one, square(a))),
        "acosh": lambda: inverse_root(graph.negate(one_minus_square())),
        "atanh": lambda: graph.divide(one, one_minus_square()),
        "erf": lambda: graph.multiply(
            graph.number(2 / math.sqrt(math.pi)), graph.node("exp", graph.negate(square(a)))
        ),
    }
    return slopes[function.operation]()
