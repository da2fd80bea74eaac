"""The summed series about one time, and the points that it leads to."""

import math
from dataclasses import dataclass

import numpy as np

from fe_resum.numerics.norm import Tolerance
from fe_resum.summation.protocol import Sum


@dataclass
class Expansion:
    """The solution at `start + unit * s` is `total(s)`.

    Attributes:
        valid_until: The time up to which the error estimate is within tolerance.
        blind: Whether the estimate saw nothing, so that only residuals can vouch for the step.
        unlimited: Whether the estimate set no limit, as for a polynomial.
        terms: The Taylor terms.
        share: That of the point it is about, which `tolerance` allows for.
    """

    start: float
    unit: float
    total: Sum
    tolerance: Tolerance
    terms: np.ndarray
    valid_until: float
    blind: bool = False
    unlimited: bool = False
    share: float = 1.0

    @property
    def order(self) -> int:
        """The highest term."""
        return len(self.terms) - 1

    def __call__(self, time: float, derivative: int = 0) -> np.ndarray:
        """The state or one of its time derivatives."""
        value = self.total((time - self.start) / self.unit, derivative)
        return value / self.unit**derivative if derivative else value


@dataclass(frozen=True)
class Point:
    """A state with its true rate, and how well the sum that led to it satisfies the equation.

    Attributes:
        sizes: Norm of the state in each field.
        speeds: Norm of the rate in each field.
        defect: Norm of the sum's derivative less the rate, over the allowed error.
        share: See `System.error_share`.
    """

    time: float
    state: np.ndarray
    rate: np.ndarray
    sizes: np.ndarray
    speeds: np.ndarray
    defect: float = 0.0
    share: float = 1.0

    @property
    def finite(self) -> bool:
        """Whether state and rate are free of NaN and overflow, on every rank."""
        return math.isfinite(sum(self.sizes.tolist()) + sum(self.speeds.tolist()))


class ConstantSum:
    """The sum for a state that is steady to rounding."""

    def __init__(self, state: np.ndarray) -> None:
        self._state = state

    def __call__(self, s: float, derivative: int = 0) -> np.ndarray:
        return np.zeros_like(self._state) if derivative else self._state.copy()

    def reach(self, limit: float) -> float:
        return limit
