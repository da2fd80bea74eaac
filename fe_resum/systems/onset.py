"""The rounding error of data that have yet to switch on, for a state that starts from zero.

In its tail `1 + tanh(s)` rises in jumps of one rounding, and so does a difference of two such
turns. A state that holds nothing else cannot follow them to a relative tolerance.
"""

import math
from collections.abc import Callable

import numpy as np

from fe_resum.control.system import System
from fe_resum.errors import Error
from fe_resum.numerics.norm import Norm
from fe_resum.numerics.rounding import FEW_OPERATIONS

# The arguments' slopes are measured over this fraction of the span.
_SLOPE_FRACTION = 1e-4
# The least share of the tolerance that any method gives to one step.
_LEAST_SHARE = 1e-4
# A turn whose argument is nearer to zero than this has begun, at any tolerance.
_BEGUN = 2.0

type Rate = Callable[[float, np.ndarray], np.ndarray]


class Onset:
    """For each turn ahead, the size that it will give each field, and when its tail ends.

    Making it is collective. `rate` is that of the system, but leaves no trace in it.
    """

    def __init__(
        self,
        system: System,
        rate: Rate,
        norm: Norm,
        time: float,
        state: np.ndarray,
        span: float,
        rtol: float,
    ) -> None:
        self._turns: list[tuple[float, np.ndarray]] = []
        clear = max(math.log(_LEAST_SHARE * rtol / FEW_OPERATIONS), 0.0)
        reaches = {"turn": max(clear / 2, _BEGUN), "bell": max(math.sqrt(clear), _BEGUN)}
        if not any(feature.shape in reaches for feature in system.features):
            return
        step = _SLOPE_FRACTION * span
        with np.errstate(all="ignore"):
            now, later = (system.feature_values(t, lambda *_: state) for t in (time, time + step))
            for feature, first, second in zip(system.features, now, later, strict=True):
                if feature.shape not in reaches:
                    continue
                slopes = np.sign(first) * (first - second) / step
                waits = (np.abs(first) - reaches[feature.shape]) / slopes
                coming = np.flatnonzero((slopes > 0) & np.isfinite(waits))
                local = np.full(2, np.inf)
                if len(coming):
                    entry = coming[waits[coming].argmin()]
                    local[:] = waits[entry], 1 / slopes[entry]
                everyone = norm.gathered(local)
                wait, width = everyone[everyone[:, 0].argmin()].tolist()
                if 0 < wait < math.inf:
                    middle = time + wait + reaches[feature.shape] * width
                    sizes = _sizes_to_come(rate, norm, middle, state, width)
                    self._turns.append((time + wait, sizes))
        if self._turns:  # what comes with a rate must be the present one's again
            rate(time, state.copy())

    def sizes_to_come(self, time: float) -> np.ndarray | float:
        """Those that are due to the turns whose tails last beyond this time."""
        pending = [sizes for until, sizes in self._turns if time < until]
        return np.max(pending, axis=0) if pending else 0.0


def _sizes_to_come(
    rate: Rate, norm: Norm, time: float, state: np.ndarray, width: float
) -> np.ndarray:
    """What the data at a time would do to each field, if they acted for `width`."""
    moved = state.copy()
    try:
        change = width * rate(time, moved)
    except Error:  # the run reports it, if it gets there
        return np.zeros(len(norm.fields))
    sizes = norm(np.array([moved, change])).max(axis=0)
    return np.where(np.isfinite(sizes) & (norm(state) == 0), sizes, 0.0)
