"""The inner product in which a basis is orthonormal."""

import numpy as np

from fe_resum.methods.shifted.pencil import LinearPencil


class InnerProduct:
    """Multiplies vectors that are zero at fixed dofs by its matrix. All methods are collective.

    Args:
        pencil: The form's matrices.
        weights: The factor of each equation.
        time_scale: Turns a displacement into a velocity.
    """

    def __init__(self, pencil: LinearPencil, weights: np.ndarray, time_scale: float) -> None:
        self._pencil, self.weights, self._time_scale = pencil, weights, time_scale
        self._by_energy = pencil.by_energy
        self._of_order = {f.order: weights * (pencil.orders == f.order) for f in pencil.fields}
        self._is_symmetric: dict[tuple[int, int], bool] = {}

    def __call__(self, state: np.ndarray) -> np.ndarray:
        """The product with a whole state."""
        if self._pencil.top == 1:
            return self._part(1, 1, state) if self._by_energy else self.weights * state
        value, velocity = state.reshape(2, -1)
        if not self._by_energy:
            rate = np.where(self._pencil.orders == 2, value / self._time_scale**2, value)
            return np.concatenate([self.weights * rate, self.weights * velocity])
        # The mass term keeps rigid motions visible.
        first = self.mass(value) / self._time_scale**2 + self._part(0, 2, value)
        if 1 in self._of_order:
            first += self._part(1, 1, value)
        return np.concatenate([first, self.mass(velocity)])

    def mass(self, vector: np.ndarray) -> np.ndarray:
        """The product of kinetic energy, with a displacement or a velocity."""
        return self._part(2, 2, vector)

    def is_symmetric(self, count: int, order: int) -> bool:
        """Whether a weighted matrix is symmetric among the dofs of one order."""
        if (count, order) not in self._is_symmetric:
            weights = self._of_order[order]
            self._is_symmetric[count, order] = self._pencil.is_symmetric(count, weights)
        return self._is_symmetric[count, order]

    def _part(self, count: int, order: int, vector: np.ndarray) -> np.ndarray:
        """The product with that matrix's symmetric part."""
        pencil, weights = self._pencil, self._of_order[order]
        if len(self._of_order) > 1:
            vector = vector * (weights != 0)
        product = weights * pencil.product(count, vector)
        if self.is_symmetric(count, order):
            return product
        back = pencil.product(count, weights * vector, transposed=True)
        return (product + back * (weights != 0)) / 2
