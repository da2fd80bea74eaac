"""Runs Taylor recurrences at points of the mesh, and integrates them against test functions.

The kernel has its own basis tables and integration, because DOLFINx's `Expression` and assembly
would pack every value twice for each term. The earlier terms that it keeps at the points are most
of the memory of a nonlinear form, in proportion to the order.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from fe_resum import native
from fe_resum.assembly.changes import Changes
from fe_resum.assembly.points import Points
from fe_resum.assembly.time_table import Clock
from fe_resum.forms.bases import basis_of
from fe_resum.forms.scalarise import Leaf
from fe_resum.forms.separation import Factors, data_of, is_uniform
from fe_resum.jets.features import features_of
from fe_resum.jets.graph import Node
from fe_resum.jets.layout import LANES
from fe_resum.jets.program import Program, Tape

# Estimated nanoseconds at each point: for a basis function, an instruction, and a stored number.
_BASIS_WORK, _INSTRUCTION_WORK, _HISTORY_WORK = 0.25, 0.5, 0.6


class PointKernel:
    """The series of some nodes at every point, each term of the unknown evaluated once.

    Args:
        points: Where.
        clock: Supplies the functions of time.
        factors: What multiplies each test function input.
        remember: Nodes whose terms `values` is to give.

    Attributes:
        features: Those whose arguments vary from point to point.
    """

    def __init__(
        self, points: Points, clock: Clock, factors: Factors, remember: Sequence[Node] = ()
    ) -> None:
        self._points, self._clock = points, clock
        self._library = native.load("assembly/kernel", "jets/tape")
        found = features_of([*factors.values(), *remember])
        self._program = program = Program(
            clock.scalariser.graph,
            list(factors.values()),
            clock.order,
            lanes=len(points.weights) * LANES,
            blocks=len(points.rows),
            uniform=is_uniform,
            remember=remember,
            is_flat=points.is_flat if len(points.rows) else lambda _: False,
            whole=[feature.argument for feature in found],
            lazy=not remember,
        )
        self._uniform = [
            (clock.row(n), program.terms(n)[0]) for n in program.given if is_uniform(n)
        ]
        self._fixed = {n: data_of([n]) for n in program.given if not (n.live or is_uniform(n))}
        self._switches = program.switches()
        clock.watch(feature for feature in found if is_uniform(feature.argument))
        self.features = [feature for feature in found if not is_uniform(feature.argument)]
        self._read_clock: np.ndarray | None = None
        self._kept_alive: list[native.CData] = []
        self._known_positions: dict[tuple[int, int, int], native.CData] = {}

        unknowns = [node for node in program.given if "unknown" in node.kinds]
        inputs = self._stencils((node.payload, node) for node in unknowns)
        self._kernels = []
        for tape in (program.first_tape, program.later_tape):
            outputs = self._stencils(
                (test.payload, factor)
                for test, factor in factors.items()
                if factor.varies or tape is program.first_tape
            )
            self._kernels.append(self._kernel(tape, inputs, outputs))
            bases = sum(s.functions * sum(s.held[0 : s.table_count]) for s in (*inputs, *outputs))
            entries = sum(step.length for step in tape.instructions)
            self._block_work = _BASIS_WORK * LANES * bases + _INSTRUCTION_WORK * entries
        self.update(Changes.everything())

    @property
    def has_switches(self) -> bool:
        """Whether any branch is chosen point by point."""
        return bool(self._switches)

    @property
    def series_bytes(self) -> int:
        """The memory that it takes once a later term than the first is run."""
        return (
            self._program.blocks.itemsize * len(self._points.rows) * self._program.layout.block_size
        )

    def work(self, k: float) -> float:
        """Estimated nanoseconds for term k."""
        layout = self._program.layout
        stored = layout.fixed_size + (k + 1) * layout.term_size
        return len(self._points.rows) * (self._block_work + _HISTORY_WORK * stored)

    def update(self, changes: Changes) -> None:
        """Evaluates again the fixed data that depend on what changed."""
        stale = [node for node, data in self._fixed.items() if changes.affect(data)]
        for blocks, values in self._points.evaluated(stale):
            for node, value in zip(stale, values, strict=True):
                memory = self._program.terms(node)[blocks, 0]
                memory[:] = value[:, : memory.shape[1] // LANES].reshape(memory.shape)

    def run(self, k: int, result: np.ndarray | None = None, scale: float = 1.0) -> None:
        """Computes term k from the stand-ins' arrays, and adds its integrals to `result`."""
        if k >= (program := self._program).held_terms:
            program.hold_all_terms()
            for kernel in self._kernels:
                kernel.blocks, kernel.block_size = (
                    native.pointer(program.blocks),
                    program.blocks.shape[1],
                )
        if self._read_clock is not self._clock.terms:
            self._read_clock = terms = self._clock.terms
            for row, memory in self._uniform:
                memory[: terms.shape[1]] = terms[row, : len(memory), np.newaxis]
        target = native.ffi.NULL if result is None else native.ffi.from_buffer("double[]", result)
        self._library.integrate(self._kernels[k > 0], k, scale, target)

    def values(self, node: Node) -> np.ndarray:
        """A remembered node's terms, shaped (blocks or 1, terms, points * LANES)."""
        return self._program.terms(node)

    def switch_values(self) -> list[np.ndarray]:
        """The values whose signs chose the branches in the last `run(0)`."""
        return [self._program.terms(node).ravel() for node in self._switches]

    def feature_values(self) -> list[np.ndarray]:
        """The features' arguments in the last `run(0)`."""
        return [self._program.terms(feature.argument)[:, 0].flatten() for feature in self.features]

    def _stencils(self, tables: Iterable[tuple[Leaf, Node]]) -> native.CData:
        unknowns, layout = self._clock.scalariser.unknowns, self._program.layout
        groups = defaultdict(list)
        for leaf, node in tables:
            basis = basis_of(leaf.terminal.ufl_element(), leaf.component)
            vector = next((i for i, f in enumerate(unknowns.stand_ins) if f is leaf.terminal), 0)
            groups[vector, basis.offset, leaf.side].append((leaf, basis, node))
        stencils = []
        for (vector, *_), members in groups.items():
            first = members[0][0]
            values = np.array([self._points.table(basis, leaf) for leaf, basis, _ in members])
            places = [layout.places[node] for _, _, node in members]
            held = [layout.lengths[node] // LANES for _, _, node in members]
            stencils.append(
                {
                    "vector": vector,
                    "table_count": values.shape[0],
                    "variant_count": values.shape[1],
                    "functions": values.shape[3],
                    "tables": self._held(native.pointer(values)),
                    "positions": self._positions(first),
                    "variants": self._held(native.pointer(self._points.side_of(first).variants)),
                    "places": self._held(native.ffi.new("Place[]", places)),
                    "held": self._held(native.ffi.new("int32_t[]", held)),
                }
            )
        return self._held(native.ffi.new("Stencil[]", stencils))

    def _positions(self, leaf: Leaf) -> native.CData:
        """Shared between stencils: the unknown and the test function have one dofmap."""
        part = self._clock.scalariser.unknowns.part_of(leaf.terminal)
        key = part, basis_of(leaf.terminal.ufl_element(), leaf.component).offset, leaf.side
        if key not in self._known_positions:
            positions = np.ascontiguousarray(self._points.positions(leaf))
            self._known_positions[key] = native.pointer(positions)
        return self._known_positions[key]

    def _kernel(self, tape: Tape, inputs: native.CData, outputs: native.CData) -> native.CData:
        program = self._program
        functions = self._clock.scalariser.unknowns.stand_ins
        vectors = [self._held(native.pointer(function.x.array)) for function in functions]
        description = {
            "block_count": program.blocks.shape[0],
            "block_size": program.blocks.shape[1],
            "fixed_size": program.layout.fixed_size,
            "term_size": program.layout.term_size,
            "points": len(self._points.weights),
            "inputs": inputs,
            "input_count": len(inputs),
            "outputs": outputs,
            "output_count": len(outputs),
            "tape": tape.instructions,
            "instruction_count": tape.length,
            "blocks": native.pointer(program.blocks),
            "shared": self._held(native.pointer(program.shared)),
            "vectors": self._held(native.ffi.new("double *[]", vectors)),
        }
        return native.ffi.new("Kernel *", description)

    def _held(self, memory: native.CData) -> native.CData:
        self._kept_alive.append(memory)
        return memory
