"""What double precision can tell apart. Each level is relative to the size of what was computed."""

import math
import sys

EPSILON = sys.float_info.epsilon
# What a few operations leave.
FEW_OPERATIONS = 1e-15
# What a sum of a few dozen terms leaves. No tolerance can be smaller.
LONG_SUM = 1e-14
# What a solve with a well-conditioned matrix leaves, or many steps that each round.
SOLVE = 1e-13
# Fractions of a step that agree to so many digits are the same but for rounding.
FRACTION_DIGITS = 11

# A difference of times, or a sum of steps, is known to this many spacings of the time.
_TIME_SPACINGS = 4
# At time 0, where spacings mean nothing. Its square and its inverse are still numbers.
_SHORTEST_STEP = 1e-100


def time_resolution(time: float) -> float:
    """The distance within which two times are the same but for rounding."""
    return _TIME_SPACINGS * math.ulp(time)


def collapsed_step(time: float) -> float:
    """A step too short to count at this time."""
    return max(time_resolution(time), _SHORTEST_STEP)
