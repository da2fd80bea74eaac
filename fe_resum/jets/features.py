"""The functions in a graph that can be flat on both sides of something narrow."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from fe_resum.jets.graph import Node, ancestry

type Shape = Literal["exponential", "turn", "bell", "arc", "power", "phase"]

_SHAPES: dict[str, Shape] = {"tanh": "turn", "cosh": "turn", "erf": "bell", "atan": "arc"}
# From this power on, a function such as sin(t) ** n is a train of pulses.
_HIGH_POWER = 8
# From this one on, a power inside another feature gives it a flat top.
_STEEP_POWER = 4


@dataclass(frozen=True)
class Feature:
    """A function that shows only while its argument is in a certain range.

    The shape "phase" marks the argument of a sine or cosine inside such an argument.
    """

    argument: Node
    shape: Shape
    exponent: float = 0.0

    def visibility(self, values: np.ndarray) -> np.ndarray:
        """The logarithm of how much the function shows, at values of its argument."""
        match self.shape:
            case "exponential":
                return values
            case "turn":
                return -2 * np.abs(values)
            case "bell":
                return -(values**2)
            case "arc":
                return -np.log1p(values**2)
        return self.exponent * np.log(np.maximum(np.abs(values), np.finfo(float).tiny))

    def greatest_visibility(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The same, for an argument that runs from one value to another."""
        nearest = np.where(np.sign(first) == np.sign(second), first, 0.0)
        return np.max([self.visibility(a) for a in (first, second, nearest)], axis=0)


def features_of(roots: Iterable[Node]) -> list[Feature]:
    """The features that some nodes depend on, in an order that is the same on every rank."""
    nodes = [node for node in ancestry(roots) if node.varies]
    found = [feature for node in nodes for feature in _poles(node)]
    divisors = set(ancestry(feature.argument for feature in found if feature.exponent < 0))
    powers: dict[Node, tuple[Node, int]] = {}
    for node in nodes:
        argument = node.arguments[0] if node.arguments else node
        if node.operation in _SHAPES:
            found.append(Feature(argument, _SHAPES[node.operation]))
        elif node.operation in ("exp", "expm1"):
            found += [Feature(argument, "turn")] * (node in divisors)
            found += [Feature(argument, "exponential")] * (not _is_affine_in_time(argument))
        elif node.operation == "multiply":
            (base, count), (other, more) = (powers.get(a, (a, 1)) for a in node.arguments)
            if base is other:
                powers[node] = base, count + more
                found += [Feature(base, "power", _HIGH_POWER)] * (count + more >= _HIGH_POWER)
    inner = ancestry(feature.argument for feature in found)
    # Interpolation loses the flat bottom of such a power, but not the zero of its base.
    steep = [powers[node][0] for node in inner if powers.get(node, (node, 1))[1] >= _STEEP_POWER]
    found += [Feature(base, "power", -1.0) for base in steep]
    waves = [node for node in inner if node.operation in ("sin", "cos") and node.varies]
    return list(dict.fromkeys([*found, *(Feature(node.arguments[0], "phase") for node in waves)]))


def _poles(node: Node) -> list[Feature]:
    """The features of a quotient or of a real power."""
    if node.operation == "divide" and node.arguments[1].varies:
        return [Feature(node.arguments[1], "power", -1.0)]
    if node.operation != "power":
        return []
    base, exponent = node.arguments
    exponents = [exponent.payload] if exponent.operation == "number" else [-1.0, _HIGH_POWER]
    return [Feature(base, "power", p) for p in exponents if not 0 <= p < _HIGH_POWER]


def _is_affine_in_time(node: Node) -> bool:
    """Whether the node's exponential only rises or only falls, so that it hides nothing."""
    return all(
        (part.operation == "input" and "time" in part.kinds)
        or part.operation in ("add", "subtract", "negate")
        or (part.operation == "multiply" and not all(a.varies for a in part.arguments))
        or (part.operation == "divide" and not part.arguments[1].varies)
        for part in ancestry([node])
        if part.varies
    )
