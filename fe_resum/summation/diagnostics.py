"""What the terms of a series say about the function: growth and the nearest singularity.

The place and the exponent come from a first-order linear differential equation that is fitted to
the last terms. When a stepper's steps collapse, the same fit gives `StepFailure.blow_up_time`.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval
from scipy.special import gammaln

from fe_resum.numerics.norm import Norm
from fe_resum.numerics.rounding import LONG_SUM
from fe_resum.summation.coefficients import (
    TINY,
    Coefficients,
    checked_terms,
    largest_entries,
    levelling,
    regular_tail,
    rescaled,
    terminates,
)

_PLACE_SPREAD = 0.01  # fits to different terms must agree this well, relatively
_EXPONENT_SPREAD = 0.1
_EXACT_SPREAD = 1e-11  # fits that agree to rounding leave a deeper recurrence nothing to gain
_BOUNDED_SLOPE = 0.95  # from an exponent of 1 the slope is bounded; less a margin for the fit
_ON_AXIS = 1e-6  # a singularity within this angle of the axis is real but for rounding
_FEWEST_TERMS = 5  # one more than the fit of their growth has parameters

_DEEPEST = 8  # bounds the work, and deeper recurrences are ever worse conditioned
_SINGULAR = 1e-12  # a recurrence deeper than the series needs has directions that are only rounding
_ROOT_RANGE = 2  # the root test is taken to be right within this factor
_ROOT_TEST_TERMS = 4  # it keeps this many even of a short series, so that a dip can be discounted
_LATE_MIDDLE = 0.75  # of the series: the middle of the later half, which the root test sees
# How far in log a root may be from where the root test puts it; the second is over the term count.
_DRIFT, _SHORT_DRIFT = 0.1, 2
# Above rounding, so that ties between opposite or conjugate roots always break the same way.
_FAVOUR_RIGHT, _FAVOUR_UPPER = 1e-7, 1e-8

_EARLY_PART = 4  # the first quarter of the terms does not yet show their growth
_ROUGH = 0.03  # with this error in the index, a power of k cannot be told from a factorial
_FEWEST_ROUGH_TERMS = 10  # rough terms need more of them to show an envelope
# An index is not zero if it clears the first by so many standard errors, and zero if it is surely
# under the last. In between, the terms do not tell.
_LEAST_INDEX, _STANDARD_ERRORS, _ZERO_INDEX = 0.2, 4, 0.3
_DIP_DISCOUNT = 4  # a term a factor e under the fit counts a fifth
_REWEIGHTINGS = 6  # the envelope is only rough, so its weights need not converge


@dataclass(frozen=True)
class Diagnosis:
    """What `diagnose` has found. An attribute is `None` if the coefficients do not determine it.

    Attributes:
        radius: The radius of convergence. It is 0 for a divergent series, and infinite for an
            entire function.
        gevrey_index: The least `s >= 0` such that the coefficients grow at most like
            `A**k * (k!)**s`.
        singularity: The singularity that is nearest to 0. Of a conjugate pair it is the upper one,
            and of two opposite ones it is the one on the right.
        exponent: Near the singularity, the function behaves like
            `(1 - t / singularity)**exponent`. The value 0 means a logarithm.
    """

    radius: float | None = None
    gevrey_index: float | None = None
    singularity: complex | None = None
    exponent: float | None = None


def diagnose(coefficients: Coefficients) -> Diagnosis:
    """Estimates the radius of convergence, the growth and the nearest singularity of a series.

    One singularity needs about 8 coefficients, and a conjugate pair about 16. The singularity is
    given only if fits to different coefficients agree. To find the singularities in the Borel
    plane, pass `coefficients[k + 1] / k!`.

    Args:
        coefficients: At least three numbers, or arrays of one shape, with the lowest power first.
            They may be real or complex.

    Returns:
        The estimates.

    Raises:
        OptionError: There are fewer than three coefficients, or one is not a finite number.

    Examples:
        The function `sqrt(1 + t / 2)` has a branch point at `t = -2`.

        >>> import fe_resum as fr
        >>> from scipy.special import binom
        >>> found = fr.diagnose([binom(0.5, k) / 2**k for k in range(16)])
        >>> print(f"{found.radius:.3f} {found.singularity.real:.3f} {found.exponent:.3f}")
        2.000 -2.000 0.500
    """
    terms = checked_terms(coefficients)
    terms = terms.reshape(len(terms), -1)
    slope, top = levelling(largest_entries(terms))
    return _diagnose(rescaled(terms, slope, top), 2.0**slope)


def blow_up_distance(terms: np.ndarray, norm: Norm) -> float | None:
    """The nearest singularity, if it is at some `s > 0` and the sum or its slope is unbounded.

    Collective, and the same on every rank.
    """
    sizes = norm.gathered(largest_entries(terms)).max(axis=0)
    if not np.isfinite(sizes).all():
        return None
    slope, top = levelling(sizes)
    factors = norm.factors(rescaled(terms, slope, top))
    found = _diagnose(factors.reshape(-1, len(terms)).T, 2.0**slope)
    if found.singularity is None or found.exponent is None or found.exponent > _BOUNDED_SLOPE:
        return None
    place = found.singularity
    return place.real if abs(place.imag) < _ON_AXIS * place.real else None


def _diagnose(terms: np.ndarray, unit: float) -> Diagnosis:
    sizes = largest_entries(terms)
    if terminates(sizes):
        return Diagnosis(math.inf, 0.0)
    series = _late_component(terms, sizes)
    start, stride = regular_tail(series)
    if (len(series) - start) < _FEWEST_TERMS * stride:
        stride = 1
    powers = np.arange(start % stride, len(series), stride)
    found = _nearest_singularity(series[powers], powers / stride)
    if found is not None:
        place = complex(found[0] ** (1 / stride) * unit)
        return Diagnosis(abs(place), 0.0, place, found[1])
    growth = _growth(sizes)
    if growth is None:
        return Diagnosis()
    index, radius = growth
    return Diagnosis(radius * unit, index)


def _late_component(terms: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The scalar series along the last terms, which the nearest singularity dominates."""
    late = np.flatnonzero(sizes)[-2:]
    directions = np.linalg.svd(terms[late], full_matrices=False)[2]
    series = terms @ directions[0].conj()
    return np.where(np.abs(series) > LONG_SUM * sizes, series, 0)


