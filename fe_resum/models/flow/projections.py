"""Keeps each term of the velocity free of divergence: what all ways share, and the exact one.

The exact projection solves with `[[M, B^T], [B, 0]]` for each term. It reaches the same velocity by
iterating the split if no solver takes that matrix, as when it is singular on a mesh with few free
velocities, or if the user's PETSc options name a solver that may need a definite matrix.
"""

from abc import ABC, abstractmethod
from contextlib import suppress

import numpy as np
from petsc4py import PETSc

from fe_resum.linalg.matrix import Matrix, rows_of
from fe_resum.linalg.null_space import FreeConstant
from fe_resum.linalg.solver import LinearSolver, SolverSettings, UnsolvableMatrix
from fe_resum.models.flow.constraint import Constraint
from fe_resum.models.flow.split import USUAL_PASSES, Split
from fe_resum.systems.drift import has_drifted
from fe_resum.systems.form_system import FormSystem
from fe_resum.systems.row_hints import row_hints

# A smaller relative change of the boundary values is the error of a step, or does no harm.
JUMP = 1e-3
# Unknowns, by dimension. The factors of a larger saddle system take several gigabytes.
_LARGEST_SADDLE = {2: 3_000_000, 3: 100_000}


class Projection(ABC):
    """Takes the place of the momentum equation's mass solve; see `Inverse`.

    Attributes:
        pressure: The owned pressure dofs at the last rate.
        unloaded: The velocity as it was before its boundary values were set.
        is_singular: Whether the saddle system was tried, and found so.
    """

    is_singular = is_iterative = False

    def __init__(self, system: FormSystem, constraint: Constraint) -> None:
        self._comm, self._settings = system.layout.comm, system.settings
        self._boundary, self._jacobians = system.boundary, system.jacobians
        self._velocity, self._rate = system.stand_ins
        self._constraint, self._hints = constraint, row_hints(system.layout.numbering)
        self.pressure = np.zeros(len(constraint.is_open))
        self.unloaded = np.zeros(system.layout.size)
        self.solve_work = self.factorisation_work = 0.0

    @property
    def free_constants(self) -> list[FreeConstant]:
        constant = self._constraint.reachable_constant
        return [] if constant is None else [constant]

    def factorise(self) -> None:
        self._constraint.assemble()
        mass_form, free = self._jacobians(1), self._constraint.free
        assert mass_form is not None
        self._boundary_mass = mass_form.matrix(free, ~free)
        self._factorise_with(mass_form.matrix().with_identity_at(~free))

    def check_balance(self, time: float, *, of_rate: bool = False) -> None:
        """Refuses boundary velocities, or their rates, that do not balance in a closed domain."""
        self._constraint.check_balance(self._rate if of_rate else self._velocity, time)

    @abstractmethod
    def project(self, time: float) -> None: ...

    @abstractmethod
    def solve(self, residual: np.ndarray, k: int) -> np.ndarray: ...

    @abstractmethod
    def _factorise_with(self, mass: Matrix) -> None: ...

    def _boundary_impulse(self) -> np.ndarray:
        """What a jump in the boundary values does to the free dofs, as the limit of a ramp."""
        return self._boundary_mass @ (self._velocity - self.unloaded)


class DarcyProjection(Projection):
    """Solves for rate and pressure together (Deeb et al. 2013, Eq. 28): exact to rounding.

    It solves the saddle system. If no method takes that, it iterates the split.

    Attributes:
        prefers_definite: Whether to iterate the split in any case.
    """

    prefers_definite = False

    def project(self, time: float) -> None:
        self.check_balance(time)
        constraint, speeds = self._constraint, np.abs(self._velocity)
        divergence = constraint.removable(constraint.divergence @ self._velocity)
        if has_drifted(divergence, constraint.magnitude @ speeds, self._comm) or has_drifted(
            self._velocity - self.unloaded, speeds, self._comm, JUMP
        ):
            self._settings.stats.solves += 1
            self._velocity -= self._solved(self._boundary_impulse(), divergence, self._velocity)[0]

    def solve(self, residual: np.ndarray, k: int) -> np.ndarray:
        residual[self._boundary.positions] = 0
        constraint, inflow = self._constraint, np.zeros(len(self.pressure))
        if self._boundary.varies:
            inflow = constraint.removable(constraint.divergence @ self._rate)
        solution, pressure = self._solved(residual, inflow, self._rate)
        if k == 0:
            self.pressure = constraint.completed(pressure)
        return solution

    def _solved(
        self, force: np.ndarray, divergence: np.ndarray, origin: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`x` and `p` with `M x + B^T p = force` and `B x = divergence`, which is `origin`'s."""
        if isinstance(self._solver, LinearSolver):
            solution = self._solver.solve(np.concatenate([force, divergence * ~self._pinned]))
            return solution[: len(force)], solution[len(force) :]
        predicted = self._solver.mass_solver.solve(force).copy()
        excess = self._constraint.divergence @ predicted - divergence
        correction = self._solver.exact(excess, np.abs(predicted) + np.abs(origin))
        return predicted - correction.velocity, correction.pressure

    def _factorise_with(self, mass: Matrix) -> None:
        unknowns = sum(self._constraint.divergence.petsc.getSize())
        fits = unknowns <= _LARGEST_SADDLE[self._settings.dimension]
        if not self.prefers_definite:
            with suppress(UnsolvableMatrix):
                self._solver: LinearSolver | Split = self._saddle_solver(mass, fits)
                self.solve_work = self._solver.solve_work
                self.factorisation_work = self._solver.factorisation_work
                self.is_singular, self.is_iterative = False, self._solver.is_iterative
                return
            self.is_singular = fits
        self.is_iterative = False
        self._solver = Split(self._constraint, mass, self._settings)
        self.solve_work = USUAL_PASSES * self._solver.solve_work
        # The implicit step would have to factorise the saddle system, so it never seems to pay.
        can_couple = fits and not self.is_singular
        self.factorisation_work = self._solver.factorisation_work if can_couple else np.inf

    def _saddle_solver(self, mass: Matrix, may_factorise: bool) -> LinearSolver:
        constraint = self._constraint
        self._pinned = ~constraint.reachable
        for constant in self.free_constants:
            self._pinned |= constant.pinned
        divergence = constraint.divergence_form.matrix(~self._pinned, constraint.free).petsc
        blocks = [[mass.petsc, divergence.transpose(PETSc.Mat())], [divergence, None]]
        rows = rows_of(PETSc.Mat().createNest(blocks, comm=self._comm).convert("aij"))
        fixed = np.concatenate([~constraint.free, self._pinned])
        saddle = Matrix(rows, rows.shape[0], self._comm).with_identity_at(fixed)
        return LinearSolver(
            saddle,
            "general",
            self._settings,
            hints=self._hints,
            inertia=saddle.petsc.getDiagonal().array.copy(),
            may_factorise=may_factorise,
        )


def may_need_definite_matrices(settings: SolverSettings) -> bool:
    """Whether the user has chosen a solver other than LU, which may fail on a saddle system."""
    database, options = PETSc.Options(settings.prefix), settings.options or {}
    is_chosen = bool(options) or database.hasName("ksp_type") or database.hasName("pc_type")
    return is_chosen and database.getString("pc_type", str(options.get("pc_type"))) != "lu"
