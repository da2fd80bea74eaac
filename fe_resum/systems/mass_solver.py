"""Solves a form's equations for the highest time derivatives, and keeps its constraints."""

from collections.abc import Sequence
from typing import Protocol

from mpi4py import MPI

import numpy as np

from fe_resum.assembly.boundary_values import BoundaryData
from fe_resum.assembly.residual import Equations, Jacobians
from fe_resum.assembly.time_table import Clock
from fe_resum.assembly.tolerance import dof_weights
from fe_resum.forms.bases import owned_size
from fe_resum.forms.time_orders import Structure
from fe_resum.linalg.matrix import Matrix, summed
from fe_resum.linalg.null_space import FluxBalance, FreeConstant
from fe_resum.linalg.solver import LinearSolver, SolverSettings
from fe_resum.numerics.rounding import SOLVE
from fe_resum.parallel import on_any_rank
from fe_resum.systems.capacity import CapacityGain

# Row sums this small beside the rows' entries are zero but for the rounding of an assembly.
_NULL_LEVEL = 1e-10


class Inverse(Protocol):
    """Acts on the stand-ins' owned entries. All methods are collective.

    Attributes:
        solve_work: Estimated nanoseconds for `solve`; 0 before the first factorisation.
        factorisation_work: The same for `factorise`.
    """

    solve_work: float
    factorisation_work: float

    @property
    def free_constants(self) -> list[FreeConstant]:
        """The multipliers that the factorisation found determined only up to a constant."""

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

    Attributes:
        capacity: Follows a first-order mass term that varies, from the first factorisation on.
    """

    def __init__(
        self,
        structure: Structure,
        groups: Sequence[Equations],
        jacobians: Jacobians,
        boundary: BoundaryData,
        clock: Clock,
        settings: SolverSettings,
    ) -> None:
        self._structure, self._groups, self._jacobians = structure, groups, jacobians
        self._boundary, self._scalariser, self._settings = boundary, clock.scalariser, settings
        self._constraints = [group for group in groups if group.lag]
        self._orders = structure.by_dof(structure.orders)
        self._comm, self._fields = structure.space.mesh.comm, field_rows(structure)
        size = owned_size(structure.space)
        self._values = [f.x.array[:size] for f in clock.scalariser.unknowns.derivatives]
        self._free_constants: list[tuple[FreeConstant, np.ndarray]] | None = None
        self._factorised: Matrix | None = None
        self.capacity: CapacityGain | None = None
        self.solve_work = self.factorisation_work = 0.0

    @property
    def free_constants(self) -> list[FreeConstant]:
        return [constant for constant, _ in self._free_constants or []]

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
        matrix = self.matrix().with_identity_at(fixed)
        if self._free_constants is None:
            self._free_constants = self._find_free_constants(matrix)
        for constant, _ in self._free_constants:
            matrix = matrix.with_identity_at(constant.pinned)
        if self._factorised is not None and matrix.petsc.equal(self._factorised.petsc):
            return
        if self._structure.matrix_varies and max(self._structure.orders.values()) == 1:
            if self.capacity is None:
                self.capacity = CapacityGain(self._jacobians.constant_diagonal(1), self._comm)
            self.capacity.observe(matrix.petsc.getDiagonal().array * (self._orders == 1) * ~fixed)
        plain = not self._constraints and min(self._structure.orders.values()) > 0
        self._solver = LinearSolver(matrix, "mass" if plain else "general", self._settings)
        self.solve_work = self._solver.solve_work
        self.factorisation_work = self._solver.factorisation_work
        # A weight that only switches gives the same matrix for many steps.
        self._factorised = matrix if self._structure.matrix_varies else None
        self._magnitudes = [
            {count: m.absolute() for count, m in group.matrices.items()}
            for group in self._constraints
        ]
        self._balances = [
            (FluxBalance(group.matrices[0], members, fixed), group, members)
            for _, members in self._free_constants
            for group in self._constraints
            if list(group.matrices) == [0] and on_any_rank(self._comm, (group.rows & members).any())
        ]

    def check_balance(self, time: float) -> None:
        for balance, group, members in self._balances:
            sources = np.zeros(len(members))
            group.pointwise.add_term(0, sources)
            balance.check(self._values[0], time, sources[members])

    def project(self, time: float) -> None:
        self.check_balance(time)
        for depth in (2, 1):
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
            if deep and self._exceeds(self._admissible(drift), scale, SOLVE):
                self._settings.stats.solves += 1
                correction = self._solver.solve(drift)
                for order in range(depth, len(self._values)):
                    self._values[order - depth] -= np.where(self._orders == order, correction, 0)

    def solve(self, residual: np.ndarray, k: int) -> np.ndarray:
        solution = self._solver.solve(self._admissible(residual))
        for constant, _ in self._free_constants or []:
            constant.centre(solution)
        return solution

    def _exceeds(self, residual: np.ndarray, scale: np.ndarray, level: float) -> bool:
        return has_drifted(residual, scale, self._comm, level, self._fields)

    def _admissible(self, right_side: np.ndarray) -> np.ndarray:
        right_side[self._boundary.positions] = 0
        for constant, _ in self._free_constants or []:
            constant.balance(right_side)
        return right_side

    def _find_free_constants(self, matrix: Matrix) -> list[tuple[FreeConstant, np.ndarray]]:
        structure, found = self._structure, []
        for block in (
            b for b, order in structure.orders.items() if not order and structure.lags[b]
        ):
            members = structure.by_dof({b: int(b == block) for b in structure.blocks}) == 1
            ones, magnitude = members.astype(float), matrix.absolute()
            unseen = not self._exceeds(matrix @ ones, magnitude @ ones, _NULL_LEVEL)
            redundant = not self._exceeds(
                matrix.transposed_product(ones), magnitude.transposed_product(ones), _NULL_LEVEL
            )
            if unseen and redundant:
                means = dof_weights(structure.space, self._scalariser, 1)
                found.append((FreeConstant(members, means, self._comm), members))
        return found


def field_rows(structure: Structure) -> list[np.ndarray]:
    """The owned dofs of each field."""
    names = sorted({basis.field for basis in structure.blocks.values()})
    fields = structure.by_dof({k: names.index(b.field) for k, b in structure.blocks.items()})
    return [np.flatnonzero(fields == index) for index in range(len(names))]


def has_drifted(
    residual: np.ndarray,
    scale: np.ndarray,
    comm: MPI.Comm,
    level: float = SOLVE,
    fields: Sequence[np.ndarray | slice] = (slice(None),),
) -> bool:
    """Whether a residual is more than the rounding error of terms of a given size. Collective.

    The rows of each of `fields` have units of their own, and are judged apart.
    """
    local = [[part[rows].max(initial=0.0) for rows in fields] for part in (np.abs(residual), scale)]
    largest, size = np.max([local] if comm.size == 1 else comm.allgather(local), axis=0)
    return bool((largest > level * size).any())
