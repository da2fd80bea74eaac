"""A linear form's factorised backward Euler step."""

from time import perf_counter

import numpy as np

from fe_resum.errors import StepFailure
from fe_resum.linalg.choice import Kind
from fe_resum.linalg.matrix import summed
from fe_resum.linalg.solver import LinearSolver, UnsolvableMatrix
from fe_resum.methods.shifted.forcing import Load
from fe_resum.methods.shifted.pencil import LinearPencil

# The best ratio of a step to its shift, for about eight digits.
STEP_IN_SHIFTS = 24
# A shift may hit a growing mode's rate, or be so long that the mass is lost in rounding.
_SHIFT_FRACTIONS = (1.0, 0.3, 1e-3, 1e-6)


class ShiftedInverse:
    """`Z = (M + shift K)^-1 M` for `M y' + K y + loads = 0`. All methods are collective.

    Making it may raise `UnsolvableMatrix`.

    Attributes:
        algebraic: The entries that `Z` does not read.
    """

    def __init__(self, pencil: LinearPencil, shift: float) -> None:
        self.pencil, self.shift = pencil, shift
        self.algebraic = np.flatnonzero(pencil.orders == 0)
        self._fixed = np.flatnonzero(pencil.fixed)
        held = pencil.fixed.copy()
        for constant in pencil.constants:
            held |= constant.pinned
        parts = [m.rows() * shift ** (1 - count) for count, m in pencil.matrices.items()]
        matrix = summed(parts, pencil.comm).with_identity_at(held)
        inertia = np.zeros(len(held))
        for count in pencil.matrices.keys() - {0}:
            inertia += pencil.matrices[count].petsc.getDiagonal().array * shift ** (1 - count)
        kind: Kind = "general" if pencil.has_algebraic else "laplace"
        self.solver = LinearSolver(
            matrix, kind, pencil.settings, hints=pencil.hints, inertia=inertia
        )

    def __call__(self, state: np.ndarray) -> np.ndarray:
        """The step from a state, without loads, as a new array."""
        pencil = self.pencil
        if pencil.top == 1:
            return self.solved(pencil.product(1, state))
        value, velocity = state.reshape(2, -1)
        known = np.where(pencil.fixed, 0, value / self.shift)
        right_side = pencil.product(2, velocity + known) + pencil.product(1, value)
        return self._with_velocity(self.solved(right_side), known)

    def response(self, load: Load) -> np.ndarray:
        """The step from rest under one load, as a new array."""
        pencil, size = self.pencil, len(self.pencil.fixed)
        if load.fixes is None:
            right_side = -self.shift * load.values
        else:
            given, right_side = np.zeros((2, size))
            given[self._fixed] = load.values
            for count in (2,) if load.fixes else (0, 1):
                right_side -= (1 if count else self.shift) * pencil.product(count, given)
        state = self.solved(right_side)
        if pencil.top == 2:
            state = self._with_velocity(state, 0.0)
        if load.fixes is not None:
            state[self._fixed + load.fixes * size] = load.values
        return state

    def extension(self, values: np.ndarray) -> np.ndarray:
        """The vector with these boundary values that the shifted matrix takes to zero inside."""
        pencil, given = self.pencil, np.zeros(len(self.pencil.fixed))
        given[self._fixed] = values
        terms = [self.shift ** (1 - k) * pencil.product(k, given) for k in pencil.matrices]
        return given - self.solved(np.sum(terms, axis=0))

    def solved(self, right_side: np.ndarray) -> np.ndarray:
        """The solution with the shifted matrix, zero at fixed dofs. Overwrites the right side."""
        right_side[self._fixed] = 0
        for constant in self.pencil.constants:
            constant.balance(right_side)
        self.pencil.settings.stats.solves += 1
        solution = self.solver.solve(right_side).copy()
        solution[self._fixed] = 0
        for constant in self.pencil.constants:
            constant.centre(solution)
        return solution

    def _with_velocity(self, value: np.ndarray, known: np.ndarray | float) -> np.ndarray:
        return np.concatenate([value, (value / self.shift - known) * (self.pencil.orders == 2)])


def inverse_for(pencil: LinearPencil, horizon: float) -> ShiftedInverse:
    """Factorises with a shift that suits steps of a given length. Collective."""
    stats = pencil.settings.stats
    started = perf_counter()
    try:
        for fraction in _SHIFT_FRACTIONS:
            try:
                return ShiftedInverse(pencil, fraction * horizon / STEP_IN_SHIFTS)
            except UnsolvableMatrix as error:
                cause = str(error)
    finally:
        stats.factorization_time += perf_counter() - started
    raise StepFailure(
        f"The shifted matrix {cause}. Check the coefficients, and that every field has an equation."
    )
