"""The two ways to keep each term of the velocity free of divergence."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fe_resum.fem.boundary import BoundaryData
from fe_resum.fem.closed_domain import FluxBalance, FreeConstant
from fe_resum.fem.elements import owned_size
from fe_resum.fem.form_system import FormSystem
from fe_resum.fem.inverse import has_drifted
from fe_resum.fem.linear_solver import LinearSolver, SolverSettings
from fe_resum.fem.matrices import FormMatrix, Matrix, rows_of
from fe_resum.fem.norms import dof_weights

_PROJECTION_ITERATIONS = 200


class Projection(ABC):
    """Takes the place of the momentum equation's mass solve; see `Inverse`.

    Attributes:
        pressure: The owned pressure dofs at the last rate.
    """

    def __init__(
        self,
        system: FormSystem,
        pressure_space: fem.FunctionSpace,
        closed: bool,
        settings: SolverSettings,
        compile_options: dict[str, Any],
    ) -> None:
        space = system.unknowns.space
        self._comm, self._settings = space.mesh.comm, settings
        self._boundary, self._jacobians = system.boundary, system.jacobians
        self._velocity, self._rate = (f.x.array[: system.size] for f in system.unknowns.derivatives)
        self._free = ~system.boundary.fixed
        divergence = ufl.div(ufl.TrialFunction(space)) * ufl.TestFunction(pressure_space) * ufl.dx
        self._divergence_form = FormMatrix(divergence, compile_options)
        self.pressure = np.zeros(owned_size(pressure_space))
        self._constant = None
        if closed:
            means = dof_weights(pressure_space, system.clock.scalariser, 1)
            self._constant = FreeConstant(np.ones(len(means), bool), means, self._comm)

    def factorise(self) -> None:
        self._divergence = self._divergence_form.matrix()
        self._magnitude = self._divergence.absolute()
        if self._constant is not None:
            self._balance = FluxBalance(self._divergence, np.ones(len(self.pressure)), ~self._free)
        mass_form = self._jacobians(1)
        assert mass_form is not None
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

    def _balanced_divergence(self, velocity: np.ndarray) -> np.ndarray:
        divergence = self._divergence @ velocity
        if self._constant is not None:
            self._constant.balance(divergence)
        return divergence

    def _has_drifted(self, divergence: np.ndarray) -> bool:
        return has_drifted(divergence, self._magnitude @ np.abs(self._velocity), self._comm)

    def _keep_pressure(self, pressure: np.ndarray) -> None:
        self.pressure = pressure.copy()
        if self._constant is not None:
            self._constant.centre(self.pressure)


class DarcyProjection(Projection):
    """Solves for rate and pressure together (Deeb et al. 2013, Eq. 28): exact to rounding."""

    def _factorise_with(self, mass: Matrix) -> None:
        pinned = (
            np.zeros(len(self.pressure), bool) if self._constant is None else self._constant.pinned
        )
        divergence = self._divergence_form.matrix(~pinned, self._free).petsc
        blocks = [[mass.petsc, divergence.transpose(PETSc.Mat())], [divergence, None]]
        rows = rows_of(PETSc.Mat().createNest(blocks, comm=self._comm).convert("aij"))
        saddle = Matrix(rows, rows.shape[0], self._comm)
        fixed = np.concatenate([~self._free, pinned])
        self._solver = LinearSolver(saddle.with_identity_at(fixed), "general", self._settings)

    def project(self, time: float) -> None:
        self.check_balance(time)
        divergence = self._balanced_divergence(self._velocity)
        if self._has_drifted(divergence):
            self._settings.stats.solves += 1
            right_side = np.concatenate([np.zeros(len(self._free)), divergence])
            self._velocity -= self._solver.solve(right_side)[: len(self._free)]

    def solve(self, residual: np.ndarray, k: int) -> np.ndarray:
        residual[self._boundary.positions] = 0
        inflow = np.zeros(len(self.pressure))
        if self._boundary.varies:
            inflow = self._balanced_divergence(self._rate)
        solution = self._solver.solve(np.concatenate([residual, inflow]))
        if k == 0:
            self._keep_pressure(solution[len(residual) :])
        return solution[: len(residual)]


class ChorinProjection(Projection):
    """Predictor, Poisson solve and correction at each order (Tayeh 2022, Eq. 3.68).

    In finite elements that split leaves some divergence, which would pile up. The Poisson solve
    therefore also removes `feedback` times the divergence of the velocity itself.

    Attributes:
        open_pressure: The pressure on open boundaries.
        feedback: A rate; 0 gives the published scheme.
        unprojected: Whether the velocity has yet to be projected. Once it is running, it keeps
            the small divergence of the split.
    """

    def __init__(
        self,
        system: FormSystem,
        pressure_space: fem.FunctionSpace,
        closed: bool,
        settings: SolverSettings,
        compile_options: dict[str, Any],
        open_pressure: BoundaryData,
    ) -> None:
        super().__init__(system, pressure_space, closed, settings, compile_options)
        self.open_pressure = open_pressure
        self.feedback = 0.0
        self.unprojected = True
        self._clock = system.clock
        p, q = ufl.TrialFunction(pressure_space), ufl.TestFunction(pressure_space)
        gradient = ufl.inner(ufl.grad(p), ufl.TestFunction(system.unknowns.space)) * ufl.dx
        self._gradient_form = FormMatrix(gradient, compile_options)
        self._laplace_form = FormMatrix(
            ufl.inner(ufl.grad(p), ufl.grad(q)) * ufl.dx, compile_options
        )
        self._expanded_for: np.ndarray | None = None

    def _factorise_with(self, mass: Matrix) -> None:
        given = self.open_pressure.fixed
        fixed = given if self._constant is None else self._constant.pinned
        self.mass_solver = LinearSolver(mass, "mass", self._settings)
        laplace = self._laplace_form.matrix().with_identity_at(fixed)
        self._poisson_solver = LinearSolver(laplace, "laplace", self._settings, "pressure_")
        self._lifting = self._laplace_form.matrix(~given, given)
        self._gradient = self._gradient_form.matrix(self._free)

    def project(self, time: float) -> None:
        self.check_balance(time)
        if self.unprojected:
            self._remove_divergence()
            self.unprojected = False

    def solve(self, residual: np.ndarray, k: int) -> np.ndarray:
        residual[self._boundary.positions] = 0
        solution = self.mass_solver.solve(residual).copy()
        right_side = self._source(self._rate - solution + self.feedback * self._velocity)
        if self._constant is None and (k == 0 or self.open_pressure.varies):
            if self._expanded_for is not self._clock.terms:
                self._expanded_for = self._clock.terms
                self.open_pressure.expand(self._clock.terms.shape[1] - 1)
            given = np.zeros(len(right_side))
            given[self.open_pressure.positions] = self.open_pressure.term(k)
            right_side += given - self._lifting @ given
        pressure = self._poisson_solver.solve(right_side)
        if k == 0:
            self._keep_pressure(pressure)
        solution += self.mass_solver.solve(self._gradient @ pressure)
        return solution

    def _source(self, velocity: np.ndarray) -> np.ndarray:
        """The Poisson problem's right-hand side for removing a velocity's divergence."""
        source = -self._balanced_divergence(velocity)
        source[self.open_pressure.positions] = 0
        return source

    def _remove_divergence(self) -> None:
        """Conjugate gradients, with the split as the preconditioner of the exact projection."""
        direction, previous = np.zeros(len(self.pressure)), np.inf
        for _ in range(_PROJECTION_ITERATIONS):
            source = self._source(self._velocity)
            if not self._has_drifted(source):
                return
            self._settings.stats.solves += 1
            potential = self._poisson_solver.solve(source)
            product = self._comm.allreduce(source @ potential)
            direction, previous = potential + product / previous * direction, product
            correction = self.mass_solver.solve(self._gradient @ direction)
            curvature = self._comm.allreduce(self._source(correction) @ direction)
            if not curvature > 1e-8 * product:  # what is left is out of the velocities' reach
                return
            self._velocity -= product / curvature * correction
