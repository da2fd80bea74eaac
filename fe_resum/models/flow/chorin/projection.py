"""Chorin's split of each term, and the feedback that keeps it from drifting."""

import numpy as np
import ufl

from fe_resum.assembly.boundary_values import BoundaryData
from fe_resum.assembly.form_matrix import FormMatrix
from fe_resum.linalg.matrix import Matrix
from fe_resum.models.flow.constraint import Constraint
from fe_resum.models.flow.projections import Projection
from fe_resum.models.flow.split import Split
from fe_resum.systems.form_system import FormSystem

# Stronger feedback than this gives would shorten the steps.
MEMORY_GAIN = 0.1


class ChorinProjection(Projection):
    """Predictor, Poisson solve and correction at each order (Tayeh 2022, Eq. 3.68).

    In finite elements that split leaves some divergence, which would pile up. The Poisson solve
    therefore also removes `feedback` times the velocity's own divergence, and that divergence's
    time integral, without which no steady state would be exact. With `a` for the feedback and `d`
    for the divergence, that is `a d + MEMORY_GAIN a^2 integral(d dt)`. The integral also carries
    the viscous stress at open boundaries. A given pressure is interpolated there, which costs the
    velocity one order if it varies along the boundary.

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
        self, system: FormSystem, constraint: Constraint, open_pressure: BoundaryData
    ) -> None:
        super().__init__(system, constraint)
        self.open_pressure = open_pressure
        self.feedback = 0.0
        self.memory = np.zeros(len(self.pressure))
        self.unprojected = True
        self._clock = system.clock
        p, v = ufl.TrialFunction(constraint.space), system.unknowns.fields.argument(0)
        gradient = ufl.inner(ufl.grad(p), v) * ufl.dx
        self._gradient_form = FormMatrix(
            gradient, system.compile_options, system.layout.numbering, constraint.numbering
        )
        self._expanded_for: np.ndarray | None = None

    def project(self, time: float) -> None:
        self.check_balance(time)
        if self.unprojected:
            self.unprojected = False
            self._velocity -= self.mass_solver.solve(self._boundary_impulse())
            divergence = self._constraint.divergence @ self._velocity
            self._velocity -= self._split.exact(divergence, self._velocity).velocity

    def solve(self, residual: np.ndarray, k: int) -> np.ndarray:
        constraint = self._constraint
        residual[self._boundary.positions] = 0
        solution = self.mass_solver.solve(residual).copy()
        divergence = constraint.removable(constraint.divergence @ self._velocity)
        self.memory_rate = MEMORY_GAIN * self.feedback**2 * divergence
        source = constraint.divergence @ (solution - self._rate)
        source[self.open_pressure.positions] = 0
        source -= self.feedback * divergence + self.memory
        given = self._given_pressure(k)
        pressure = self._split.pressure(source, given)
        # By parts, minus the gradient is `B^T` and the given pressure's traction.
        force = constraint.force(pressure if given is None else pressure - given)
        if given is not None:
            force -= self._gradient @ given
        if k == 0:
            self.pressure, self._predicted = constraint.completed(pressure), solution
        return solution - self.mass_solver.solve(force)

    def rate_divergence(self, rate: np.ndarray) -> np.ndarray:
        """What the split has left in a rate, tested with the pressure's basis."""
        return (self._constraint.divergence @ rate).copy()

    def missing_memory(self, wanted: np.ndarray) -> np.ndarray:
        """What to add to the memory for the last rate to have the wanted `rate_divergence`."""
        sizes = np.abs(self._predicted) + np.abs(self._rate) + self.feedback * abs(self._velocity)
        return self._split.exact(self._constraint.divergence @ self._rate - wanted, sizes).source

    def splitting_error(self, velocity: np.ndarray) -> np.ndarray:
        """About what the exact projection would take from a velocity: one further pass."""
        self._settings.stats.solves += 1
        divergence = self._constraint.removable(self._constraint.divergence @ velocity)
        return self._split.response(self._split.pressure(divergence))

    def _factorise_with(self, mass: Matrix) -> None:
        self._split = split = Split(self._constraint, mass, self._settings)
        self.mass_solver = mass_solver = split.mass_solver
        self.solve_work = split.solve_work + mass_solver.solve_work
        self.factorisation_work = split.factorisation_work + mass_solver.factorisation_work
        self._gradient = self._gradient_form.matrix(self._constraint.free, self._constraint.is_open)

    def _given_pressure(self, k: int) -> np.ndarray | None:
        if self._constraint.constant is not None or (k and not self.open_pressure.varies):
            return None
        if self._expanded_for is not self._clock.terms:
            self._expanded_for = self._clock.terms
            self.open_pressure.expand(self._clock.terms.shape[1] - 1)
        given = np.zeros(len(self.pressure))
        given[self.open_pressure.positions] = self.open_pressure.term(k)
        return given
