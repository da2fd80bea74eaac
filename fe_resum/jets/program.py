"""Runs a graph's Taylor recurrences, one term at a time, in compiled code.

One interpreter, `tape.c`, runs every program, so neither a new form nor another order needs a
compiler run. On a mesh an instruction covers all points of `LANES` cells, so dispatch costs little.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fe_resum import native
from fe_resum.jets.graph import ELEMENTARY, Graph, Node
from fe_resum.jets.layout import Layout, Place

_FIRST_TERM = {"divide": "unscale", "power": "pow", "hold": "copy"}
_CACHE_LINE = 64  # bytes

# The C struct, by field name.
type _Field = int | Place | native.CData
type _Instruction = dict[str, _Field]


class Tape(NamedTuple):
    """Instructions for C, and the "apply" nodes to run in Python before given ones."""

    instructions: native.CData
    length: int
    calls: list[tuple[int, Node]]


class Program:
    """The series of some nodes, for many points at once.

    The caller writes the `given` nodes through `terms` (a node that does not vary, once; an
    input that does, term k before `run(k)`), runs k = 0, 1, ... and reads the outputs after each.
    A term may be run again with other inputs.

    Args:
        graph: The graph that the nodes belong to.
        outputs: Nodes to compute.
        order: Highest term.
        lanes: Points in a block; each entry of a node stands for this many.
        blocks: Blocks of points, each with its own earlier terms.
        uniform: Marks nodes that the caller supplies once for all blocks.
        remember: Nodes whose earlier terms the caller wants kept.
        is_flat: Marks given nodes that have one value at all points of an entity. `terms` may hold
            just `LANES` entries for those, and for what is computed from them alone.
        whole: Nodes that must have all entries nevertheless, as outputs and remembered ones do.
        lazy: Whether the blocks hold only term 0 until `hold_all_terms`.
    """

    def __init__(
        self,
        graph: Graph,
        outputs: Sequence[Node],
        order: int,
        *,
        lanes: int = 1,
        blocks: int = 1,
        uniform: Callable[[Node], bool] = lambda _: False,
        remember: Sequence[Node] = (),
        is_flat: Callable[[Node], bool] = lambda _: False,
        whole: Sequence[Node] = (),
        lazy: bool = False,
    ) -> None:
        self.order = order
        self.layout = layout = Layout(
            graph, outputs, order, lanes, uniform, remember, is_flat, whole
        )
        self.given = [node for node in layout.given if node.operation != "number"]
        self.held_terms = 1 if lazy else order + 1
        size = layout.fixed_size + self.held_terms * layout.term_size
        self.blocks = _aligned_zeros(blocks * size).reshape(blocks, size)
        self.shared = _aligned_zeros(layout.shared_size)
        for node in layout.given:
            if node.operation == "number":
                self.terms(node)[:] = node.payload
        self._library = native.load("jets/tape")
        self._kept_alive: list[native.CData] = []
        self.first_tape = self._tape(layout.computed, first=True)
        self.later_tape = self._tape([n for n in layout.computed if n.varies], first=False)
        self._memory = native.pointer(self.blocks), native.pointer(self.shared)

    def hold_all_terms(self) -> None:
        """Moves the blocks to memory with room for every term."""
        first, size = self.blocks, self.layout.block_size
        self.blocks = _aligned_zeros(len(first) * size).reshape(len(first), size)
        self.blocks[:, : first.shape[1]], self.held_terms = first, self.order + 1
        self._memory = native.pointer(self.blocks), self._memory[1]

    def terms(self, node: Node) -> np.ndarray:
        """A node's memory, shaped (blocks, terms, entries).

        The first axis has length 1 if blocks share the memory. The second has length 1 if the
        node does not vary or keeps only its current term.
        """
        place = self.layout.places[node]
        memory = self.shared[np.newaxis] if place.shared else self.blocks
        count = self.order + 1 if place.shared else self.held_terms
        shape = len(memory), count if place.stride else 1, self.layout.lengths[node]
        strides = memory.strides[0], place.stride * memory.itemsize, memory.itemsize
        return np.lib.stride_tricks.as_strided(memory[:, place.offset :], shape, strides)

    def term(self, node: Node, k: int) -> np.ndarray:
        """The memory of a varying node's term k, in the first block."""
        place = self.layout.places[node]
        start = place.offset + k * place.stride
        memory = self.shared if place.shared else self.blocks[0]
        return memory[start : start + self.layout.lengths[node]]

    def run(self, k: int) -> None:
        """Computes term k in the first block."""
        tape = self.later_tape if k else self.first_tape
        done = 0
        for position, node in tape.calls:
            self._library.run_tape(tape.instructions + done, position - done, k, *self._memory)
            self.term(node, k)[:] = node.payload(self.term(node.arguments[0], k))
            done = position
        self._library.run_tape(tape.instructions + done, tape.length - done, k, *self._memory)

    def switches(self) -> list[Node]:
        """The held values whose signs choose branches; `terms` has them after `run(0)`."""
        return [node.arguments[0] for node in self.layout.computed if node.operation == "sign"]

    def _tape(self, nodes: list[Node], *, first: bool) -> Tape:
        instructions: list[_Instruction] = []
        calls = []
        for node in nodes:
            if node.operation == "apply":
                calls.append((len(instructions), node))
            else:
                instructions += self._instructions(node, first)
        return Tape(native.ffi.new("Instruction[]", instructions), len(instructions), calls)

    def _instructions(self, node: Node, first: bool) -> list[_Instruction]:
        layout = self.layout
        operation, arguments = node.operation, node.arguments
        fixed = [layout.places[a] for a in arguments]
        current = [layout.places[a] if first or a.varies else layout.zeros for a in arguments]

        def instruction(name: str, *operands: Place, **extra: _Field) -> _Instruction:
            return {
                "operation": getattr(self._library, f"OP_{name.upper()}"),
                "length": layout.lengths[node],
                "result": layout.places[node],
                **dict(zip("abc", operands, strict=False)),
                **extra,
            }

        if operation == "concatenate":
            starts = np.cumsum([0, *(a.size for a in arguments)]).tolist()
            return [
                instruction("copy", place, length=a.size, result=layout.places[node].shifted(start))
                for a, place, start in zip(arguments, current, starts, strict=False)
            ]
        if operation == "gather":
            return [instruction(operation, *current, indices=self._held(node.payload, np.int32))]
        if operation == "matrix":
            arrays = {
                "indices": self._held(node.payload.indices, np.int32),
                "row_starts": self._held(node.payload.indptr, np.int32),
                "entries": self._held(node.payload.data, np.float64),
            }
            return [instruction(operation, *current, **arrays)]
        if operation == "select":
            return [instruction(operation, *current[1:], fixed[0])]
        if operation == "multiply":
            name = "product" if not first and all(a.varies for a in arguments) else "scale"
            a_moves, b_moves = (layout.lengths[a] >= layout.lengths[node] for a in arguments)
            name = name if a_moves and b_moves else f"spread_{name}"
            return [instruction(name, *fixed, a_moves=a_moves, b_moves=b_moves)]
        if first:
            return [instruction(_FIRST_TERM.get(operation, operation), *fixed)]
        if operation in ELEMENTARY:
            return [instruction("chain", fixed[0], layout.places[layout.slopes[node]])]
        if operation == "divide":
            name = "quotient" if arguments[1].varies else "unscale"
            return [instruction(name, current[0], fixed[1])]
        return [instruction(operation, *(fixed if operation == "power" else current))]

    def _held(self, array: np.ndarray, dtype: type) -> native.CData:
        self._kept_alive.append(native.pointer(np.ascontiguousarray(array, dtype=dtype)))
        return self._kept_alive[-1]


def _aligned_zeros(size: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    padded = np.zeros(size + _CACHE_LINE // 8)
    start = -padded.ctypes.data % _CACHE_LINE // padded.itemsize
    return padded[start : start + size]
