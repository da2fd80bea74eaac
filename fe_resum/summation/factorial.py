"""Inverse and generalised factorial series (Tayeh 2022, section 1.3; Deeb et al. 2013)."""

import functools
import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from fe_resum.errors import OptionError
from fe_resum.numerics.norm import Tolerance
from fe_resum.summation.borel.summation import check_direction
from fe_resum.summation.drift import drift_factor
from fe_resum.summation.weighted import WeightedSum

# Tried spacings and step lengths, in units set by the growth of the last terms.
_SPACINGS = np.append(0, np.geomspace(0.004, 2, 19))
_LENGTHS = np.geomspace(0.01, 30, 64)
_TYPICAL_LENGTH = 0.1  # a field that starts from zero is sized by its change over this length
_GROWTH_SPAN = 4  # terms over which growth is measured; even, as every other term may vanish


@dataclass(frozen=True, kw_only=True)
class Factorial:
    """The options of summation by a factorial series. Pass the object as `summation`.

    The series is expanded in the functions `t**(n + 1) / ((1 + c t) (1 + 2 c t) ... (1 + n c t))`,
    where `c = spacing * exp(-i direction)`. The sum is linear in the coefficients, and has no poles
    at positive times.

    Attributes:
        spacing: A number, 0 or more. For `resum` its unit is 1 / t, and 1 gives the inverse
            factorial series. For a stepper its unit is 1 / (the previous step). The default is the
            spacing with which the sum stays accurate for the longest time.
        direction: The angle from the time axis to the path in the Borel plane, from -1.2 to 1.2
            radians. With an angle, `resum` gives a complex sum, and a stepper keeps its real part.

    Raises:
        OptionError: An option is outside its limits.
    """

    spacing: float | None = None
    direction: float = 0.0

    def __post_init__(self) -> None:
        if not (
            self.spacing is None
            or (isinstance(self.spacing, Real) and 0 <= self.spacing < math.inf)
        ):
            raise OptionError(f"spacing must be a finite number >= 0, not {self.spacing!r}.")
        check_direction(self.direction)

    def __call__(self, terms: np.ndarray, tolerance: Tolerance) -> "FactorialSum":
        """Sums the terms of one step. Steppers call this; to sum a series, use `resum`."""
        return FactorialSum(terms, tolerance, self.spacing, self.direction)


class FactorialSum(WeightedSum):
    """The weights are sums of positive numbers, so large Stirling numbers lose no digits."""

    def __init__(
        self, terms: np.ndarray, tolerance: Tolerance, spacing: float | None, direction: float
    ) -> None:
        super().__init__(terms, tolerance)
        order = len(terms) - 1
        # The last two functions estimate the error, as one coefficient may vanish by chance.
        self._late = np.arange(max(order - 2, 1), order)
        turn = np.exp(-1j * direction) if direction else 1.0
        rate = turn * (self._best_spacing(turn) if spacing is None else spacing)
        self._shifts = rate * np.arange(order)
        stirling, degrees = _stirling_numbers(order)
        with np.errstate(over="ignore", invalid="ignore"):
            self._expansion = stirling * rate**degrees

    def weights(self, s: np.ndarray, derivative: int = 0) -> np.ndarray:
        weights = self._kept(self._functions(s, derivative) @ self._expansion)
        weights[:, 0] = not derivative
        return weights

    def error_weights(self, s: np.ndarray) -> np.ndarray:
        # The functions fall ever more slowly with n, so the tail outweighs its first term.
        tails = np.abs(self._functions(s)[:, self._late].T * (1 + self._shifts[-1] * s))
        tails *= self._drift(s)
        return tails[:, :, np.newaxis] * self._expansion[self._late, np.newaxis]

    def _drift(self, s: np.ndarray) -> np.ndarray:
        return drift_factor(s, self._term_sizes[:, :2].T, self.tolerance.rtol, len(self.terms) - 1)

    def _kept(self, weights: np.ndarray) -> np.ndarray:
        return weights if np.iscomplexobj(self.terms) else weights.real

    def _functions(self, s: np.ndarray, derivative: int = 0) -> np.ndarray:
        s = s[:, np.newaxis]
        damping = 1 / (1 + s * self._shifts)
        ratios = s * damping
        ratios[:, 0] = 1
        products = ratios.cumprod(axis=1)
        if derivative == 0:
            return s * products
        sums = damping.cumsum(axis=1)
        if derivative == 1:
            return products * sums
        over_s = np.roll(products, 1, axis=1) * damping
        return over_s * (sums - 1) * sums - products * (self._shifts * damping**2).cumsum(axis=1)

    def _best_spacing(self, turn: complex) -> float:
        """The spacing whose error estimate passes farthest, with no vector work."""
        sizes = self._term_sizes
        total, order = sizes.sum(axis=0), len(self.terms) - 1
        back = min(order - 1, _GROWTH_SPAN) // 2 * 2
        late, early = total[-2:].max(), total[-2 - back :][:2].max()
        if not (back and 0 < late < math.inf and 0 < early < math.inf):
            return 0.0
        unit = (early / late) ** (1 / back)
        coefficients, tails = _trials(order, turn)
        with np.errstate(all="ignore"):
            columns = self.factors * unit ** np.arange(order + 1)
            coordinates = coefficients @ columns[:, np.newaxis].swapaxes(2, 3)
            norms = np.sqrt(np.vecdot(coordinates, coordinates).real)
            allowed = self.tolerance.allowed(
                np.maximum(sizes[:, 0], _TYPICAL_LENGTH * unit * sizes[:, 1])
            )
            worst = (norms / allowed[:, np.newaxis, np.newaxis]).max(axis=0)
            excess = (worst[:, :, np.newaxis] * tails).max(axis=1) * self._drift(unit * _LENGTHS)
            excess[np.isnan(excess)] = np.inf
        # Compare the spacings at the first length that none of them passes.
        column = min(np.count_nonzero(excess.min(axis=0) < 1), len(_LENGTHS) - 1)
        return float(_SPACINGS[excess[:, column].argmin()] / unit)


@functools.cache
def _stirling_numbers(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The share of term k in the coefficient of function n at spacing 1, and its power of c."""
    numbers = np.zeros((order, order + 1))
    numbers[0, 1] = 1
    for n in range(1, order):
        numbers[n, 1:] = numbers[n - 1, :-1] + (n - 1) * numbers[n - 1, 1:]
    function, term = np.indices(numbers.shape)
    return numbers, np.where(numbers > 0, function + 1 - term, 0)


@functools.cache
def _trials(order: int, turn: complex) -> tuple[np.ndarray, np.ndarray]:
    """For each tried spacing, the last two coefficients' weights and their tails at each length."""
    stirling, degrees = _stirling_numbers(order)
    rates = (turn * _SPACINGS)[:, np.newaxis, np.newaxis]
    damping = np.abs(1 + rates * np.arange(order)[:, np.newaxis] * _LENGTHS)
    tails = (_LENGTHS / damping).cumprod(axis=1)[:, -2:] * damping[:, -1:]
    return stirling[-2:] * rates ** degrees[-2:], tails
