"""Tells the rounding error in data from variation that a shorter step would resolve.

Between switches the data are continuous. So a jump that survives any magnification is rounding
error, as in the tail of `1 + tanh(t)`, or else a singularity, which is rare and large.
"""

from collections.abc import Callable

import numpy as np

from fe_resum.numerics.norm import Norm
from fe_resum.numerics.rounding import time_resolution

# Differences of this order hide smooth variation, and span a quarter of the samples.
_ORDER = 4
_FRACTIONS = np.linspace(0, 1, 4 * _ORDER + 1)
# The samples keep this part of the step away from its ends, where the data may be singular.
_MARGIN = 1e-4
# A jump of 1 makes differences of up to this.
_JUMP_GAIN = 3
# A jump is narrower than this part of the step.
_NARROW = 1e-12
# Data that jump more than twice within this part of the step are nothing but rounding error.
_CROWDED = 1e-4
# A difference counts as a jump from this part of the greatest one.
_COMPARABLE = 0.05
# A lone jump is rounding error up to this part of the data's size, here or at any other time.
_OF_PRESENT_SIZE, _OF_ANY_SIZE = 1e-6, 1e-12
# Those other times, in steps before and after the start. They are close enough to show the pulse
# whose tail has made the jump.
_ELSEWHERE = np.outer([-1, 1], 1.5 ** np.arange(66)).ravel()
# Roughness has gone once it is this much less than what was to be explained.
_GONE = 1e-2


def rounding_jump(
    sample: Callable[[np.ndarray], np.ndarray], start: float, length: float, gap: float, norm: Norm
) -> float:
    """The size of the jumps that rounding makes in some data, or 0 if none is found. Collective.

    Args:
        sample: Takes times to rows of this rank's values.
        start: Of the step.
        length: Of the step.
        gap: Much smaller jumps are of no interest.
        norm: Adds up the ranks.
    """

    def sizes(rows: np.ndarray) -> np.ndarray:
        return np.sqrt(norm.gathered(np.vecdot(rows, rows)).sum(axis=0))

    begin, width = start + _MARGIN * length, (1 - 2 * _MARGIN) * length
    narrow = max(_NARROW * length, len(_FRACTIONS) * time_resolution(abs(start) + length))
    present, crowded = 0.0, False
    while True:
        times = begin + width * _FRACTIONS
        values = sample(times)
        present = present or float(sizes(values).max())
        jumps = sizes(np.diff(values, _ORDER, axis=0)) / _JUMP_GAIN
        jump, place = float(jumps.max()), int(jumps.argmax())
        # Beside a pole the data outgrow all that the first samples showed.
        if not _GONE * gap <= jump <= 2**_ORDER * present:
            return 0.0
        if width <= _CROWDED * length:
            crowded |= bool((jumps > _COMPARABLE * jump).sum() > 2 * _ORDER)
        if width <= narrow:
            break
        begin, width = times[place], times[place + _ORDER] - times[place]
    if crowded or jump <= _OF_PRESENT_SIZE * present:
        return jump
    elsewhere = sizes(sample(start + length * _ELSEWHERE))
    return jump if (jump <= _OF_ANY_SIZE * elsewhere[np.isfinite(elsewhere)]).any() else 0.0
