"""Checks a bare series, and reads its scale and the pattern of its zeros."""

from collections.abc import Iterable
from typing import SupportsComplex, SupportsFloat

import numpy as np
from numpy.typing import ArrayLike

from fe_resum.errors import OptionError

# Numbers, or arrays of one shape, lowest power first.
type Coefficients = Iterable[ArrayLike | SupportsFloat | SupportsComplex]

TINY = 1e-300  # stands in for a divisor of zero, and its inverse is still a number
_GREATEST_EXPONENT = 1000  # this power of two and its inverse are still numbers
_LATE_GAPS = 3  # early gaps between terms say nothing about how a series goes on


def checked_terms(coefficients: Coefficients) -> np.ndarray:
    """A real or complex copy of the coefficients, lowest power first along the first axis."""
    try:
        terms = np.array(coefficients if hasattr(coefficients, "__len__") else list(coefficients))
        if terms.dtype.kind not in "biufcO":
            raise TypeError(f"found values of type {terms.dtype}")
        if terms.dtype == object:
            terms = np.array([complex(value) for value in terms.flat]).reshape(terms.shape)
            terms = terms if terms.imag.any() else terms.real
    except OverflowError as error:
        raise OptionError(
            "A coefficient is too large for double precision. Choose a shorter unit of time."
        ) from error
    except (TypeError, ValueError) as error:
        raise OptionError(
            f"coefficients must be a sequence of numbers, or of arrays of one shape ({error})."
        ) from error
    count = len(terms) if terms.ndim else 1
    if count < 3:
        raise OptionError(
            f"Too few coefficients: a series needs at least 3, and this one has {count}. "
            "End a polynomial with zeros."
        )
    terms = np.ascontiguousarray(terms, dtype=complex if terms.dtype.kind == "c" else float)
    finite = np.isfinite(terms).all(axis=tuple(range(1, terms.ndim)))
    if not finite.all():
        raise OptionError(
            f"Coefficient {finite.argmin()} is not finite. Pass only those before it, or choose a "
            "shorter unit of time if it overflowed."
        )
    return terms


def levelling(sizes: np.ndarray) -> tuple[int, int]:
    """Exponents (a, b) such that `sizes[k] * 2**(a * k - b)` ends about level and peaks near 1."""
    present = np.flatnonzero(sizes)
    if len(present) == 0:
        return 0, 0
    logs = np.log2(sizes[present])
    half = (len(present) + 1) // 2
    slopes = [
        ((logs[:half] - logs[late]) / (present[late] - present[:half])).max()
        for late in range(max(half, len(present) - 2), len(present))
    ]
    slope = int(np.clip(np.rint(min(slopes, default=0)), -_GREATEST_EXPONENT, _GREATEST_EXPONENT))
    return slope, int(
        np.clip(np.rint((logs + slope * present).max()), -_GREATEST_EXPONENT, _GREATEST_EXPONENT)
    )


def rescaled(terms: np.ndarray, slope: int, top: int) -> np.ndarray:
    """`terms[k] * 2**(slope * k - top)` for terms shaped (count, entries), without rounding."""
    shifts = slope * np.arange(len(terms)) - top
    return np.ldexp(np.ascontiguousarray(terms).view(float), shifts[:, np.newaxis]).view(
        terms.dtype
    )


def largest_entries(terms: np.ndarray) -> np.ndarray:
    """The size of each term of a series shaped (count, entries)."""
    return np.abs(terms).max(axis=1, initial=0)


def terminates(series: np.ndarray) -> bool:
    """Whether a scalar series ends in more zeros than it has between any two later terms."""
    present = np.flatnonzero(series)
    if len(present) == 0:
        return True
    return bool(len(series) - 1 - present[-1] >= np.diff(present)[-_LATE_GAPS:].max(initial=1))


def regular_tail(series: np.ndarray) -> tuple[int, int]:
    """Start and stride of the evenly spaced nonzero terms that end a nonzero scalar series."""
    present = np.flatnonzero(series)
    gaps = np.diff(present)
    if len(gaps) == 0:
        return int(present[0]), 1
    breaks = np.flatnonzero(gaps != gaps[-1])
    return int(present[breaks[-1] + 1 if len(breaks) else 0]), int(gaps[-1])
