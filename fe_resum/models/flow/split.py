"""A projection by definite solves alone: one pass is close, and an iteration of them is exact."""

from typing import NamedTuple

import numpy as np

from fe_resum.errors import StepFailure
from fe_resum.linalg.matrix import Matrix
from fe_resum.linalg.solver import LinearSolver, SolverSettings
from fe_resum.models.flow.constraint import Constraint
from fe_resum.numerics.rounding import FEW_OPERATIONS, SOLVE
from fe_resum.systems.drift import has_drifted

# What the exact projection takes on any fair mesh, and the most that is worth waiting for.
USUAL_PASSES, _MOST_PASSES = 20, 1000
# A stronger response at open boundaries would shorten the steps.
_OUTLET_MARGIN = 4.0


class Correction(NamedTuple):
    """A velocity `M^-1 B^T pressure`, and the source whose `Split.pressure` that is."""

    velocity: np.ndarray
    pressure: np.ndarray
    source: np.ndarray


class Split:
    """A Poisson solve for the pressure, and a mass solve for its gradient. All is collective.

    Args:
        constraint: What the velocity must meet.
        mass: With the identity at the fixed dofs.
        settings: For both solvers.

    Attributes:
        solve_work: Estimated nanoseconds for one pass.
        factorisation_work: Likewise for making the solvers.
    """

    def __init__(self, constraint: Constraint, mass: Matrix, settings: SolverSettings) -> None:
        self._constraint, self._comm, self._stats = constraint, mass.comm, settings.stats
        is_open, constant = constraint.is_open, constraint.constant
        self._open_dofs = np.flatnonzero(is_open)
        self.mass_solver = LinearSolver(mass, "mass", settings)
        laplace = constraint.laplace_form.matrix()
        laplace = laplace.with_identity_at(is_open if constant is None else constant.pinned)
        self._poisson_solver = LinearSolver(laplace, "laplace", settings, "pressure_")
        solvers = self.mass_solver, self._poisson_solver
        self.solve_work = sum(solver.solve_work for solver in solvers)
        self.factorisation_work = sum(solver.factorisation_work for solver in solvers)
        if constant is None:
            self._lifting = constraint.laplace_form.matrix(~is_open, is_open)
            self._outlet_stiffness = self._estimated_outlet_stiffness(mass)

    def pressure(self, source: np.ndarray, given: np.ndarray | None = None) -> np.ndarray:
        """The pressure that about removes a divergence, as a new array.

        On open boundaries the source sets the viscous part of the pressure, which comes on top
        of the given one.
        """
        right_side, open_dofs = source.copy(), self._open_dofs
        right_side[open_dofs] = 0
        if given is not None:
            right_side += given - self._lifting @ given
        if (constant := self._constraint.constant) is not None:
            constant.balance(right_side)
        pressure = self._poisson_solver.solve(right_side).copy()
        if constant is None:
            pressure[open_dofs] += source[open_dofs] / self._outlet_stiffness
        return pressure

    def response(self, pressure: np.ndarray) -> np.ndarray:
        """`M^-1 B^T pressure`, in an array that the next mass solve overwrites."""
        return self.mass_solver.solve(self._constraint.force(pressure))

    def exact(self, divergence: np.ndarray, sizes: np.ndarray) -> Correction:
        """The least velocity with a divergence, to the rounding of one of the given sizes.

        Conjugate residuals, with a pass as the preconditioner. Unlike conjugate gradients, they
        also converge if a part of the divergence is out of the free velocities' reach.
        """
        constraint = self._constraint
        residual, scale = constraint.removable(divergence), constraint.magnitude @ np.abs(sizes)
        total, direction = (
            Correction(np.zeros(len(sizes)), *np.zeros((2, len(residual)))) for _ in range(2)
        )
        if not has_drifted(residual, scale, self._comm, FEW_OPERATIONS):
            return total
        pressure, previous = self.pressure(residual), np.inf
        negligible = SOLVE**2 * self._dot(residual, pressure)
        for _ in range(_MOST_PASSES):
            self._stats.solves += 1
            force = constraint.force(pressure)
            velocity = self.mass_solver.solve(force)
            if not (energy := self._dot(force, velocity)) > negligible:
                return total
            for part, new in zip(direction, (velocity, pressure, residual), strict=True):
                part[:] = new + energy / previous * part
            change = constraint.removable(constraint.divergence @ direction.velocity)
            pressure_change = self.pressure(change)
            if not (curvature := self._dot(change, pressure_change)) > 0:
                return total
            length, previous = energy / curvature, energy
            for part, step in zip(total, direction, strict=True):
                part += length * step
            residual, pressure = residual - length * change, pressure - length * pressure_change
            if not has_drifted(residual, scale, self._comm, FEW_OPERATIONS):
                return total
        raise StepFailure(
            f"The pressure has not converged in {_MOST_PASSES} passes. Look for very flat cells, "
            "and tighten any ksp_rtol in petsc_options."
        )

    def _dot(self, first: np.ndarray, second: np.ndarray) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return sum(self._comm.allgather(float(first @ second)))

    def _estimated_outlet_stiffness(self, mass: Matrix) -> np.ndarray:
        """The divergence that a unit pressure at each open dof causes there, on the safe side."""
        constraint = self._constraint
        squares = Matrix(constraint.divergence.rows().power(2), len(constraint.free), self._comm)
        estimate = (squares @ (constraint.free / mass.petsc.getDiagonal().array))[self._open_dofs]
        force = constraint.force(constraint.is_open)
        local = np.array([force @ self.mass_solver.solve(force), estimate.sum()])
        actual, estimated = self._comm.allreduce(local)
        return np.where(estimate > 0, _OUTLET_MARGIN * actual / estimated * estimate, np.inf)
