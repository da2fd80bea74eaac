"""Borel-Pade-Laplace summation and its options."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from fe_resum.errors import OptionError
from fe_resum.numerics.norm import Tolerance
from fe_resum.numerics.rounding import FEW_OPERATIONS
from fe_resum.summation.borel.field import MOST_POINTS, BorelSum
from fe_resum.summation.borel.scalar import BorelIntegral

_WIDEST = 1.2  # radians; nearer a right angle, the kernel oscillates much and decays little


@dataclass(frozen=True, kw_only=True)
class Borel:
    """Sums each entry as the Laplace integral of a Pade approximant of its Borel transform.

    Attributes:
        degrees: Of the approximant's numerator and denominator; they add up to less than the order.
            By default all terms are used, with the denominator level or one degree ahead.
        points: Gauss-Laguerre points, at most 200. By default a stepper takes half the order, and
            `resum` integrates to rounding error.
        direction: Angle in radians from the time axis to the path of integration, at most 1.2
            either way. A stepper keeps the real part, and adds the points that the angle needs.
        noise: Relative error of the terms. The denominator has the lowest degree that explains
            them this well, which removes the pole-zero pairs that noise would cause.
    """

    degrees: tuple[int, int] | None = None
    points: int | None = None
    direction: float = 0.0
    noise: float = FEW_OPERATIONS

    def __post_init__(self) -> None:
        if self.degrees is not None:
            pair = tuple(self.degrees) if np.iterable(self.degrees) else ()
            if len(pair) != 2 or not all(isinstance(d, Integral) and d >= 0 for d in pair):
                raise OptionError(f"degrees must be two integers >= 0, not {self.degrees!r}.")
            object.__setattr__(self, "degrees", tuple(map(int, pair)))
        if not (
            self.points is None
            or (isinstance(self.points, Integral) and 0 < self.points <= MOST_POINTS)
        ):
            raise OptionError(
                f"points must be an integer from 1 to {MOST_POINTS}, not {self.points!r}."
            )
        check_direction(self.direction)
        if not (isinstance(self.noise, Real) and 0 <= self.noise < 1):
            raise OptionError(f"noise must be at least 0 and below 1, not {self.noise!r}.")

    def __call__(self, terms: np.ndarray, tolerance: Tolerance) -> BorelSum:
        degrees = self._degrees_at(len(terms) - 1)
        return BorelSum(terms, tolerance, degrees, self.points, self.direction, self.noise)

    def _scalar_sum(self, series: np.ndarray) -> BorelIntegral:
        degrees = self._degrees_at(len(series) - 1)
        return BorelIntegral(series, degrees, self.points, self.direction, self.noise)

    def _degrees_at(self, order: int) -> tuple[int, int]:
        """The Pade degrees for a series of this order."""
        if self.degrees is None:
            return (order - 1) // 2, order // 2
        if sum(self.degrees) >= order:
            raise OptionError(
                f"Pade degrees {self.degrees} need a series of order {sum(self.degrees) + 1}, and "
                f"this one has order {order}. Lower the degrees or raise the order."
            )
        return self.degrees


def check_direction(direction: object) -> None:
    """Refuses a path so far from the time axis that the Laplace kernel hardly decays along it."""
    if not (isinstance(direction, Real) and math.fabs(direction) <= _WIDEST):
        raise OptionError(
            f"direction must be from -{_WIDEST} to {_WIDEST} radians, not {direction!r}."
        )
