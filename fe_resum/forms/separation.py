"""Rewrites scalar integrands as sums of products, to find what need not be done at every term."""

from collections.abc import Callable, Iterable

import ufl.classes as uc

from fe_resum.data.values import Datum
from fe_resum.jets.graph import Graph, Node, ancestry

Factors = dict[Node, Node]
_MOST_PRODUCTS = 64


def is_uniform(node: Node) -> bool:
    """Whether the node has one value in all of space."""
    return node.operation != "number" and node.kinds <= {"time", "constant"}


def inputs_of(nodes: Iterable[Node], kind: str) -> list[Node]:
    """The inputs of one kind that the nodes depend on."""
    behind = ancestry(nodes, stop=lambda node: kind not in node.kinds)
    return [node for node in behind if node.operation == "input" and kind in node.kinds]


def data_of(nodes: Iterable[Node]) -> set[Datum]:
    """The Functions and Constants that the nodes depend on."""
    terminals = (node.payload.terminal for node in ancestry(nodes) if node.operation == "input")
    return {
        terminal for terminal in terminals if isinstance(terminal, (uc.Coefficient, uc.Constant))
    }


def factors_of_tests(graph: Graph, integrand: Node) -> Factors:
    """What multiplies each test function input. UFL has checked that the integrand is linear."""
    known: dict[Node, Factors] = {}
    for node in ancestry([integrand], stop=lambda node: "test" not in node.kinds):
        if "test" not in node.kinds:
            known[node] = {}
        elif node.operation == "input":
            known[node] = {node: graph.one}
        else:
            tests = dict.fromkeys(test for a in node.arguments for test in known[a])
            linear = node.operation in ("add", "subtract")
            known[node] = {
                test: getattr(graph, node.operation)(
                    *(
                        known[a].get(test, graph.zero)
                        if known[a] or linear or (node.operation == "select" and position)
                        else a
                        for position, a in enumerate(node.arguments)
                    )
                )
                for test in tests
            }
    return {test: factor for test, factor in known[integrand].items() if not factor.equals(0)}


def multipliers_of(nodes: Iterable[Node], chosen: Callable[[Node], bool]) -> list[Node] | None:
    """All that scales the chosen inputs; None unless the nodes are of degree one in them."""
    involved: set[Node] = set()
    multipliers = []
    for node in ancestry(nodes):
        slots = [a in involved for a in node.arguments]
        if any(slots) or (node.operation == "input" and chosen(node)):
            involved.add(node)
            if node.operation in ("multiply", "divide", "select") and not all(slots):
                other = slots.index(False)
                if node.operation == "divide" and other == 0:
                    return None
                multipliers.append(node.arguments[other])
            elif node.operation not in ("input", "add", "subtract", "negate"):
                return None
    return multipliers


class Separator:
    """Writes a node as a sum of (function of time) * (fixed field), plus a rest.

    Such products are integrated once, instead of at every term.
    """

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._known: dict[Node, tuple[Factors, Node]] = {}

    def __call__(self, root: Node) -> tuple[Factors, Node]:
        """The fixed field of each function of time, and the rest."""
        for node in ancestry([root], stop=self._known.__contains__):
            if node not in self._known:
                self._known[node] = self._separated(node)
        return self._known[root]

    def _separated(self, node: Node) -> tuple[Factors, Node]:
        graph = self._graph
        if is_uniform(node):
            return {node: graph.one}, graph.zero
        if not node.live:
            return {graph.one: node}, graph.zero
        parts = [self._known[a] for a in node.arguments]
        if node.operation in ("add", "subtract", "negate"):
            combine = getattr(graph, node.operation)
            clocks = dict.fromkeys(clock for products, _ in parts for clock in products)
            products = {c: combine(*(p.get(c, graph.zero) for p, _ in parts)) for c in clocks}
            return products, combine(*(rest for _, rest in parts))
        if node.operation == "multiply":
            for this, other in ((0, 1), (1, 0)):
                size = len(parts[0][0]) * len(parts[1][0])
                if parts[other][1].equals(0) and size <= _MOST_PRODUCTS:
                    rest = graph.multiply(parts[this][1], node.arguments[other])
                    return self._distributed(parts[this][0], parts[other][0], graph.multiply), rest
        if node.operation == "divide" and parts[1][1].equals(0) and len(parts[1][0]) == 1:
            rest = graph.divide(parts[0][1], node.arguments[1])
            return self._distributed(parts[0][0], parts[1][0], graph.divide), rest
        return {}, node

    def _distributed(
        self, a: Factors, b: Factors, combine: Callable[[Node, Node], Node]
    ) -> Factors:
        products: Factors = {}
        for clock_a, field_a in a.items():
            for clock_b, field_b in b.items():
                clock = combine(clock_a, clock_b)
                earlier = products.get(clock, self._graph.zero)
                products[clock] = self._graph.add(earlier, combine(field_a, field_b))
        return products