def _nearest_singularity(
    series: np.ndarray, powers: np.ndarray
) -> tuple[complex, float | None] | None:
    """From the recurrence whose fits to three ranges of terms agree best."""
    expected = _root_test(np.abs(series))
    best = None
    for depth in range(1, _DEEPEST + 1):
        if len(series) < 3 * depth + 3:
            break
        ends = [end for end in range(len(series), len(series) - 3, -1) if end > 3 * depth + 1]
        fits = np.array([_fit_recurrence(series[:end], powers, depth, expected) for end in ends])
        place, exponent = fits[0]
        spread, exponent_spread = np.abs(fits - fits[0]).max(axis=0) / [abs(place), 1]
        if spread < _PLACE_SPREAD and (best is None or spread < best[0]):
            best = spread, complex(place), exponent, exponent_spread
            if spread < _EXACT_SPREAD:
                break
    if best is None:
        return None
    spread, place, exponent, exponent_spread = best
    if max(exponent_spread, abs(exponent.imag)) < _EXPONENT_SPREAD:
        return place, float(exponent.real)
    return (place, None) if spread < _PLACE_SPREAD**2 else None


def _fit_recurrence(
    series: np.ndarray, powers: np.ndarray, depth: int, expected: float
) -> tuple[complex, complex]:
    """Place and exponent from `a(t) t u' + b(t) u = polynomial`, a and b of degree `depth`."""
    rows = np.arange(len(series) - 2 * depth - 1, len(series))[:, np.newaxis] - np.arange(depth + 1)
    values = series[rows] * expected ** -np.arange(depth + 1.0)
    matrix = np.hstack([values * powers[rows] / len(series), values])
    matrix /= np.maximum(np.abs(matrix).max(axis=1, keepdims=True), TINY)
    solution = np.linalg.lstsq(matrix[:, 1:], -matrix[:, 0], rcond=_SINGULAR)[0]
    a, b = np.append(1, solution[:depth]), solution[depth:] * len(series)
    roots = np.roots(a[::-1]).astype(complex)
    roots = roots[(np.abs(roots) > 1 / _ROOT_RANGE) & (np.abs(roots) < _ROOT_RANGE)]
    with np.errstate(all="ignore"):
        exponents = -polyval(roots, b) / (roots * polyval(roots, polyder(a)))
    # A root nearer than the terms' growth allows for its exponent only cancels a root of b.
    drift = np.log(np.abs(roots)) + (1 + exponents.real) / (_LATE_MIDDLE * len(series))
    keep = (np.abs(drift) < _DRIFT + _SHORT_DRIFT / len(series)) & (np.abs(exponents) < len(series))
    if not keep.any():
        return math.nan, math.nan
    roots, exponents = roots[keep], exponents[keep]
    bias = 1 - _FAVOUR_RIGHT * roots.real - _FAVOUR_UPPER * np.sign(roots.imag)
    nearest = (np.abs(roots) * bias).argmin()
    return roots[nearest] * expected, exponents[nearest]


def _root_test(sizes: np.ndarray) -> float:
    """A rough radius: the slope of the upper envelope of the later half of the terms."""
    present = np.flatnonzero(sizes)
    present = present[min(len(present) // 2, max(len(present) - _ROOT_TEST_TERMS, 0)) :]
    if len(present) < 2:
        return 1.0
    basis = np.column_stack([present, np.ones(len(present))])
    return math.exp(-_fit_envelope(basis, np.log(sizes[present]))[0][0])


def _growth(sizes: np.ndarray) -> tuple[float, float] | None:
    """Gevrey index and radius from the sizes of the terms alone."""
    present = np.flatnonzero(sizes[1:]) + 1
    present = present[len(present) // _EARLY_PART :]
    if len(present) < _FEWEST_TERMS:
        return None
    logs = np.log(sizes[present])
    basis = np.column_stack([gammaln(present + 1), present, np.ones(len(present)), np.log(present)])
    fit, uncertainty = _fit_envelope(basis, logs)
    if uncertainty > _ROUGH:
        fit, uncertainty = _fit_envelope(basis[:, :3], logs)
        if len(present) < _FEWEST_ROUGH_TERMS:
            return None
    if abs(fit[0]) > _LEAST_INDEX + _STANDARD_ERRORS * uncertainty:
        return (float(fit[0]), 0.0) if fit[0] > 0 else (0.0, math.inf)
    return (0.0, _root_test(sizes)) if abs(fit[0]) + uncertainty < _ZERO_INDEX else None


def _fit_envelope(basis: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, float]:
    """A fit that discounts dips, which oscillating terms have; and its first parameter's error."""
    weights = np.ones(len(logs))
    for _ in range(_REWEIGHTINGS):
        inverse = np.linalg.pinv(basis * weights[:, np.newaxis])
        fit = inverse @ (logs * weights)
        residuals = logs - basis @ fit
        variance = np.sum(residuals**2 * weights) / max(len(logs) - len(fit), 1)
        weights = 1 / (1 + _DIP_DISCOUNT * np.maximum(-residuals, 0))
    return fit, math.sqrt(variance) * float(np.linalg.norm(inverse[0]))
