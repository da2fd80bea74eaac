"""All of a problem's Dirichlet conditions, as one series on the fixed dofs."""

import math

import numpy as np
from dolfinx import fem

from fe_resum.assembly.changes import Changes, in_order
from fe_resum.assembly.dirichlet import DirichletCondition, InterpolatedData
from fe_resum.assembly.dofs.conditions import Dirichlet, SortedConditions, fixed_positions
from fe_resum.assembly.time_table import Clock
from fe_resum.data.values import values_of
from fe_resum.forms.bases import local_size


class BoundaryData:
    """Where conditions overlap the later one wins, as in DOLFINx.

    Attributes:
        fixed: Marks the entries that are fixed.
        positions: The same dofs, as positions.
        varies: Whether any value depends on the time.
        kernels: Those that compute values which do.
        data: Everything whose change alters the values.
    """

    def __init__(self, conditions: SortedConditions, t: fem.Constant, clock: Clock) -> None:
        self._clock, numbering = clock, conditions.numbering
        self._parts: list[InterpolatedData | _PlainData] = []
        self.fixed, held = np.zeros(numbering.size, dtype=bool), []
        for part, condition in conditions.dirichlet:
            positions = fixed_positions(condition)
            entries = numbering.entries(part, positions)
            space, own = numbering.spaces[part], entries >= 0
            self._parts.append(_values(condition, space, positions[own], t, clock))
            self.fixed[entries[own]] = True
            held.append(entries[own])
        self._interpolated = [p for p in self._parts if isinstance(p, InterpolatedData)]
        self.positions = np.flatnonzero(self.fixed)
        self._slots = [np.searchsorted(self.positions, entries) for entries in held]
        self.varies = any(part.varies for part in self._parts)
        self.kernels = [part.kernel for part in self._interpolated if part.varies]
        self.data = [
            item
            for part in self._parts
            for item in (in_order(part.data) if part in self._interpolated else part.data)
        ]
        self._steady: dict[int, np.ndarray] = {}
        self._terms = np.empty((0, 0))

    def update(self, changes: Changes) -> None:
        """Takes up changed values."""
        self._steady.clear()
        for part in self._interpolated:
            part.kernel.update(changes)
            if changes.mesh:
                part.rebuild()

    def expand(self, order: int) -> None:
        """Computes the series about the clock's time."""
        self._terms = np.zeros((order + 1, len(self.positions)))
        for index, (part, slots) in enumerate(zip(self._parts, self._slots, strict=True)):
            if part.varies:
                self._terms[:, slots] = part.terms(order)
                continue
            if index not in self._steady:
                self._steady[index] = part.terms(0)[0]
            self._terms[0, slots] = self._steady[index]
            self._terms[1:, slots] = 0

    def term(self, k: int, derivative: int = 0) -> np.ndarray:
        """Term k of a time derivative of the values."""
        scale = math.perm(k + derivative, derivative) / self._clock.unit**derivative
        return self._terms[k + derivative] * scale


class _PlainData:
    """A DOLFINx condition, constant until the user or `update` changes its value."""

    def __init__(
        self,
        condition: fem.DirichletBC,
        space: fem.FunctionSpace,
        positions: np.ndarray,
        clock: Clock,
    ) -> None:
        self._condition, self._positions, self._clock = condition, positions, clock
        self._length = local_size(space)
        unknowns = clock.scalariser.unknowns
        updated = unknowns.data.updated
        self._moving = None if updated is None else updated.terms(condition.g)
        self.varies, self.data = self._moving is not None, [condition.g]
        if updated is not None and self.varies:
            self._rows = [clock.row(*clock.scalariser(p)) for p in updated.powers(unknowns.time)]
            self._sources = self._places_in_value()

    def terms(self, order: int) -> np.ndarray:
        if self._moving is None:
            return self._held_values()[np.newaxis]
        return self._clock.terms[self._rows, : order + 1].T @ self._moving[:, self._sources]

    def _held_values(self) -> np.ndarray:
        values = np.zeros(self._length)
        self._condition.set(values)
        return values[self._positions]

    def _places_in_value(self) -> np.ndarray:
        """Which entry of the condition's value each dof takes. DOLFINx does not tell."""
        array = values_of(self._condition.g)
        kept, array[:] = array.copy(), np.arange(len(array))
        places, array[:] = self._held_values().astype(int), kept
        return places


def _values(
    condition: Dirichlet,
    space: fem.FunctionSpace,
    positions: np.ndarray,
    t: fem.Constant,
    clock: Clock,
) -> InterpolatedData | _PlainData:
    if isinstance(condition, DirichletCondition):
        return InterpolatedData(condition, space, positions, clock)
    if condition.g is t._cpp_object:
        part = space
        for index in condition.function_space.component():
            part = part.sub(index)
        return InterpolatedData(DirichletCondition(t, positions, part), space, positions, clock)
    return _PlainData(condition, space, positions, clock)
