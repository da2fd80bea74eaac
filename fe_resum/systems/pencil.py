"""The derivatives of a form's residual at a point, and Newton's corrections with them."""

from typing import NamedTuple

import numpy as np

from fe_resum.numerics.rounding import EPSILON
from fe_resum.systems.newton_matrix import NewtonMatrix
from fe_resum.systems.rates import fastest_rate

# A row whose residual is this fraction of its terms in the last update has other derivatives now.
_MISJUDGED = 0.3


class Derivatives(NamedTuple):
    """Values on the matrix's pattern.

    Attributes:
        by_order: The residual's derivative by each time derivative of the unknown.
        conserved: That of the quantities which are differenced themselves, if there are any.
        work: Estimated nanoseconds for assembling them.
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
        self.solve_work = self.factorisation_work = 0.0

    def fastest_rate(self) -> float:
        by_order, conserved, _ = self._derivatives
        places = self._pattern.diagonal[: self._layout.size]
        diagonals = {order: part[places] for order, part in by_order.items()}
        if conserved is not None:
            diagonals[1] = diagonals.get(1, 0.0) + conserved[places]
        return fastest_rate(diagonals, self._layout)

    def factorise(self, shift: float) -> None:
        by_order, conserved, work = self._derivatives
        values = np.zeros(self._pattern.rows.nnz) if conserved is None else conserved / shift
        for order, part in by_order.items():
            values += part / shift**order
        self._matrix.factorise(values)
        self._shift, self._magnitudes = shift, np.abs(values, out=values)
        self.solve_work = self._matrix.solver.solve_work
        self.factorisation_work = self._matrix.solver.factorisation_work + work

    def solve(self, residual: np.ndarray) -> np.ndarray:
        solution, conserved = (
            self._matrix.solve(self._reduced(residual)),
            self._derivatives.conserved,
        )
        if conserved is None:
            return self._spread(solution)
        change = residual[self._rows :] + self._pattern.product(conserved, solution)
        return self._spread(solution, change)

    def misjudged(self, update: np.ndarray, residual: np.ndarray) -> np.ndarray:
        left = np.abs(self._reduced(residual)) > _MISJUDGED * self._row_sizes(update)
        return self._layout.repeated(left[: self._layout.size])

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
        result = self._spread(self._matrix.solve(right_side / shift))
        if velocity:
            result[layout.size : layout.length] -= (
                (layout.orders == 2) * value[: layout.size] / shift
            )
        return result[: layout.length]

    def rounding_noise(self, vector: np.ndarray) -> np.ndarray:
        sizes = self._row_sizes(vector)
        if self._derivatives.conserved is not None:
            sizes += np.abs(vector[len(vector) - self._rows :]) / self._shift
        return self._spread(self._matrix.solve(EPSILON * sizes * self._pattern.random_signs))

    def _reduced(self, residual: np.ndarray) -> np.ndarray:
        """The right side for the matrix, as a new array."""
        if self._derivatives.conserved is None:
            return residual.copy()
        return residual[: self._rows] - residual[self._rows :] / self._shift

    def _row_sizes(self, vector: np.ndarray) -> np.ndarray:
        """The sum of the sizes of each row's terms."""
        size, length = self._layout.size, self._layout.length
        unknown = np.append(vector[:size], vector[length : length + self._rows - size])
        return self._pattern.product(self._magnitudes, np.abs(unknown))

    def _spread(self, solution: np.ndarray, conserved: np.ndarray | None = None) -> np.ndarray:
        """The change of a whole vector."""
        layout = self._layout
        parts = [solution[: layout.size], solution[layout.size :]]
        if len(layout.functions) == 2:
            parts.insert(1, parts[0] * (layout.orders == 2) / self._shift)
        if self._derivatives.conserved is not None:
            parts.append(np.zeros(self._rows) if conserved is None else conserved)
        return np.concatenate(parts)
