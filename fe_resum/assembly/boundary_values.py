"""All of a problem's Dirichlet conditions, as one series on the fixed dofs."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from dolfinx import fem

from fe_resum.assembly.changes import Changes, in_order
from fe_resum.assembly.dirichlet import DirichletCondition, InterpolatedData
from fe_resum.assembly.time_table import Clock
from fe_resum.errors import OptionError
from fe_resum.forms.bases import owned_size

type Condition = DirichletCondition | fem.DirichletBC
type Conditions = Sequence[Condition] | None


class BoundaryData:
    """Where conditions overlap the later one wins, as in DOLFINx.

    Attributes:
        fixed: Marks the owned dofs that are fixed.
        positions: The same dofs, as positions.
        varies: Whether any value depends on the time.
        kernels: Those that compute values which do.
        data: Everything whose change alters the values.
    """

    def __init__(
        self,
        conditions: Conditions,
        space: fem.FunctionSpace,
        t: fem.Constant,
        clock: Clock,
    ) -> None:
        self._clock = clock
        if not isinstance(conditions, Iterable):
            conditions = [] if conditions is None else [conditions]
        self._parts = [_part(condition, space, t, clock) for condition in conditions]
        self._interpolated = [p for p in self._parts if isinstance(p, InterpolatedData)]
        self.fixed = np.zeros(owned_size(space), dtype=bool)
        for part in self._parts:
            self.fixed[part.positions] = True
        self.positions = np.flatnonzero(self.fixed)
        self._slots = [np.searchsorted(self.positions, part.positions) for part in self._parts]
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
    """A DOLFINx condition, constant until the user changes its value."""

    varies = False

    def __init__(self, condition: fem.DirichletBC, space: fem.FunctionSpace) -> None:
        self._condition = condition
        positions = condition.dof_indices()[0]
        self.positions = positions[positions < owned_size(space)]
        self.data = [condition.g]
        index_map = space.dofmap.index_map
        self._length = (index_map.size_local + index_map.num_ghosts) * space.dofmap.index_map_bs

    def terms(self, order: int) -> np.ndarray:
        values = np.zeros(self._length)
        self._condition.set(values)
        return values[np.newaxis, self.positions]


def _part(
    condition: Condition, space: fem.FunctionSpace, t: fem.Constant, clock: Clock
) -> InterpolatedData | _PlainData:
    if isinstance(condition, DirichletCondition):
        own_space = condition.space._cpp_object
    elif isinstance(condition, fem.DirichletBC):
        own_space = condition.function_space
    else:
        raise OptionError(
            f"bcs holds a {type(condition).__name__}. Give a list of conditions from "
            "fe_resum.dirichletbc or dolfinx.fem.dirichletbc."
        )
    if not space._cpp_object.contains(own_space):
        raise OptionError(
            "A boundary condition is on another space than the unknown. Make it on the unknown's "
            "space V or on V.sub(i), not on a collapsed or separately built space."
        )
    if isinstance(condition, DirichletCondition):
        return InterpolatedData(condition, space, clock)
    if condition.g is t._cpp_object:
        part = space
        for index in own_space.component():
            part = part.sub(index)
        return InterpolatedData(
            DirichletCondition(t, condition.dof_indices()[0], part), space, clock
        )
    return _PlainData(condition, space)
