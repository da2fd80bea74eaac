"""The Taylor polynomial with few array calls, which are all the cost of a small system's step."""

import math
from functools import partial

import numpy as np

from fe_resum.numerics.norm import Tolerance
from fe_resum.numerics.rounding import EPSILON
from fe_resum.summation.search import search_reach, solved
from fe_resum.summation.taylor import TaylorSum


class QuickTaylorSum(TaylorSum):
    """Solves for the reach where `TaylorSum` scans for it. For one field on one process."""

    def __init__(self, terms: np.ndarray, tolerance: Tolerance) -> None:
        super().__init__(terms, tolerance)
        self._exponents = np.arange(len(terms), dtype=float)

    def __call__(self, s: float, derivative: int = 0) -> np.ndarray:
        if not derivative:
            return (s**self._exponents).dot(self.terms)
        if derivative == 1:
            return (self._exponents[1:] * s ** self._exponents[:-1]) @ self.terms[1:]
        return super().__call__(s, derivative)

    def reach(self, limit: float) -> float:
        tolerance, order = self.tolerance, len(self.terms) - 1
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = self.terms * tolerance.norm.scales
            sizes = np.sqrt(np.vecdot(scaled, scaled))
            last = [(k, size) for k in {max(order - 1, 2), order} if (size := sizes.item(k))]
            allowed = float(tolerance.allowed(sizes[0]))

            def excess(trial: np.ndarray) -> np.ndarray:
                # The allowed error falls with the solution, so the first guess may have to shrink.
                nonlocal allowed
                powers = (s := trial.item()) ** self._exponents
                value = powers.dot(scaled)  # `dot` is a cheaper call than `@`
                allowed = float(tolerance.allowed(np.sqrt(value.dot(value))))
                if not (s > 0 and EPSILON * float(powers.dot(sizes)) <= allowed < math.inf):
                    return np.array([math.inf])
                return np.array([max([size * powers.item(k) for k, size in last]) / allowed])

            reach = search_reach(excess, limit, partial(solved, last, lambda: allowed))
        return reach or super().reach(limit)
