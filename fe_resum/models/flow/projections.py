"""Keeps each term of the velocity free of divergence: what all ways share, and the exact one."""

from abc import ABC, abstractmethod
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fe_resum.assembly.form_matrix import CompileOptions, FormMatrix
from fe_resum.assembly.tolerance import dof_weights
from fe_resum.forms.bases import owned_size
from fe_resum.linalg.matrix import Matrix, rows_of
from fe_resum.linalg.null_space import FluxBalance, FreeConstant
from fe_resum.linalg.solver import LinearSolver, SolverSettings
from fe_resum.systems.form_system import FormSystem
from fe_resum.systems.mass_solver import has_drifted

# A smaller relative change of the boundary values is the error of a step, or does no harm.
JUMP = 1e-3


class Projection(ABC):
    """Takes the place of the momentum equation's mass solve; see `Inverse`.

    Attributes:
        pressure: The owned pressure dofs at the last rate.
        divergence: The constraint's matrix.
        unloaded: The velocity as it was before its boundary values were set.
    """

    def __init__(
        self,
        system: FormSystem,
        pressure_space: fem.FunctionSpace,
        closed: bool,
        settings: SolverSettings,
        compile_options: CompileOptions,
    ) -> None:
        space = system.unknowns.space
        self._comm, self._settings = space.mesh.comm, settings
        self._boundary, self._jacobians = system.boundary, system.jacobians
        self._velocity, self._rate = (
            f.x.array[: system.layout.size] for f in system.unknowns.derivatives
        )
        self._free = ~system.boundary.fixed
        divergence = ufl.div(ufl.TrialFunction(space)) * ufl.TestFunction(pressure_space) * ufl.dx
        self._divergence_form = FormMatrix(divergence, compile_options)
        self.pressure = np.zeros(owned_size(pressure_space))
        self.unloaded = np.zeros(system.layout.size)
        self.solve_work = self.factorisation_work = 0.0
        self._constant: FreeConstant | None = None
        self._means = (
            partial(dof_weights, pressure_space, system.clock.scalariser, 1) if closed else None
        )

    @property
    def free_constants(self) -> list[FreeConstant]:
        return [] if self._constant is None else [self._constant]

    def factorise(self) -> None:
        self.divergence = self._divergence_form.matrix()
        self._magnitude = self.divergence.absolute()
        # A corner cell may hold no free velocity at all.
        self._reachable = self._magnitude @ self._free.astype(float) > 0
        if self._means is not None:
            everywhere, means = np.ones(len(self.pressure), bool), self._means()
            self._constant = FreeConstant(everywhere, means, self._comm)
            self._balance = FluxBalance(self.divergence, everywhere, ~self._free)
            self._shares = means * self._reachable / self._comm.allreduce(means @ self._reachable)
        mass_form = self._jacobians(1)
        assert mass_form is not None
        self._boundary_mass = mass_form.matrix(self._free, ~self._free)
        self._factorise_with(mass_form.matrix().with_identity_at(~self._free))

    def check_balance(self, time: float, *, of_rate: bool = False) -> None:
        """Refuses boundary velocities, or their rates, that do not balance in a closed domain."""
        if self._constant is not None:
            self._balance.check(self._rate if of_rate else self._velocity, time)

    @abstractmethod
    def project(self, time: float) -> None: ...

    @abstractmethod
    def solve(self, residual: np.ndarray, k: int) -> np.ndarray: ...

    @abstractmethod
    def _factorise_with(self, mass: Matrix) -> None: ...

    def _removable(self, divergence: np.ndarray) -> np.ndarray:
        """The part of a divergence that free velocities can change, as a new array."""
        divergence = divergence * self._reachable
        if self._constant is not None:
            divergence -= self._shares * sum(self._comm.allgather(divergence.sum()))
        return divergence

    def _boundary_impulse(self) -> np.ndarray:
        """What a jump in the boundary values does to the free dofs, as the limit of a ramp."""
        return self._boundary_mass @ (self._velocity - self.unloaded)

    def _keep_pressure(self, pressure: np.ndarray) -> None:
        self.pressure = pressure.copy()
        if self._constant is not None:
            self._constant.centre(self.pressure)


class DarcyProjection(Projection):
    """Solves for rate and pressure together (Deeb et al. 2013, Eq. 28): exact to rounding."""

    def _factorise_with(self, mass: Matrix) -> None:
        self._pinned = pinned = (
            np.zeros(len(self.pressure), bool) if self._constant is None else self._constant.pinned
        )
        divergence = self._divergence_form.matrix(~pinned, self._free).petsc
        blocks = [[mass.petsc, divergence.transpose(PETSc.Mat())], [divergence, None]]
        rows = rows_of(PETSc.Mat().createNest(blocks, comm=self._comm).convert("aij"))
        saddle = Matrix(rows, rows.shape[0], self._comm)
        fixed = np.concatenate([~self._free, pinned])
        self._solver = LinearSolver(saddle.with_identity_at(fixed), "general", self._settings)
        self.solve_work = self._solver.solve_work
        self.factorisation_work = self._solver.factorisation_work

    def project(self, time: float) -> None:
        self.check_balance(time)
        divergence = self._removable(self.divergence @ self._velocity) * ~self._pinned
        speeds = np.abs(self._velocity)
        if has_drifted(divergence, self._magnitude @ speeds, self._comm) or has_drifted(
            self._velocity - self.unloaded, speeds, self._comm, JUMP
        ):
            self._settings.stats.solves += 1
            right_side = np.concatenate([self._boundary_impulse(), divergence])
            self._velocity -= self._solver.solve(right_side)[: len(self._free)]

    def solve(self, residual: np.ndarray, k: int) -> np.ndarray:
        residual[self._boundary.positions] = 0
        inflow = np.zeros(len(self.pressure))
        if self._boundary.varies:
            inflow = self._removable(self.divergence @ self._rate) * ~self._pinned
        solution = self._solver.solve(np.concatenate([residual, inflow]))
        if k == 0:
            self._keep_pressure(solution[len(residual) :])
        return solution[: len(residual)]
