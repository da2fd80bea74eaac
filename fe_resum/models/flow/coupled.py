"""Velocity and pressure as the unknowns of one implicit step.

That step meets the constraint exactly, whichever projection the series uses.
"""

from collections.abc import Iterable

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fe_resum.control.implicit import Pencil
from fe_resum.linalg.matrix import rows_of
from fe_resum.models.flow.system import FlowSystem
from fe_resum.numerics.norm import Tolerance
from fe_resum.systems.implicit import FormEquations
from fe_resum.systems.linearisation import Rows
from fe_resum.systems.newton_matrix import NewtonMatrix

# The pressure errs only by interpolation, so it may use more than a step's share of the tolerance.
_PRESSURE_TOLERANCES = 1.5
# The split's error dies away once the exact equations hold, and leaves the history within this many
# shifts. Until then it may be this many times a step's, since following it would gain nothing.
_SPLIT_MEMORY, _SPLIT_ERROR = 20, 100.0


class CoupledFlow(FormEquations):
    """A vector holds the velocity, then the pressure as `Constraint.reduced` gives it."""

    _system: FlowSystem

    def __init__(self, system: FlowSystem) -> None:
        traction = system.structure.pieces_of(system.traction_left_out)
        super().__init__(system)
        if traction:
            self._own_terms.append(self._terms_of(traction))
            self._rest.append(self._own_terms[-1])
            system.clock.take_new_rows()
        counts = np.array(
            self._layout.comm.allgather((self._layout.size, len(system.inverse.pressure)))
        )
        self._lags = np.append(self._lags, np.ones(len(system.inverse.pressure), np.int16))
        self._pressure_norm = system.pressure_norm()
        self._greatest_pressure, self._settled_at = 0.0, -np.inf
        self._ends = np.cumsum(counts, axis=0)
        self._pressures_before = self._ends[:, 1] - counts[:, 1]

    def vector(self, time: float, state: np.ndarray) -> np.ndarray:
        pressure = self._system.constraint.reduced(self._system.pressure_at(time, state))
        return np.append(super().vector(time, state), pressure)

    def state(self, vector: np.ndarray) -> np.ndarray:
        state = np.zeros(len(self._system.norm.scales))
        state[: self._layout.size] = vector[: self._layout.size]
        return state

    def sizes(self, vectors: np.ndarray) -> np.ndarray:
        pressures = self._pressure_norm(vectors[..., self._layout.size :])
        return np.concatenate([super().sizes(vectors), pressures], axis=-1)

    def allowed(self, tolerance: Tolerance, sizes: np.ndarray, share: float) -> np.ndarray:
        # The pressure may change while the fluid rests, and must be right between the steps too.
        speed, pressure = max(sizes[0], self._system.speed_to_come), sizes[1]
        pressure = (
            _PRESSURE_TOLERANCES
            * tolerance.rtol
            * (max(pressure, self._greatest_pressure) + speed**2)
        )
        velocity = super().allowed(tolerance, sizes[:1], share)
        if self._time <= self._settled_at:
            return np.append(_SPLIT_ERROR * velocity, np.inf)
        return np.append(velocity, pressure or np.inf)

    def tolerance(self, vector: np.ndarray) -> Tolerance:
        self._greatest_pressure = max(self._greatest_pressure, self.sizes(vector)[-1])
        return self._system.tolerance_under(vector[self._layout.size :], self.state(vector))

    def residual(self, time: float, vector: np.ndarray, rate: np.ndarray) -> np.ndarray:
        velocity, pressure = np.split(vector, [self._layout.size])
        constraint = self._system.constraint
        momentum = super().residual(time, vector, rate)
        momentum -= constraint.divergence.transposed_product(pressure)
        return np.append(momentum, -(constraint.divergence @ rate[: len(velocity)]))

    def begin(self, differences: np.ndarray, pencil: Pencil, shift: float) -> None:
        size, divergence = self._layout.size, self._system.constraint.divergence
        self._greatest_pressure, self._settled_at = 0.0, -np.inf
        if self._system.suspend_split():
            self._settled_at = self._time + _SPLIT_MEMORY * shift
            # The split leaves a little divergence, which the steps would keep.
            for row in differences:
                residual = np.append(np.zeros(size), -(divergence @ row[:size]) / shift)
                row[:size] -= pencil.solve(residual)[:size]

    def release(self) -> None:
        self._system.resume_split()

    def _constant_rows(self) -> dict[int, Rows]:
        parts, divergence = super()._constant_rows(), self._system.constraint.divergence
        gradient = rows_of(divergence.petsc.transpose(PETSc.Mat()))
        owners = np.searchsorted(self._ends[:, 1], gradient.indices, "right")
        upper = self._renumbered(gradient, gradient.indices + self._ends[owners, 0])
        rows = divergence.rows()
        lower = self._renumbered(rows, self._velocity_columns(rows))
        constraint = scipy.sparse.vstack([upper, lower], format="csr")
        parts[0] = parts[0] - constraint if 0 in parts else -constraint
        return parts

    def _embedded(self, rows: Rows) -> Rows:
        embedded = self._renumbered(rows, self._velocity_columns(rows))
        embedded.resize(rows.shape[0] + len(self._system.inverse.pressure), embedded.shape[1])
        return embedded

    def _new_matrix(self, parts: Iterable[Rows]) -> NewtonMatrix:
        system, layout = self._system, self._layout
        fixed = np.append(system.boundary.fixed, ~system.constraint.reachable)
        constants = [(constant, layout.size) for constant in system.free_constants]
        return NewtonMatrix(parts, layout, fixed, self._lags, constants, system.settings)

    def _velocity_columns(self, rows: Rows) -> np.ndarray:
        """Each rank has its velocity entries, then its pressure entries."""
        owners = np.searchsorted(self._ends[:, 0], rows.indices, "right")
        return rows.indices + self._pressures_before[owners]

    def _renumbered(self, rows: Rows, columns: np.ndarray) -> Rows:
        shape = rows.shape[0], int(self._ends[-1].sum())
        return scipy.sparse.csr_array(
            (rows.data, columns.astype(rows.indices.dtype), rows.indptr), shape
        )
