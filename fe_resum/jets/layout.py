"""Decides which nodes keep their earlier terms, and where every node lives in memory."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

from fe_resum.jets.functions import slope
from fe_resum.jets.graph import ELEMENTARY, Graph, Node, ancestry

LANES = 16  # entities in a block; tape.h has the same


class Place(NamedTuple):
    """Term k starts at `offset + k * stride`, in one block's memory or in the shared one."""

    shared: bool
    offset: int
    stride: int

    def shifted(self, entries: int) -> "Place":
        """The place some entries further on."""
        return self._replace(offset=self.offset + entries)


class Layout:
    """The memory plan of a program; see `Program` for the arguments.

    Attributes:
        given: Nodes whose values come from outside.
        computed: The other nodes, in running order.
        fixed_size: Entries at the start of a block that hold nodes which do not vary.
        term_size: Entries for each term after those.
        slopes: The slope of each elementary function that varies.
        lengths: Each node's entries in one term.
    """

    def __init__(
        self,
        graph: Graph,
        outputs: Sequence[Node],
        order: int,
        lanes: int,
        uniform: Callable[[Node], bool],
        remember: Sequence[Node],
        is_flat: Callable[[Node], bool],
        whole: Sequence[Node],
    ) -> None:
        def is_given(node: Node) -> bool:
            return not node.live or node.operation == "input" or uniform(node)

        self.slopes: dict[Node, Node] = {}
        for depth in itertools.count():
            nodes = ancestry([*outputs, *remember, *self.slopes.values()], stop=is_given)
            chained = [n for n in nodes if n.operation in ELEMENTARY and n.varies]
            missing = [n for n in chained if not is_given(n) and n not in self.slopes]
            if not missing:
                break
            # Bessel functions bring ever new ones, but no term feels those beyond its order.
            ends = depth > order
            self.slopes.update((n, graph.zero if ends else slope(graph, n)) for n in missing)
        self.given = [node for node in nodes if is_given(node)]
        self.computed = [node for node in nodes if not is_given(node)]

        self.places: dict[Node, Place] = {}
        self.block_size = 0
        widest = lanes * max((node.size for node in nodes), default=1)
        self.zeros = Place(True, 0, 0)
        self.shared_size = widest
        flat = self._flat(is_flat, uniform, {*outputs, *remember, *whole})
        self.lengths = {n: LANES if n in flat else n.size * lanes for n in nodes}
        # A number is stored once for each entry of the widest node that reads it entry by entry.
        for node in self.computed:
            for number in (a for a in node.arguments if a.operation == "number"):
                if node.operation != "concatenate":
                    self.lengths[number] = max(self.lengths[number], self.lengths[node])
        self.lengths.update((n, widest) for n in (*outputs, *remember) if n.operation == "number")
        remembered = self._remembered() | set(remember)
        for node in nodes:
            if node.operation == "number" or uniform(node):
                self.places[node] = self._shared(self.lengths[node], order if node.varies else 0)
            elif not node.varies:
                self.places[node] = Place(False, self.block_size, 0)
                self.block_size += self.lengths[node]
        # Stored term by term, so that the first k terms of a block are one run of memory.
        history = [node for node in nodes if node in remembered and node not in self.places]
        stride = sum(self.lengths[node] for node in history)
        self.fixed_size, self.term_size = self.block_size, stride
        for node in history:
            self.places[node] = Place(False, self.block_size, stride)
            self.block_size += self.lengths[node]
        self.block_size += order * stride
        self._place_scratch(outputs)

    def _flat(
        self, is_flat: Callable[[Node], bool], uniform: Callable[[Node], bool], whole: set[Node]
    ) -> set[Node]:
        """Nodes that are held once for all points of an entity. Only a product can spread them."""
        everywhere = {n for n in self.given if n.operation == "number" or uniform(n)}
        flat = {n for n in self.given if n not in everywhere and is_flat(n)}
        for node in self.computed if flat else ():
            if all(a in flat or a in everywhere for a in node.arguments):
                flat.add(node)
        while True:
            flat -= whole
            readers = (n for n in self.computed if n not in flat and n.operation != "multiply")
            whole = flat & {a for n in readers for a in (*n.arguments, self.slopes.get(n))}
            if not whole:
                return flat

    def _remembered(self) -> set[Node]:
        """Nodes whose earlier terms a recurrence reads."""
        nodes: set[Node] = set()
        for node in self.computed:
            arguments = node.arguments
            if node in self.slopes:
                nodes |= {arguments[0], self.slopes[node]}
            elif node.operation == "multiply" and all(a.varies for a in arguments):
                nodes |= set(arguments)
            elif node.operation == "divide" and arguments[1].varies:
                nodes |= {node, arguments[1]}
            elif node.operation == "power":
                nodes |= {node, arguments[0]}
        return nodes

    def _shared(self, length: int, order: int = 0) -> Place:
        place = Place(True, self.shared_size, length if order else 0)
        self.shared_size += length * (order + 1)
        return place

    def _place_scratch(self, outputs: Sequence[Node]) -> None:
        """The remaining nodes need their current term only, so they take turns in the cache."""
        last_reader = {a: node for node in self.computed for a in node.arguments}
        reusable = {n for n in self.computed if n not in self.places} - set(outputs)
        vacant: dict[int, list[Place]] = defaultdict(list)
        for node in [*self.given, *self.computed]:
            if node not in self.places:
                free = vacant[self.lengths[node]]
                self.places[node] = free.pop() if free else self._shared(self.lengths[node])
            for argument in dict.fromkeys(node.arguments):
                if argument in reusable and last_reader[argument] is node:
                    vacant[self.lengths[argument]].append(self.places[argument])
