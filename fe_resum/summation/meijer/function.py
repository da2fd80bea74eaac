"""Hypergeometric functions through mpmath, which is loaded only when one is needed."""

import math
import sys
import threading

import mpmath

from fe_resum.summation.meijer.branch_point import near_branch_point

_precision_lock = threading.Lock()  # all threads share mpmath's precision, which it varies
_LIMITS = {"maxterms": 1500, "maxprec": 1000}  # mpmath's own take many seconds to give up
# This near 1, mpmath accelerates the series of 3F2 and higher, and heeds no limit.
_NEAR_ONE = 0.25


def hypergeometric_term(
    upper: list, lower: list, rate: complex, start: int, stride: int, t: float, derivative: int
) -> complex:
    """A derivative of `t**start * F(upper; lower; rate * t**stride)`; NaN if mpmath fails."""
    shares = [
        [1],
        [start, stride],
        [start * (start - 1), stride * (2 * start + stride - 1), stride**2],
    ][derivative]
    try:
        with _precision_lock, mpmath.workdps(sys.float_info.dig):
            z = mpmath.mpmathify(rate) * mpmath.mpf(t) ** stride
            total, factor = 0, mpmath.mpf(t) ** (start - derivative)
            for n, share in enumerate(shares):
                a, b = [value + n for value in upper], [value + n for value in lower]
                if share and factor:
                    total += share * factor * _hypergeometric(a, b, z)
                factor *= z * mpmath.fprod(a) / mpmath.fprod(b)
            return complex(total)
    except (ArithmeticError, ValueError, mpmath.libmp.NoConvergence):
        return math.nan


def _hypergeometric(upper: list, lower: list, z: mpmath.mpf) -> mpmath.mpc:
    """The hypergeometric function; a Meijer G function where its series diverges."""
    is_polynomial = any(map(mpmath.mp.isnpint, upper))
    if len(upper) == len(lower) + 1 > 2 and abs(z - 1) < _NEAR_ONE and not is_polynomial:
        return mpmath.mpc(near_branch_point(upper, lower, complex(z)))
    if len(upper) <= len(lower) + 1 or is_polynomial:
        return mpmath.hyper(upper, lower, z, **_LIMITS)
    value = mpmath.meijerg([[1], lower], [upper, []], -1 / z, series=1, **_LIMITS)
    return mpmath.gammaprod(lower, upper) * value
