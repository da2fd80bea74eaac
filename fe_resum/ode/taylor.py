"""The Taylor polynomial with few array calls, which are all the cost of a small system's step."""

import math
import sys

import numpy as np

from fe_resum.numerics.norm import Tolerance
from fe_resum.summation.taylor import TaylorSum

_MARGIN = 0.98


class QuickTaylorSum(TaylorSum):
    """Solves for the reach where `TaylorSum` scans for it. For one field on one process."""

    def __init__(self, terms: np.ndarray, tolerance: Tolerance) -> None:
        super().__init__(terms, tolerance)
        self._exponents = np.arange(len(terms), dtype=float)

    def __call__(self, s: float, derivative: int = 0) -> np.ndarray:
        if not derivative:
            return s**self._exponents @ self.terms
        if derivative == 1:
            return (self._exponents[1:] * s ** self._exponents[:-1]) @ self.terms[1:]
        return super().__call__(s, derivative)

    def reach(self, limit: float) -> float:
        tolerance, order = self.tolerance, len(self.terms) - 1
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = self.terms * tolerance.norm.scales
            sizes = np.sqrt(np.vecdot(scaled, scaled))
            last = [(k, size) for k in {max(order - 1, 2), order} if (size := float(sizes[k]))]
            allowed = float(tolerance.allowed(sizes[0]))
            # The allowed error falls with the solution, so the first answer may have to shrink.
            for _ in range(3 if last else 0):
                s = min(limit, *(_MARGIN * (allowed / size) ** (1 / k) for k, size in last))
                powers = s**self._exponents
                value = powers @ scaled
                allowed = float(tolerance.allowed(np.sqrt(value @ value)))
                rounding = sys.float_info.epsilon * float(powers @ sizes)
                if not (s > 0 and rounding <= allowed < math.inf):
                    break
                if all(size * powers[k] <= allowed for k, size in last):
                    return s
        return super().reach(limit)
