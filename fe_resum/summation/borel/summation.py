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
    """The options of Borel-Padé-Laplace summation. Pass the object as `summation`.

    For a series with the coefficients `u[k]` up to order N, the Borel transform is
    `sum(u[k + 1] * x**k / k!)`. For each entry it is replaced by a Padé approximant, which is then
    integrated against `exp(-x / t)`. If a pole lies on the path of integration, `resum` takes the
    principal value. A stepper instead moves degrees from the denominator to the numerator until the
    path is free of poles.

    Attributes:
        degrees: The degrees of the numerator and the denominator. Their sum must be below N. The
            default is `((N - 1) // 2, N // 2)`.
        points: The number of Gauss-Laguerre points, from 1 to 200. By default a stepper takes
            about N/2, and `resum` integrates to rounding error.
        direction: The angle from the time axis to the path of integration, from -1.2 to 1.2
            radians. With an angle, `resum` gives the complex sum on that side of the poles. A
            stepper keeps the real part and adds points, which costs several times more.
        noise: The relative error of the coefficients, at least 0 and below 1. The default is 1e-15.
            The denominator gets the lowest degree that fits the coefficients this well, which
            removes spurious pairs of a pole and a zero.

    Raises:
        OptionError: An option is outside its limits.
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
        """Sums the terms of one step. Steppers call this; to sum a series, use `resum`."""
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
