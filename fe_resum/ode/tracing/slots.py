"""Numbers every entry of every node, so that NumPy itself can do a traced array's indexing.

A traced array is an integer array of such slots. Slices, views, assignments and reshapes act on
the slots and cost nothing at run time; a node is made only when arithmetic needs the values.
"""

import hashlib
from collections.abc import Hashable

import numpy as np

from fe_resum.jets.graph import Graph, Node, evaluate

_ENTRY_BITS = 32
_SPARSE_USE = 4  # where under a quarter of a node is used, gathering that beats copying it all


class Slots:
    """Converts between nodes and slots. Slot 0 is the number zero, so padding with 0 is right.

    Attributes:
        constants: The values of the graph's fixed inputs, by key.
        traces_new_arrays: Whether `np.zeros(n)` and its like make traced arrays just now.
    """

    def __init__(self) -> None:
        self.graph = Graph()
        self.constants: dict[Hashable, np.ndarray] = {}
        self.traces_new_arrays = False
        self._owners = [self.graph.zero]
        self._numbers = {self.graph.zero: 0}
        self._assembled: dict[bytes, Node] = {}

    def of_node(self, node: Node, shape: tuple[int, ...]) -> np.ndarray:
        """New slots for the node's entries; a single entry is repeated."""
        if node not in self._numbers:
            self._numbers[node] = len(self._owners)
            self._owners.append(node)
        first = self._numbers[node] << _ENTRY_BITS
        if node.size == 1:
            return np.full(shape, first)
        return np.arange(first, first + node.size).reshape(shape)

    def of_values(self, values: np.ndarray) -> np.ndarray:
        """New slots for fixed values."""
        return self.of_node(self._constant(values.ravel()), values.shape)

    def owners(self, slots: np.ndarray) -> list[Node]:
        """The nodes that the slots lie in."""
        numbers = slots >> _ENTRY_BITS
        if numbers.size == 1 or (numbers.size and numbers.min() == numbers.max()):
            return [self._owners[numbers.flat[0]]]
        return [self._owners[number] for number in np.unique(numbers)]

    def values(self, slots: np.ndarray) -> np.ndarray:
        """The values in slots that depend on no input."""
        result = np.empty(slots.shape)
        numbers, entries = np.divmod(slots, 1 << _ENTRY_BITS)
        owners = self.owners(slots)
        for node, value in zip(owners, evaluate(owners, self.constants.__getitem__), strict=True):
            chosen = numbers == self._numbers[node]
            result[chosen] = np.ravel(value)[entries[chosen]]
        return result

    def node(self, slots: np.ndarray) -> Node:
        """A node of the slots' values in C order, or a number if they are all that number."""
        flat = slots.ravel()
        key = hashlib.sha256(flat).digest()
        if key not in self._assembled:
            self._assembled[key] = self._assemble(flat)
        return self._assembled[key]

    def _assemble(self, flat: np.ndarray) -> Node:
        owners = self.owners(flat)
        if not any(node.live for node in owners):
            return self._constant(self.values(flat))
        numbers, entries = np.divmod(flat, 1 << _ENTRY_BITS)
        if len(owners) == 1:
            return self._gather(owners[0], entries)
        breaks = np.flatnonzero(np.diff(numbers)) + 1
        if len(breaks) < 2 * len(owners):
            return self._joined([self._full_size(run) for run in np.split(flat, breaks)])
        parts, start = [], 0
        for node in owners:
            chosen = numbers == self._numbers[node]
            if _SPARSE_USE * chosen.sum() < node.size:
                node = self._full_size(flat[chosen])
                entries[chosen] = np.arange(node.size)
            entries[chosen] += start
            parts.append(node)
            start += node.size
        return self._gather(self._joined(parts), entries)

    def _full_size(self, flat: np.ndarray) -> Node:
        node = self.node(flat)
        return node if node.size == len(flat) else self._gather(node, np.zeros(len(flat), int))

    def _joined(self, parts: list[Node]) -> Node:
        return self.graph.node("concatenate", *parts, size=sum(part.size for part in parts))

    def _gather(self, node: Node, entries: np.ndarray) -> Node:
        if len(entries) == node.size and np.array_equal(entries, np.arange(node.size)):
            return node
        return self.graph.node("gather", node, payload=entries.astype(np.int32), size=len(entries))

    def _constant(self, flat: np.ndarray) -> Node:
        if not flat.size or (flat == flat[0]).all() or flat.size == 1:
            return self.graph.number(flat[0] if flat.size else 0.0)
        flat = flat.astype(float)
        key = hashlib.sha256(flat).digest()
        self.constants.setdefault(key, flat)
        return self.graph.input(key, "constant", varies=False, size=flat.size)
