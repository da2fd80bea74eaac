"""Solves a form's equations for the highest time derivatives, and keeps its constraints."""

from functools import cached_property
from typing import Protocol

import numpy as np

from fe_resum.assembly.boundary_values import BoundaryData
from fe_resum.assembly.residual import Equations, Jacobians
from fe_resum.assembly.state_layout import StateLayout
from fe_resum.assembly.time_table import Clock
from fe_resum.forms.time_orders import Structure
from fe_resum.linalg.matrix import Matrix, summed
from fe_resum.linalg.null_space import FreeConstant
from fe_resum.linalg.solver import LinearSolver, SolverSettings
from fe_resum.numerics.rounding import SOLVE
from fe_resum.systems.capacity import CapacityGain
from fe_resum.systems.drift import has_drifted
from fe_resum.systems.free_constants import FreeConstants
from fe_resum.systems.row_hints import row_hints

# A smaller relative change of the boundary values is the error of a step, or does no harm.
_LEAST_JUMP = 1e-9


class Inverse(Protocol):
    """Acts on the layout's stand-ins. All methods are collective.

    Attributes:
        solve_work: Estimated nanoseconds for `solve`; 0 before the first factorisation.
        factorisation_work: The same for `factorise`.
        is_iterative: Whether `solve` began with an iteration, since a factor would cost more.
        unloaded: The state as it was before its boundary values were set.
    """

    solve_work: float
    factorisation_work: float
    is_iterative: bool
    unloaded: np.ndarray

    @property
    def free_constants(self) -> list[FreeConstant]:
        """The multipliers that are determined only up to a constant."""

    def factorise(self) -> None:
        """Assembles and factorises for the present data. May raise `UnsolvableMatrix`."""

    def check_balance(self, time: float) -> None:
        """Refuses boundary values that no state can meet the constraints with."""

    def project(self, time: float) -> None:
        """Moves the state, whose boundary values are set, onto the constraints."""

    def solve(self, residual: np.ndarray, k: int) -> np.ndarray:
        """Minus term k of the highest derivatives; zero at fixed dofs. May alter `residual`."""


class FormInverse:
    """One matrix for all fields: the mass matrix, bordered by any multipliers.

    It shows `capacity` each mass matrix of a first-order form, if that matrix varies.
    """

    def __init__(
        self,
        structure: Structure,
        layout: StateLayout,
        groups: list[Equations],
        jacobians: Jacobians,
        boundary: BoundaryData,
        clock: Clock,
        settings: SolverSettings,
        capacity: CapacityGain,
    ) -> None:
        self._structure, self._groups, self._jacobians = structure, groups, jacobians
        self._layout, self._boundary, self._clock = layout, boundary, clock
        self._settings, self._capacity = settings, capacity
        self._constraints = [group for group in groups if group.lag]
        self._orders, self._values = layout.orders, layout.stand_ins
        self._comm, self._fields = layout.comm, layout.rows_by_field()
        self._hints = row_hints(layout.numbering)
        self._factorised: Matrix | None = None
        self.solve_work = self.factorisation_work = 0.0
        self.is_iterative = False
        self.unloaded = np.zeros(layout.length)

    @property
    def free_constants(self) -> list[FreeConstant]:
        return self._free.constants

    @cached_property
    def _free(self) -> FreeConstants:
        parts = self._structure, self._layout, self._groups, self._jacobians
        return FreeConstants(*parts, self._boundary.fixed, self._clock)

    def matrix(self) -> Matrix:
        """The matrix of the highest derivatives, before boundary conditions."""
        structure, parts = self._structure, []
        for group in self._groups:
            for order in sorted(set(structure.orders.values())):
                with_rest = structure.rest_holds_highest and not group.lag
                count = order - group.lag
                if count >= 0 and (form := self._jacobians(count, with_rest=with_rest)):
                    parts.append(form.rows(group.rows, self._orders == order))
        return summed(parts, self._comm)

    def factorise(self) -> None:
        fixed = self._boundary.fixed
        matrix = self.matrix()
        self._whole = None if self._structure.has_plain_mass else matrix
        matrix = matrix.with_identity_at(fixed)
        for constant in self.free_constants:
            matrix = matrix.with_identity_at(constant.pinned)
        if self._factorised is not None and matrix.petsc.equal(self._factorised.petsc):
            return
        if self._structure.matrix_varies and max(self._structure.orders.values()) == 1:
            self._capacity.observe(matrix.petsc.getDiagonal().array * (self._orders == 1) * ~fixed)
        plain = not self._constraints and min(self._structure.orders.values()) > 0
        self._solver = LinearSolver(
            matrix, "mass" if plain else "general", self._settings, hints=self._hints
        )
        self.is_iterative = self._solver.is_iterative
        self.solve_work = self._solver.solve_work
        self.factorisation_work = self._solver.factorisation_work
        # A weight that only switches gives the same matrix for many steps.
        self._factorised = matrix if self._structure.matrix_varies else None
        self._magnitudes = [
            {count: m.absolute() for count, m in group.matrices.items()}
            for group in self._constraints
        ]

    def check_balance(self, time: float) -> None:
        self._free.check_balance(time)

    def project(self, time: float) -> None:
        self.check_balance(time)
        impulse = self._boundary_impulse()
        for depth in (2, 1) if self._constraints or impulse is not None else ():
            drift, scale = np.zeros((2, len(self._orders)))
            deep = [
                pair
                for pair in zip(self._constraints, self._magnitudes, strict=True)
                if pair[0].lag >= depth
            ]
            for group, magnitudes in deep:
                group.add_term(0, group.lag - depth, drift)
                for count, magnitude in magnitudes.items():
                    scale += magnitude @ np.abs(self._values[count + group.lag - depth])
            if has_impulse := depth == 1 and impulse is not None:
                drift += impulse
            drift = self._admissible(drift)
            if has_impulse or (deep and self._exceeds(drift, scale, SOLVE)):
                self._settings.stats.solves += 1
                correction = self._solver.solve(drift)
                for order in range(depth, len(self._values)):
                    self._values[order - depth] -= np.where(self._orders == order, correction, 0)

    def solve(self, residual: np.ndarray, k: int) -> np.ndarray:
        solution = self._solver.solve(self._admissible(residual))
        for constant in self.free_constants:
            constant.centre(solution)
        return solution

    def _boundary_impulse(self) -> np.ndarray | None:
        """What a jump in the boundary values does through the mass term, as the limit of a ramp.

        Through a plain mass term that is only an error of the mesh, and is left out.
        """
        if self._whole is None:
            return None
        now, before = np.zeros((2, self._layout.size))
        for level, values in enumerate(self._layout.levels(self.unloaded)):
            own = self._orders == level + 1
            now[own], before[own] = self._values[level][own], values[own]
        if not self._exceeds(now - before, np.abs(now), _LEAST_JUMP):
            return None
        return self._groups[0].rows * (self._whole @ (now - before))

    def _exceeds(self, residual: np.ndarray, scale: np.ndarray, level: float) -> bool:
        return has_drifted(residual, scale, self._comm, level, self._fields)

    def _admissible(self, right_side: np.ndarray) -> np.ndarray:
        right_side[self._boundary.positions] = 0
        for constant in self.free_constants:
            constant.balance(right_side)
        return right_side
