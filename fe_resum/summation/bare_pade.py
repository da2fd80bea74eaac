"""Pade approximants of a bare series, and the series that are rational functions outright."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from fe_resum.numerics.rounding import FEW_OPERATIONS, LONG_SUM
from fe_resum.summation.coefficients import (
    TINY,
    largest_entries,
    levelling,
    regular_tail,
    rescaled,
    terminates,
)

# A tail is geometric if its ratios, each of two rounded terms, agree this well.
_GEOMETRIC = 20 * FEW_OPERATIONS
# The term before it joins only on a closer match, as a small constant may have been added to it.
_JOINS_TAIL = 4 * FEW_OPERATIONS
# A greater misfit at full degree is not the fit's rounding: the approximant does not exist.
_SOLVABLE = 1e-10
# Below rounding, since the fit needs its weakest directions too.
_SINGULAR = 1e-16


@dataclass(frozen=True)
class Rational:
    """`size * numerator(t / unit) / denominator(t / unit)`, with a numerator for each entry."""

    numerator: np.ndarray
    denominator: np.ndarray
    unit: float = 1.0
    size: float = 1.0

    def __call__(self, t: np.ndarray, derivative: int = 0) -> np.ndarray:
        """The function or its derivative, shaped (len(t), entries)."""
        return self.derivatives(t, derivative)[-1]

    def derivatives(self, t: np.ndarray, highest: int) -> list[np.ndarray]:
        """The function and its derivatives up to the second, each shaped (len(t), entries)."""
        z = t / self.unit
        below = [polyval(z, polyder(self.denominator, n)) for n in range(highest + 1)]
        found: list[np.ndarray] = []
        for n in range(highest + 1):
            above = polyval(z, polyder(self.numerator, n))
            for j in range(1, n + 1):
                above = above - (n if j < n else 1) * below[j] * found[n - j]
            found.append(above / below[0])
        return [value.T * (self.size / np.float64(self.unit) ** n) for n, value in enumerate(found)]

    def poles(self) -> np.ndarray:
        """The roots of the denominator."""
        return np.roots(self.denominator[::-1]) * self.unit


def closed_form(series: np.ndarray) -> Rational | None:
    """The sum of a scalar series that terminates, or is geometric to rounding error."""
    if terminates(series):
        return Rational(series[:, np.newaxis], np.ones(1))
    start, stride = regular_tail(series)
    tail = series[start::stride]
    if len(tail) > 3:  # a constant may have been added
        start, tail = start + stride, tail[1:]
    with np.errstate(all="ignore"):
        ratios = tail[1:] / tail[:-1]
        if len(tail) < 3 or not np.abs(ratios / ratios[0] - 1).max() < _GEOMETRIC:
            return None
    denominator = np.zeros(stride + 1, dtype=series.dtype)
    denominator[[0, -1]] = 1, -ratios[0]
    if start >= stride and abs(series[start - stride] * ratios[0] / tail[0] - 1) < _JOINS_TAIL:
        start -= stride
    return Rational(_product(series[: start + stride, np.newaxis], denominator), denominator)


def pade(
    terms: np.ndarray, degrees: tuple[int, int] | None = None, noise: float = FEW_OPERATIONS
) -> Rational:
    """The approximant of lowest degrees, at most those given, that explains terms to their noise.

    Entries share the denominator. By default its degree is the highest that the terms determine:
    half the order for one entry, and one less than the order for many independent ones.
    """
    slope, top = levelling(largest_entries(terms))
    terms = rescaled(terms, slope, top)
    coordinates = _independent_entries(terms)
    if degrees is None:
        order, rank = len(terms) - 1, coordinates.shape[1]
        below = order * rank // (rank + 1)
        degrees = order + below // -rank, below
    coordinates = coordinates[: sum(degrees) + 1]
    above, denominator = _lowest_denominator(coordinates, *degrees, noise)
    return Rational(_product(terms[: above + 1], denominator), denominator, 2.0**slope, 2.0**top)


def _independent_entries(terms: np.ndarray) -> np.ndarray:
    """As few combinations of the entries as span them all."""
    if terms.shape[1] == 1:
        return terms
    sizes = largest_entries(terms)[:, np.newaxis]
    level = terms / np.where(sizes > 0, sizes, 1)
    level = level / np.maximum(np.abs(level).max(axis=0), TINY)
    _, strengths, directions = np.linalg.svd(level, full_matrices=False)
    rank = max(np.count_nonzero(strengths > LONG_SUM * strengths[0]), 1)
    return level @ directions[:rank].conj().T * sizes


def _lowest_denominator(
    terms: np.ndarray, above: int, below: int, noise: float
) -> tuple[int, np.ndarray]:
    """The numerator's degree and the denominator. Low degrees leave no spurious pole-zero pairs."""
    for cut in range(max(above, below), -1, -1):
        degree = max(above - cut, 0)
        denominator, misfit = _fit_denominator(terms, degree, max(below - cut, 0))
        if misfit <= noise:
            return degree, denominator
    if misfit <= _SOLVABLE or terms.shape[1] > 1:
        return above, denominator
    # The table has no such entry, as for odd degrees in an even series; its neighbour may exist.
    return _lowest_denominator(terms, above + 1, below - 1, noise)


def _fit_denominator(terms: np.ndarray, above: int, below: int) -> tuple[np.ndarray, float]:
    """Least squares over every term beyond the numerator, and the relative misfit."""
    padded = np.concatenate([terms, np.zeros((below, terms.shape[1]))])
    windows = padded[np.arange(above + 1, len(terms))[:, np.newaxis] - np.arange(below + 1)]
    windows = windows / np.abs(windows).max(axis=(1, 2), keepdims=True, initial=TINY)
    matrix = windows.swapaxes(1, 2).reshape(-1, below + 1)
    denominator = np.ones(below + 1, dtype=terms.dtype)
    if below:
        scales = np.abs(matrix[:, 1:]).max(axis=0, initial=TINY)
        denominator[1:] = 0
        for _ in range(2):  # the second pass refines the first
            step = np.linalg.lstsq(matrix[:, 1:] / scales, matrix @ denominator, rcond=_SINGULAR)[0]
            denominator[1:] -= step / scales
    misfit = np.abs(matrix @ denominator).max(initial=0)
    return denominator, float(misfit / (np.abs(matrix) @ np.abs(denominator)).max(initial=TINY))


def _product(terms: np.ndarray, polynomial: np.ndarray) -> np.ndarray:
    """The product's coefficients, as far as the terms go."""
    product = np.zeros_like(terms)
    for power, coefficient in enumerate(polynomial[: len(terms)]):
        product[power:] += coefficient * terms[: len(terms) - power]
    return product
