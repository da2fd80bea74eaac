"""The times within a step that `solve_ivp` is shown.

It finds an event only as a change of sign between two such times, and one step can span a whole
oscillation. A method is not told whether there are events, so long steps are always divided.
"""

from numbers import Integral

import numpy as np

from fe_resum.control.method import Segment
from fe_resum.errors import OptionError

# A piece is then about as long as a step of RK45 at the same tolerance.
_PIECES = 8
# A step is straight if it leaves its chord by at most this share of its change, like a circle's
# arc of one piece, or by at most so many tolerances, like the noise of a stiff problem.
_BEND, _NOISE = 0.05, 10.0
_PROBE = 0.382  # of a step; off the middle, where an odd function meets its chord
# Of the whole span. A longer step is divided even if straight, since an event need not be linear.
_LONGEST_WHOLE = 1 / 64


class Reporter:
    """Divides steps into equal pieces.

    Args:
        refine: How many; None for as many as events may need.
        span: The length of the run.
    """

    def __init__(self, refine: int | None, span: float) -> None:
        if not (refine is None or (isinstance(refine, Integral) and refine > 0)):
            raise OptionError(f"refine must be a positive whole number or None, not {refine!r}.")
        self._refine = refine
        self._longest_whole = _LONGEST_WHOLE * span if span < np.inf else 0.0

    def times(self, step: Segment, start: np.ndarray, is_capped: bool) -> list[float]:
        """The ends of the pieces, the last first.

        Args:
            step: An accepted one.
            start: The state that it began with.
            is_capped: Whether `max_step` set its length.
        """
        count = self._refine or (1 if self._may_stay_whole(step, start, is_capped) else _PIECES)
        length = (step.t_end - step.t_start) / count
        inner = {step.t_start + k * length for k in range(1, count)}
        return [step.t_end, *sorted(t for t in inner if step.t_start < t < step.t_end)[::-1]]

    def _may_stay_whole(self, step: Segment, start: np.ndarray, is_capped: bool) -> bool:
        length, scales = step.t_end - step.t_start, step.tolerance.norm.scales
        if length > self._longest_whole and not is_capped:
            return False
        allowed = step.tolerance.allowed(step.tolerance.norm(start)).item() / len(start) ** 0.5
        with np.errstate(over="ignore", invalid="ignore"):
            change = step.end_state - start
            bend = step.state(step.t_start + _PROBE * length) - start - _PROBE * change
            bend, change = np.abs(bend) * scales, np.abs(change) * scales
            if is_capped:  # it is short already, so one entry that turns does not count
                bend, change = bend.sum(), change.sum()
            return bool((bend - _BEND * change).max() <= _NOISE * allowed)
