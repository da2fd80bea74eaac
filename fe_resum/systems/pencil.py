"""The derivatives of a form's residual at a point, and Newton's corrections with them."""

from typing import NamedTuple

import numpy as np

from fe_resum.linalg.refillable import LOOSE
from fe_resum.numerics.rounding import EPSILON, SOLVE
from fe_resum.parallel import on_any_rank
from fe_resum.systems.newton_matrix import NewtonMatrix
from fe_resum.systems.rates import fastest_rate

# Of each entry: far above rounding, and far below the width of any feature.
_PROBE_SIZE = 1e-7
# A row whose response lacks this fraction of its terms has much smaller derivatives now.
_FALLEN = 0.5
# What an iteration may leave of a perturbation. Growth counts from about 1e-2 in a shift.
_PROPAGATION_ERROR = 1e-4


class Derivatives(NamedTuple):
    """Values on the matrix's pattern.

    Attributes:
        by_order: The residual's derivative by each time derivative of the unknown.
        conserved: That of the quantities which are differenced themselves, if there are any.
        work: Estimated nanoseconds for assembling them; 0 if they are constant.
    """

    by_order: dict[int, np.ndarray]
    conserved: np.ndarray | None
    work: float


class FormPencil:
    """See `Pencil`. It eliminates any velocity and conserved quantities, and solves for the rest.

    A vector holds the levels of the state, then any multipliers, then any conserved quantities.
    A residual holds the matrix's rows, then by how much the conserved quantities are off.
    """

    def __init__(self, matrix: NewtonMatrix, derivatives: Derivatives) -> None:
        self._matrix, self._derivatives = matrix, derivatives
        self._layout, self._pattern = matrix.layout, matrix.pattern
        self._rows = len(matrix.pattern.diagonal)
        self.solve_work = self.factorisation_work = self.loose_error = 0.0

    def fastest_rate(self) -> float:
        diagonals = self.diagonals()
        if self._derivatives.conserved is not None:
            diagonals[1] = diagonals.get(1, 0.0) + self.conserved_diagonal()
        return fastest_rate(diagonals, self._layout)

    def conserved_diagonal(self) -> np.ndarray:
        """That of the derivative of the conserved quantities."""
        assert self._derivatives.conserved is not None
        return self._derivatives.conserved[self._pattern.diagonal]

    def diagonals(self) -> dict[int, np.ndarray]:
        """Those of the derivatives by each time derivative, without the conserved quantities."""
        places = self._pattern.diagonal[: self._layout.size]
        return {order: part[places] for order, part in self._derivatives.by_order.items()}

    def factorise(self, shift: float) -> None:
        by_order, conserved, work = self._derivatives
        values = np.zeros(self._pattern.rows.nnz) if conserved is None else conserved / shift
        for order, part in by_order.items():
            values += part / shift**order
        diagonal = self._pattern.diagonal
        inertia = values[diagonal] - (by_order[0][diagonal] if 0 in by_order else 0.0)
        self._matrix.factorise(values, inertia)
        self._shift, self._values, self._magnitudes = shift, values, np.abs(values)
        # Differentiating a constraint only divides its row by the shift.
        self._row_scales = shift ** self._matrix.lags.astype(float)
        solver = self._matrix.solver
        self.solve_work = solver.solve_work
        self.factorisation_work = solver.factorisation_work + work
        self.loose_error = solver.loose_error

    def solve(self, residual: np.ndarray, *, loosely: bool = False) -> np.ndarray:
        solution = self._matrix.solve(self._reduced(residual), LOOSE if loosely else SOLVE)
        conserved = self._derivatives.conserved
        if conserved is None:
            return self._spread(solution)
        change = residual[self._rows :] + self._pattern.product(conserved, solution)
        return self._spread(solution, change)

    def probe(self, vector: np.ndarray) -> np.ndarray | None:
        if not self._derivatives.work:
            return None
        change = _PROBE_SIZE * self._pattern.random_signs * self._unknown(vector)
        return self._spread(change * self._matrix.free)

    def overrates(self, probe: np.ndarray, response: np.ndarray) -> bool:
        expected = self._pattern.product(self._values, self._unknown(probe))
        missing = (expected - self._reduced(response)) * np.sign(expected)
        fallen = self._matrix.free & (missing > _FALLEN * self._row_sizes(probe))
        return on_any_rank(self._layout.comm, fallen.any())

    def propagated(self, perturbation: np.ndarray) -> np.ndarray:
        (by_order, conserved, _), layout, shift = self._derivatives, self._layout, self._shift
        value, *velocity = (
            np.append(level, np.zeros(self._rows - layout.size))
            for level in layout.levels(perturbation)
        )
        right_side = np.zeros(self._rows)
        for first_order in (by_order.get(1), conserved):
            if first_order is not None:
                right_side += self._pattern.product(first_order, value)
        if velocity:
            right_side += self._pattern.product(by_order[2], velocity[0] + value / shift)
        result = self._spread(self._matrix.solve(right_side / shift, _PROPAGATION_ERROR))
        if velocity:
            result[layout.size : layout.length] -= (
                (layout.orders == 2) * value[: layout.size] / shift
            )
        return result[: layout.length]

    def rounding_noise(self, vector: np.ndarray) -> np.ndarray:
        sizes = self._row_sizes(vector)
        if self._derivatives.conserved is not None:
            sizes += np.abs(vector[len(vector) - self._rows :]) / self._shift
        return self._spread(self._matrix.solve(EPSILON * sizes * self._pattern.random_signs, LOOSE))

    def _reduced(self, residual: np.ndarray) -> np.ndarray:
        """The right side for the matrix, as a new array."""
        reduced = residual[: self._rows] * self._row_scales
        if self._derivatives.conserved is not None:
            reduced -= residual[self._rows :] / self._shift
        return reduced

    def _row_sizes(self, vector: np.ndarray) -> np.ndarray:
        """The sum of the sizes of each row's terms."""
        return self._pattern.product(self._magnitudes, np.abs(self._unknown(vector)))

    def _unknown(self, vector: np.ndarray) -> np.ndarray:
        """The entries that the matrix acts on."""
        size, length = self._layout.size, self._layout.length
        return np.append(vector[:size], vector[length : length + self._rows - size])

    def _spread(self, solution: np.ndarray, conserved: np.ndarray | None = None) -> np.ndarray:
        """The change of a whole vector."""
        layout = self._layout
        parts = [solution[: layout.size], solution[layout.size :]]
        if len(layout.functions) == 2:
            parts.insert(1, parts[0] * (layout.orders == 2) / self._shift)
        if self._derivatives.conserved is not None:
            parts.append(np.zeros(self._rows) if conserved is None else conserved)
        return np.concatenate(parts)
