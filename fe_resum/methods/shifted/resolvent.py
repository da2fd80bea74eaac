"""The matrices of a linear form, and their factorised backward Euler step."""

from collections.abc import Sequence

import numpy as np

from fe_resum.linalg.matrix import Matrix, summed
from fe_resum.linalg.null_space import FreeConstant
from fe_resum.linalg.solver import LinearSolver, SolverSettings
from fe_resum.methods.shifted.forcing import Load
from fe_resum.parallel import on_any_rank

# The best ratio of a step to its shift, for about eight digits.
STEP_IN_SHIFTS = 24


class LinearPencil:
    """`sum_k matrices[k] @ (k-th derivative of u)`. It never changes, so old steps may keep it.

    Args:
        matrices: Before boundary conditions.
        orders: Each owned dof's highest time derivative.
        fixed: Marks the dofs with Dirichlet data.
        constants: Multipliers that are determined only up to a constant.
        scales: The weights of the tolerance's norm.
        settings: For the linear solver.

    Attributes:
        by_energy: Whether the inner product is the form's own energy, in which the projection of
            a stable problem is stable. Otherwise it is the tolerance's.
    """

    def __init__(
        self,
        matrices: dict[int, Matrix],
        orders: np.ndarray,
        fixed: np.ndarray,
        constants: Sequence[FreeConstant],
        scales: np.ndarray,
        settings: SolverSettings,
    ) -> None:
        self.matrices, self.orders, self.fixed = matrices, orders, fixed
        self.constants, self.settings, self._scales = constants, settings, scales
        self.top = max(matrices)
        self.comm = comm = matrices[self.top].comm
        diagonal = np.ones(len(orders))
        for order in matrices.keys() - {0}:
            chosen = (orders == order) & ~fixed
            diagonal[chosen] = matrices[order].petsc.getDiagonal().array[chosen]
        self.by_energy = not on_any_rank(comm, not diagonal.all())
        self._signs = np.sign(diagonal)
        self._masks = {
            order: (orders == order) & ~fixed
            for order in (1, 2)
            if on_any_rank(comm, (orders == order).any())
        }
        self._is_symmetric: dict[tuple[int, int], bool] = {}

    def weighted(self, state: np.ndarray, time_scale: float) -> np.ndarray:
        """The inner product's matrix times a state that is zero at fixed dofs. Collective."""
        if not self.by_energy:
            return state * self._scales**2
        if self.top == 1:
            return self._symmetric_product(1, 1, state)
        value, velocity = state.reshape(2, -1)
        # The mass term keeps rigid motions visible.
        first = self._symmetric_product(2, 2, value) / time_scale**2
        first += self._symmetric_product(0, 2, value)
        if 1 in self._masks:
            first += self._symmetric_product(1, 1, value)
        return np.concatenate([first, self._symmetric_product(2, 2, velocity)])

    def _symmetric_product(self, count: int, order: int, vector: np.ndarray) -> np.ndarray:
        """The product with a matrix's symmetric part, among the dofs of one order."""
        if count not in self.matrices:
            return np.zeros_like(vector)
        matrix, mask, key = self.matrices[count], self._masks[order], (count, order)
        if key not in self._is_symmetric:
            probe = mask * np.random.default_rng(self.comm.rank).uniform(-1, 1, len(mask))
            back = mask * matrix.transposed_product(self._signs * probe)
            gap = np.abs(mask * self._signs * (matrix @ probe) - back).max(initial=0.0)
            gap, size = np.max(self.comm.allgather((gap, np.abs(back).max(initial=0.0))), axis=0)
            self._is_symmetric[key] = gap <= 1e-13 * size
        vector = vector * mask if len(self._masks) > 1 else vector
        product = self._signs * (matrix @ vector)
        if not self._is_symmetric[key]:
            product = (product + matrix.transposed_product(self._signs * vector)) / 2
        return product * mask if len(self._masks) > 1 else product


class ShiftedInverse:
    """A backward Euler step of one length. Making it may raise `UnsolvableMatrix`."""

    def __init__(self, pencil: LinearPencil, shift: float) -> None:
        self.pencil, self.shift = pencil, shift
        self.algebraic = np.flatnonzero(pencil.orders == 0)
        self._fixed = np.flatnonzero(pencil.fixed)
        held = pencil.fixed.copy()
        for constant in pencil.constants:
            held |= constant.pinned
        parts = [m.rows() * shift ** (1 - count) for count, m in pencil.matrices.items()]
        matrix = summed(parts, pencil.comm).with_identity_at(held)
        plain = not on_any_rank(pencil.comm, len(self.algebraic) > 0)
        self._solver = LinearSolver(matrix, "laplace" if plain else "general", pencil.settings)

    def __call__(self, state: np.ndarray) -> np.ndarray:
        """The step from a state, without loads."""
        matrices = self.pencil.matrices
        if self.pencil.top == 1:
            return self._solved(matrices[1] @ state)
        value, velocity = state.reshape(2, -1)
        known = np.where(self.pencil.fixed, 0, value / self.shift)
        right_side = (matrices[2] @ (velocity + known)).copy()
        if 1 in matrices:
            right_side += matrices[1] @ value
        return self._with_velocity(self._solved(right_side), known)

    def response(self, load: Load) -> np.ndarray:
        """The step from rest under one load."""
        matrices, size = self.pencil.matrices, len(self.pencil.fixed)
        if load.fixes is None:
            right_side = -self.shift * load.values
        else:
            given, right_side = np.zeros((2, size))
            given[self._fixed] = load.values
            for count in sorted(matrices.keys() & ({2} if load.fixes else {0, 1})):
                right_side -= (1 if count else self.shift) * (matrices[count] @ given)
        state = self._solved(right_side)
        if self.pencil.top == 2:
            state = self._with_velocity(state, 0.0)
        if load.fixes is not None:
            state[self._fixed + load.fixes * size] = load.values
        return state

    def weighted(self, state: np.ndarray) -> np.ndarray:
        """The inner product's matrix times a state."""
        return self.pencil.weighted(state, STEP_IN_SHIFTS * self.shift)

    def _with_velocity(self, value: np.ndarray, known: np.ndarray | float) -> np.ndarray:
        return np.concatenate([value, (value / self.shift - known) * (self.pencil.orders == 2)])

    def _solved(self, right_side: np.ndarray) -> np.ndarray:
        right_side[self._fixed] = 0
        for constant in self.pencil.constants:
            constant.balance(right_side)
        self.pencil.settings.stats.solves += 1
        solution = self._solver.solve(right_side).copy()
        solution[self._fixed] = 0
        for constant in self.pencil.constants:
            constant.centre(solution)
        return solution
