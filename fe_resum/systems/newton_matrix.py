"""The one matrix that all implicit steps of a problem fill and factorise."""

from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse

from fe_resum.assembly.state_layout import StateLayout
from fe_resum.linalg.common_pattern import CommonPattern
from fe_resum.linalg.null_space import FreeConstant
from fe_resum.linalg.refillable import RefillableSolver
from fe_resum.linalg.solver import SolverSettings
from fe_resum.numerics.rounding import SOLVE
from fe_resum.systems.row_hints import row_hints


class NewtonMatrix:
    """Its rows are the entries of one level of the state, then any multipliers. Collective.

    Args:
        parts: Matrices whose patterns it must hold.
        layout: Of the state.
        fixed: Marks the entries that boundary data set.
        lags: How often each row's equation is differentiated in time in the residual.
        constants: Each multiplier that is determined only up to a constant, and the row from
            which it counts its entries.
        settings: For the solver.

    Attributes:
        free: Marks the rows that are neither fixed nor pinned.
    """

    def __init__(
        self,
        parts: Iterable[scipy.sparse.csr_array],
        layout: StateLayout,
        fixed: np.ndarray,
        lags: np.ndarray,
        constants: Sequence[tuple[FreeConstant, int]],
        settings: SolverSettings,
    ) -> None:
        self.layout, self._constants, self._stats = layout, constants, settings.stats
        self.lags = lags
        self.pattern = pattern = CommonPattern(parts, layout.comm)
        self.solver = RefillableSolver(
            pattern.rows, layout.comm, settings, hints=row_hints(layout.numbering)
        )
        self._fixed = np.flatnonzero(fixed)
        held = np.zeros(len(pattern.diagonal), bool)
        held[self._fixed] = True
        for constant, first in constants:
            held[first:] |= constant.pinned
        self.free = ~held
        self._kept, self._ones = pattern.entries_among(self.free), pattern.diagonal[held]

    def factorise(self, values: np.ndarray, inertia: np.ndarray | None = None) -> None:
        """Takes values before boundary conditions. May raise `UnsolvableMatrix`.

        `inertia` is the part of their diagonal that comes from time derivatives.
        """
        values = np.where(self._kept, values, 0.0)
        values[self._ones] = 1
        self.solver.factorise(values, inertia)

    def solve(self, right_side: np.ndarray, accuracy: float = SOLVE) -> np.ndarray:
        """The solution, in an array that the next solve overwrites. It alters the right side."""
        right_side[self._fixed] = 0
        for constant, first in self._constants:
            constant.balance(right_side[first:])
        self._stats.solves += 1
        solution = self.solver.solve(right_side, accuracy)
        for constant, first in self._constants:
            constant.centre(solution[first:])
        return solution
