"""What double precision can tell apart."""

import math


def collapsed_step(time: float) -> float:
    """A step too short to count at this time."""
    return max(4 * math.ulp(time), 1e-100)
