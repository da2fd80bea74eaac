"""The part of a form that no constant matrix stands for: loads and nonlinear terms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem, la

from fe_resum.assembly.changes import Changes
from fe_resum.assembly.kernel import PointKernel
from fe_resum.assembly.points import Points
from fe_resum.assembly.time_table import Clock
from fe_resum.forms.bases import basis_of, owned_size
from fe_resum.forms.separation import Factors, Separator, data_of, inputs_of
from fe_resum.jets.graph import Node


class PointIntegral(NamedTuple):
    """An integral as its points and what multiplies each test function input there."""

    points: Points
    factors: Factors


def integrated(
    integrals: Sequence[PointIntegral], work: fem.Function, *, test_power: int = 1
) -> np.ndarray:
    """This rank's part of the vector of integrals free of the unknown and the time. Collective."""
    total = work.x.array
    total[:] = 0
    for points, factors in integrals:
        for blocks, values in points.evaluated(list(factors.values())):
            for test, value in zip(factors, values, strict=True):
                leaf = test.payload
                table = points.table(basis_of(leaf.terminal.ufl_element(), leaf.component), leaf)
                tables = (table**test_power)[points.sides[leaf.side].variants[blocks]]
                with np.errstate(all="ignore"):
                    np.add.at(total, points.positions(leaf, blocks), tables.swapaxes(1, 2) @ value)
    work.x.scatter_reverse(la.InsertMode.add)
    return total[: owned_size(work.function_space)].copy()


class PointwiseTerms:
    """Series terms of the vector of some integrals. All methods are collective."""

    def __init__(self, integrals: Sequence[PointIntegral], clock: Clock) -> None:
        self._clock = clock
        unknowns = clock.scalariser.unknowns
        self._work = fem.Function(unknowns.space)
        self._array = self._work.x.array
        self._owned = self._array[: owned_size(unknowns.space)]
        self._parallel = unknowns.space.mesh.comm.size > 1
        self.kernels: list[PointKernel] = []
        self._loads: dict[int, list[PointIntegral]] = {}
        separate = Separator(clock.scalariser.graph)
        rests: list[Node] = []
        for points, factors in integrals:
            loads: dict[Node, Factors] = {}
            rest: Factors = {}
            for test, factor in factors.items():
                products, remainder = separate(factor)
                for function_of_time, field in products.items():
                    loads.setdefault(function_of_time, {})[test] = field
                if not remainder.equals(0):
                    rest[test] = remainder
            for function_of_time, fields in loads.items():
                row = clock.row(function_of_time)
                self._loads.setdefault(row, []).append(PointIntegral(points, fields))
            if rest:
                self.kernels.append(PointKernel(points, clock, rest))
                rests += rest.values()
        read = {node.payload.terminal for node in inputs_of(rests, "unknown")}
        self._read = [function for function in unknowns.derivatives if function in read]
        self._load_data = {
            row: data_of(field for part in parts for field in part.factors.values())
            for row, parts in self._loads.items()
        }
        self._vectors = {row: integrated(parts, self._work) for row, parts in self._loads.items()}

    @property
    def loads(self) -> dict[int, np.ndarray]:
        """The vector that each row of the clock multiplies; a new array after each change."""
        return self._vectors

    @property
    def has_kernels(self) -> bool:
        """Whether there is more than those."""
        return bool(self.kernels)

    def work(self, k: float) -> float:
        """Estimated nanoseconds for term k on this rank."""
        return sum(kernel.work(k) for kernel in self.kernels)

    def update(self, changes: Changes) -> None:
        """Integrates or evaluates again what depends on the changes."""
        for row, data in self._load_data.items():
            if changes.affect(data):
                self._vectors[row] = integrated(self._loads[row], self._work)
        for kernel in self.kernels:
            kernel.update(changes)

    def add_term(self, k: int, result: np.ndarray, scale: float = 1.0) -> None:
        """Adds term k, from the stand-ins' owned entries, once the earlier terms have been run."""
        for row, vector in self._vectors.items():
            if weight := self._clock.terms[row, k]:
                result += scale * weight * vector
        self.add_kernel_term(k, result, scale)

    def add_kernel_term(self, k: int, result: np.ndarray, scale: float = 1.0) -> None:
        """Adds term k of all but the loads."""
        if not self.kernels:
            return
        self._share_unknowns()
        self._array[:] = 0
        for kernel in self.kernels:
            kernel.run(k, self._array, scale)
        if self._parallel:
            self._work.x.scatter_reverse(la.InsertMode.add)
        result += self._owned

    def record_term(self, k: int) -> None:
        """Only stores term k, for later terms to use."""
        self._share_unknowns()
        for kernel in self.kernels:
            kernel.run(k)

    def _share_unknowns(self) -> None:
        for function in self._read if self._parallel else []:
            function.x.scatter_forward()
