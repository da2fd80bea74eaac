"""The part of a form that no constant matrix stands for: loads and nonlinear terms.

A load is a function of time multiplied by a fixed field, and so needs only one vector. All else is
evaluated at the quadrature points, term by term.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fe_resum.assembly.changes import Changes
from fe_resum.assembly.dofs.numbering import Numbering
from fe_resum.assembly.kernel import PointKernel
from fe_resum.assembly.points import Points
from fe_resum.assembly.state_layout import StateLayout
from fe_resum.assembly.time_table import Clock
from fe_resum.forms.bases import basis_of
from fe_resum.forms.separation import Factors, Separator, data_of, inputs_of
from fe_resum.jets.graph import Node


class PointIntegral(NamedTuple):
    """An integral as its points and what multiplies each input of its one test function there."""

    points: Points
    factors: Factors

    @property
    def part(self) -> int:
        """That of the test function."""
        return next(iter(self.factors)).payload.terminal.part() or 0


def integrated(
    integrals: Sequence[PointIntegral], numbering: Numbering, *, test_power: int = 1
) -> np.ndarray:
    """This rank's part of the vector of integrals free of the unknown and the time. Collective."""
    result = np.zeros(numbering.size)
    for part in sorted({integral.part for integral in integrals}):
        work = numbering.work_vector(part)
        work.array[:] = 0
        for points, factors in (integral for integral in integrals if integral.part == part):
            _add_integral(points, factors, test_power, work.array)
        numbering.add_up(part, work, result)
    return result


def _add_integral(points: Points, factors: Factors, test_power: int, total: np.ndarray) -> None:
    for blocks, values in points.evaluated(list(factors.values())):
        for test, value in zip(factors, values, strict=True):
            leaf = test.payload
            table = points.table(basis_of(leaf.terminal.ufl_element(), leaf.component), leaf)
            tables = (table**test_power)[points.side_of(leaf).variants[blocks]]
            with np.errstate(all="ignore"):
                np.add.at(total, points.positions(leaf, blocks), tables.swapaxes(1, 2) @ value)


class PointwiseTerms:
    """Series terms of the vector of some integrals. All methods are collective."""

    def __init__(
        self, integrals: Sequence[PointIntegral], clock: Clock, layout: StateLayout
    ) -> None:
        self._clock, self._layout, self._numbering = clock, layout, layout.numbering
        self.kernels: list[PointKernel] = []
        self._by_part: dict[int, list[PointKernel]] = {}
        self._loads: dict[int, list[PointIntegral]] = {}
        separate = Separator(clock.scalariser.graph)
        rests: list[Node] = []
        for integral in integrals:
            loads: dict[Node, Factors] = {}
            rest: Factors = {}
            for test, factor in integral.factors.items():
                products, remainder = separate(factor)
                for function_of_time, field in products.items():
                    loads.setdefault(function_of_time, {})[test] = field
                if not remainder.equals(0):
                    rest[test] = remainder
            for function_of_time, fields in loads.items():
                row = clock.row(function_of_time)
                self._loads.setdefault(row, []).append(PointIntegral(integral.points, fields))
            if rest:
                self.kernels.append(PointKernel(integral.points, clock, rest))
                self._by_part.setdefault(integral.part, []).append(self.kernels[-1])
                rests += rest.values()
        count_of = clock.scalariser.unknowns.count_of
        self._read = sorted({count_of(n.payload.terminal) for n in inputs_of(rests, "unknown")})
        self._load_data = {
            row: data_of(field for part in parts for field in part.factors.values())
            for row, parts in self._loads.items()
        }
        self._vectors = {row: integrated(p, self._numbering) for row, p in self._loads.items()}

    @property
    def loads(self) -> dict[int, np.ndarray]:
        """The vector that each row of the clock multiplies; a new array after each change."""
        return self._vectors

    @property
    def has_kernels(self) -> bool:
        """Whether any term is not one of the `loads`."""
        return bool(self.kernels)

    def work(self, k: float) -> float:
        """Estimated nanoseconds for term k on this rank."""
        return sum(kernel.work(k) for kernel in self.kernels)

    def update(self, changes: Changes) -> None:
        """Integrates or evaluates again what depends on the changes."""
        for row, data in self._load_data.items():
            if changes.affect(data):
                self._vectors[row] = integrated(self._loads[row], self._numbering)
        for kernel in self.kernels:
            kernel.update(changes)

    def add_term(self, k: int, result: np.ndarray, scale: float = 1.0) -> None:
        """Adds term k, from the layout's stand-ins, once the earlier terms have been run."""
        for row, vector in self._vectors.items():
            if weight := self._clock.terms[row, k]:
                result += scale * weight * vector
        self.add_kernel_term(k, result, scale)

    def add_kernel_term(self, k: int, result: np.ndarray, scale: float = 1.0) -> None:
        """Adds term k of all but the loads."""
        self._layout.share(self._read)
        for part, kernels in self._by_part.items():
            work = self._numbering.work_vector(part)
            array = work.array
            array[:] = 0
            for kernel in kernels:
                kernel.run(k, array, scale)
            self._numbering.add_up(part, work, result)

    def record_term(self, k: int) -> None:
        """Only stores term k, for later terms to use."""
        self._layout.share(self._read)
        for kernel in self.kernels:
            kernel.run(k)
