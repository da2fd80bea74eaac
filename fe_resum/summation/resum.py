"""Sums a bare power series."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fe_resum.errors import OptionError
from fe_resum.numerics.norm import Norm, Tolerance
from fe_resum.summation.bare_pade import Rational, closed_form, pade
from fe_resum.summation.borel.summation import Borel
from fe_resum.summation.choice import SUMMATIONS, choose_summation
from fe_resum.summation.coefficients import (
    Coefficients,
    checked_terms,
    largest_entries,
    levelling,
    rescaled,
)
from fe_resum.summation.factorial import Factorial
from fe_resum.summation.meijer.summation import Meijer
from fe_resum.summation.pade import PadeSum
from fe_resum.summation.protocol import Summation
from fe_resum.summation.taylor import TaylorSum

# Gives the sum or a derivative at times t >= 0, shaped (len(t), entries).
_Evaluator = Callable[[np.ndarray, int], np.ndarray]

_MOST_TERMS = 121  # beyond, factorials and Stirling numbers leave double precision
_STEERING_RTOL = 1e-6  # only steers the factorial series' choice of spacing


def resum(coefficients: Coefficients, summation: str | Summation = "borel") -> "Resummed":
    """Turns the power series `sum(coefficients[k] * t**k)` into a function, even if it diverges.

    | summation | the function is |
    |---|---|
    | `"borel"` | the Laplace integral of a Padé approximant of the Borel transform; see `Borel` |
    | `"pade"` | a rational function, with one denominator for all entries |
    | `"factorial"` | a factorial series; see `Factorial` |
    | `"meijer"` | a Meijer G-function; see `Meijer` |
    | `"taylor"` | the truncated series itself |

    For a scalar series of order N, `"pade"` has the degrees N/2 and N/2, or lower ones if they fit
    the coefficients. A series that is geometric, or that ends in more zeros than it has between its
    last terms, is summed exactly. So end a polynomial with a zero or two. This does not apply to
    `"taylor"`, or to an object with an option set.

    There is no error estimate. To judge a value, compare it with the one from two coefficients
    fewer, or from another summation.

    Args:
        coefficients: At least three numbers, or arrays of one shape, with the lowest power first.
            They may be real or complex, need no scaling, and are rounded to double precision.
            Only `"taylor"` uses more than the first 121.
        summation: A name from the table, or a `Borel`, `Factorial` or `Meijer` object.

    Returns:
        The sum, which you call as `total(t, derivative=0)`.

    Raises:
        OptionError: There are too few coefficients, one is not a finite number, or the summation
            is unknown.

    Examples:
        Euler's series converges only at `t = 0`. Its sum is `exp(1 / t) * E1(1 / t)`.

        >>> import fe_resum as fr
        >>> from math import factorial
        >>> total = fr.resum([0] + [(-1) ** k * factorial(k) for k in range(10)])
        >>> print(f"{total(1.0):.6f}")
        0.596347
    """
    return Resummed(checked_terms(coefficients), choose_summation(summation))


class Resummed:
    """The sum of a power series, as `resum` returns it. Call it to get its values."""

    def __init__(self, terms: np.ndarray, summation: Summation) -> None:
        self._shape = terms.shape[1:]
        self._terms = terms.reshape(len(terms), -1)
        self._summation = summation
        turned = getattr(summation, "direction", 0)
        self._dtype = np.dtype(complex) if turned else terms.dtype
        self._forward = _evaluators(self._terms, summation)

    def __call__(self, t: ArrayLike, derivative: int = 0) -> np.ndarray | np.inexact:
        """Evaluates the sum, or a derivative of it.

        Args:
            t: A real number or an array of them. For a negative `t`, the series is summed as a
                series in `-t`.
            derivative: 0, 1 or 2. The sum itself is differentiated, not the series.

        Returns:
            The values, with the shape of `t` followed by the shape of a coefficient. They are
                complex if the coefficients are, or if the summation has a `direction`.

        Raises:
            OptionError: `t` is not real and finite, or `derivative` is not 0, 1 or 2.
        """
        if derivative not in (0, 1, 2):
            raise OptionError(f"derivative must be 0, 1 or 2, not {derivative!r}.")
        derivative, times = int(derivative), _checked_times(t)
        flat = times.ravel()
        values = np.empty((len(flat), self._terms.shape[1]), dtype=self._dtype)
        for sign, chosen in (1, flat >= 0), (-1, flat < 0):
            if chosen.any():
                for entries, evaluate in self._forward if sign > 0 else self._backward:
                    found = evaluate(sign * flat[chosen], derivative)
                    values[np.ix_(chosen, entries)] = sign**derivative * found
        return values.reshape(times.shape + self._shape)[()]

    @cached_property
    def _backward(self) -> list[tuple[list[int], _Evaluator]]:
        signs = (-1) ** np.arange(len(self._terms))
        return _evaluators(self._terms * signs[:, np.newaxis], self._summation)


def _checked_times(t: ArrayLike) -> np.ndarray:
    try:
        if not np.iscomplexobj(t) and np.isfinite(times := np.asarray(t, dtype=float)).all():
            return times
    except (TypeError, ValueError):
        pass
    raise OptionError(
        f"t must be real and finite, not {t!r}. For a complex z, sum the coefficients times "
        "z**k at t = 1."
    )


def _evaluators(terms: np.ndarray, summation: Summation) -> list[tuple[list[int], _Evaluator]]:
    """Evaluators that cover the entries between them, each with the entries it gives."""
    rest = list(range(terms.shape[1]))
    if summation is TaylorSum:
        return [(rest, Rational(terms, np.ones(1)))]
    found: list[tuple[list[int], _Evaluator]] = []
    if summation in SUMMATIONS.values():
        exact = [closed_form(series) for series in terms.T]
        found = [([entry], one) for entry, one in enumerate(exact) if one is not None]
        rest = [entry for entry, one in enumerate(exact) if one is None]
    terms = terms[:_MOST_TERMS]
    if isinstance(summation, Borel):
        found += [([entry], summation._scalar_sum(terms[:, entry])) for entry in rest]
    elif rest and summation is PadeSum:
        found.append((rest, pade(terms[:, rest])))
    elif rest:
        found.append((rest, _as_in_a_step(terms[:, rest], summation)))
    return found


def _as_in_a_step(terms: np.ndarray, summation: Summation) -> _Evaluator:
    """Scales the series as a stepper would, and hands it to the summation."""
    slope, top = levelling(largest_entries(terms))
    terms, unit = rescaled(terms, slope, top), np.float64(2.0**slope)
    if isinstance(summation, Factorial):
        terms = terms.astype(complex) if summation.direction else terms
        if summation.spacing is not None:
            summation = replace(summation, spacing=summation.spacing * unit)
    elif isinstance(summation, Meijer):
        summation = summation._bare_sum
    total = summation(terms, Tolerance(Norm(np.ones(terms.shape[1])), _STEERING_RTOL, 0.0))

    def evaluate(t: np.ndarray, derivative: int) -> np.ndarray:
        values = np.array([total(time / unit, derivative) for time in t])
        return values * (2.0**top / unit**derivative)

    return evaluate
