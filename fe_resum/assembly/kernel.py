"""Runs Taylor recurrences at points of the mesh, and integrates them against test functions."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from fe_resum import native
from fe_resum.assembly.changes import Changes
from fe_resum.assembly.points import LANES, Points
from fe_resum.assembly.time_table import Clock
from fe_resum.forms.bases import basis_of
from fe_resum.forms.scalarise import Leaf
from fe_resum.forms.separation import Factors, data_of, is_uniform
from fe_resum.jets.features import features_of
from fe_resum.jets.graph import Node
from fe_resum.jets.layout import Place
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
        self._program = program = Program(
            clock.scalariser.graph,
            list(factors.values()),
            clock.order,
            lanes=len(points.weights) * LANES,
            blocks=len(points.rows),
            uniform=is_uniform,
            remember=remember,
            lazy=not remember,
        )
        self._uniform = [
            (clock.row(n), program.terms(n)[0]) for n in program.given if is_uniform(n)
        ]
        self._fixed = {n: data_of([n]) for n in program.given if not (n.live or is_uniform(n))}
        self._switches = program.switches()
        found = features_of([*factors.values(), *remember])
        clock.watch(feature for feature in found if is_uniform(feature.argument))
        self.features = [feature for feature in found if not is_uniform(feature.argument)]
        self._read_clock: np.ndarray | None = None
        self._kept_alive: list[native.CData] = []
        self._known_positions: dict[tuple[int, int, int], native.CData] = {}

        places = program.layout.places
        unknowns = [node for node in program.given if "unknown" in node.kinds]
        inputs = self._stencils((node.payload, places[node]) for node in unknowns)
        self._kernels = []
        for tape in (program.first_tape, program.later_tape):
            outputs = self._stencils(
                (test.payload, places[factor])
                for test, factor in factors.items()
                if factor.varies or tape is program.first_tape
            )
            self._kernels.append(self._kernel(tape, inputs, outputs))
            tables = sum(s.table_count * s.functions for s in (*inputs, *outputs))
            self._point_work = _BASIS_WORK * tables + _INSTRUCTION_WORK * tape.length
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
        layout, points = self._program.layout, len(self._points.weights) * LANES
        stored = layout.fixed_size + (k + 1) * layout.term_size
        return len(self._points.rows) * (points * self._point_work + _HISTORY_WORK * stored)

    def update(self, changes: Changes) -> None:
        """Evaluates again the fixed data that depend on what changed."""
        stale = [node for node, data in self._fixed.items() if changes.affect(data)]
        for blocks, values in self._points.evaluated(stale):
            for node, value in zip(stale, values, strict=True):
                self._program.terms(node)[blocks, 0] = value.reshape(len(value), -1)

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

    def _stencils(self, tables: Iterable[tuple[Leaf, Place]]) -> native.CData:
        unknowns = self._clock.scalariser.unknowns
        groups = defaultdict(list)
        for leaf, place in tables:
            basis = basis_of(leaf.terminal.ufl_element(), leaf.component)
            vector = next((i for i, f in enumerate(unknowns.stand_ins) if f is leaf.terminal), 0)
            groups[vector, basis.offset, leaf.side].append((leaf, basis, place))
        stencils = []
        for (vector, *_), members in groups.items():
            first = members[0][0]
            values = np.array([self._points.table(basis, leaf) for leaf, basis, _ in members])
            stencils.append(
                {
                    "vector": vector,
                    "table_count": values.shape[0],
                    "variant_count": values.shape[1],
                    "functions": values.shape[3],
                    "tables": self._held(native.pointer(values)),
                    "positions": self._positions(first),
                    "variants": self._held(native.pointer(self._points.side_of(first).variants)),
                    "places": self._held(native.ffi.new("Place[]", [m[2] for m in members])),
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
