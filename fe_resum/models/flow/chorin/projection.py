"""Chorin's split of each term, and the feedback that keeps it from drifting."""

import numpy as np
import ufl
from dolfinx import fem

from fe_resum.assembly.boundary_values import BoundaryData
from fe_resum.assembly.form_matrix import CompileOptions, FormMatrix
from fe_resum.linalg.matrix import Matrix
from fe_resum.linalg.solver import LinearSolver, SolverSettings
from fe_resum.models.flow.projections import Projection
from fe_resum.numerics.rounding import FEW_OPERATIONS
from fe_resum.systems.form_system import FormSystem
from fe_resum.systems.mass_solver import has_drifted

# The exact projection usually takes 10 to 30.
_MOST_ITERATIONS = 200
# A direction in which the velocities respond less than this is out of their reach.
_UNREACHABLE = 1e-8
# Stronger feedback than these give would shorten the steps.
_MEMORY_GAIN = 0.1
_OUTLET_MARGIN = 4.0


class ChorinProjection(Projection):
    """Predictor, Poisson solve and correction at each order (Tayeh 2022, Eq. 3.68).

    In finite elements that split leaves some divergence, which would pile up. The Poisson solve
    therefore also removes `feedback` times the velocity's own divergence, and that divergence's
    time integral, without which no steady state would be exact.

    Attributes:
        open_pressure: The pressure on open boundaries.
        feedback: A rate; 0 gives the published scheme.
        memory: The present term of the integral, as a source of the Poisson problem.
        memory_rate: Its rate, after `solve`.
        unprojected: Whether the velocity has yet to be projected. Once it is running, it keeps
            the small divergence of the split.
    """

    memory_rate: np.ndarray

    def __init__(
        self,
        system: FormSystem,
        pressure_space: fem.FunctionSpace,
        closed: bool,
        settings: SolverSettings,
        compile_options: CompileOptions,
        open_pressure: BoundaryData,
    ) -> None:
        super().__init__(system, pressure_space, closed, settings, compile_options)
        self.open_pressure = open_pressure
        self.feedback = 0.0
        self.memory = np.zeros(len(self.pressure))
        self.unprojected = True
        self._clock = system.clock
        p, q = ufl.TrialFunction(pressure_space), ufl.TestFunction(pressure_space)
        gradient = ufl.inner(ufl.grad(p), ufl.TestFunction(system.unknowns.space)) * ufl.dx
        self._gradient_form = FormMatrix(gradient, compile_options)
        self._laplace_form = FormMatrix(
            ufl.inner(ufl.grad(p), ufl.grad(q)) * ufl.dx, compile_options
        )
        self._expanded_for: np.ndarray | None = None

    def project(self, time: float) -> None:
        self.check_balance(time)
        if self.unprojected:
            self.unprojected = False
            self._velocity -= self.mass_solver.solve(self._boundary_impulse())
            correction, _ = self._exact_split(self.divergence @ self._velocity, self._velocity)
            self._velocity -= correction

    def solve(self, residual: np.ndarray, k: int) -> np.ndarray:
        residual[self._boundary.positions] = 0
        solution = self.mass_solver.solve(residual).copy()
        divergence = self._removable(self.divergence @ self._velocity)
        self.memory_rate = _MEMORY_GAIN * self.feedback**2 * divergence
        source = self.divergence @ (solution - self._rate)
        source[self.open_pressure.positions] = 0
        source -= self.feedback * divergence + self.memory
        pressure, correction = self._split(source, self._given_pressure(k))
        if k == 0:
            self._keep_pressure(pressure)
            self._predicted = solution
        return solution + correction

    def rate_divergence(self, rate: np.ndarray) -> np.ndarray:
        """What the split has left in a rate, tested with the pressure's basis."""
        return (self.divergence @ rate).copy()

    def missing_memory(self, wanted: np.ndarray) -> np.ndarray:
        """What to add to the memory for the last rate to have the wanted `rate_divergence`."""
        sizes = np.abs(self._predicted) + np.abs(self._rate) + self.feedback * abs(self._velocity)
        return self._exact_split(self.divergence @ self._rate - wanted, sizes)[1]

    def _factorise_with(self, mass: Matrix) -> None:
        given = self.open_pressure.fixed
        fixed = given if self._constant is None else self._constant.pinned
        self.mass_solver = LinearSolver(mass, "mass", self._settings)
        laplace = self._laplace_form.matrix().with_identity_at(fixed)
        self._poisson_solver = LinearSolver(laplace, "laplace", self._settings, "pressure_")
        solvers = self.mass_solver, self.mass_solver, self._poisson_solver
        self.solve_work = sum(solver.solve_work for solver in solvers)
        self.factorisation_work = sum(solver.factorisation_work for solver in solvers)
        self._gradient = self._gradient_form.matrix(self._free)
        if self._constant is None:
            self._lifting = self._laplace_form.matrix(~given, given)
            self._outlet = self._divergence_form.matrix(given, self._free)
            self._outlet_stiffness = self._estimated_outlet_stiffness(mass)

    def _estimated_outlet_stiffness(self, mass: Matrix) -> np.ndarray:
        """The divergence that a unit pressure at each open dof causes there, on the safe side."""
        squares = Matrix(self._outlet.rows().power(2), len(self._free), self._comm)
        estimate = (squares @ (1 / mass.petsc.getDiagonal().array))[self.open_pressure.positions]
        force = self._outlet.transposed_product(self.open_pressure.fixed)
        local = np.array([force @ self.mass_solver.solve(force), estimate.sum()])
        actual, estimated = self._comm.allreduce(local)
        return np.where(estimate > 0, _OUTLET_MARGIN * actual / estimated * estimate, np.inf)

    def _given_pressure(self, k: int) -> np.ndarray | None:
        if self._constant is not None or (k and not self.open_pressure.varies):
            return None
        if self._expanded_for is not self._clock.terms:
            self._expanded_for = self._clock.terms
            self.open_pressure.expand(self._clock.terms.shape[1] - 1)
        given = np.zeros(len(self.pressure))
        given[self.open_pressure.positions] = self.open_pressure.term(k)
        return given

    def _split(
        self, source: np.ndarray, given: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The pressure for a source, and the correction to subtract from the velocity.

        On open boundaries the source sets the viscous part of the pressure, which comes on top
        of the given one.
        """
        right_side, open_dofs = source.copy(), self.open_pressure.positions
        right_side[open_dofs] = 0
        if given is not None:
            right_side += given - self._lifting @ given
        if self._constant is not None:
            self._constant.balance(right_side)
        pressure = self._poisson_solver.solve(right_side)
        force = self._gradient @ pressure
        if self._constant is None:
            viscous = np.zeros(len(source))
            viscous[open_dofs] = source[open_dofs] / self._outlet_stiffness
            force -= self._outlet.transposed_product(viscous)
            pressure = pressure + viscous
        return pressure, self.mass_solver.solve(force)

    def _exact_split(
        self, divergence: np.ndarray, sizes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The correction that has a divergence, and minus the source that `_split` needs for it.

        Conjugate gradients with the split as preconditioner, down to the rounding error of a
        velocity of the given sizes.
        """
        residual, scale = self._removable(divergence), self._magnitude @ np.abs(sizes)
        total, direction = np.zeros((2, len(self._free)))
        total_source, source = np.zeros((2, len(residual)))
        potential, previous = np.zeros(len(residual)), np.inf
        for _ in range(_MOST_ITERATIONS):
            if not has_drifted(residual, scale, self._comm, FEW_OPERATIONS):
                break
            self._settings.stats.solves += 1
            pressure, correction = self._split(residual)
            product = self._comm.allreduce(residual @ pressure)
            weight, previous = product / previous, product
            source, potential = residual + weight * source, pressure + weight * potential
            direction = weight * direction - correction
            change = self._removable(self.divergence @ direction)
            curvature = self._comm.allreduce(change @ potential)
            if not curvature > _UNREACHABLE * product > 0:
                break
            total += product / curvature * direction
            total_source += product / curvature * source
            residual = residual - product / curvature * change
        return total, total_source
