"""The series for a user who has asked for it, and who is told if stiffness makes it slow."""

import numpy as np

from fe_resum.control.method import Goal, Segment
from fe_resum.errors import StiffnessWarning
from fe_resum.methods.series import SeriesMethod
from fe_resum.parallel import warn_together

# So many more stiff steps than others make the verdict certain. The tail of a narrow pulse looks
# stiff too, but is passed in fewer.
_PATIENCE = 130
# A step that accuracy limits outweighs this many stiff ones.
_DOUBT = 3
# Fewer steps than this are done before the user could act on a warning.
_SLOW_RUN = 3000


class PinnedSeries:
    """See `Method`. It warns once, and the warning ends with `remedy`."""

    def __init__(self, series: SeriesMethod, remedy: str) -> None:
        self.restart, self.settle = series.restart, series.settle
        self._series, self._remedy = series, remedy
        self._stiff_steps, self._warned = 0, False

    def step(self, time: float, state: np.ndarray, goal: Goal) -> Segment:
        segment = self._series.step(time, state, goal)
        step = segment.t_end - time
        is_slow = _SLOW_RUN * step < goal.end - segment.t_end < np.inf
        if self._warned or not (is_slow or self._stiff_steps):
            return segment
        if (stiff := self._series.is_held_by_stability()) is not None:
            self._stiff_steps = max(self._stiff_steps + (1 if stiff else -_DOUBT), 0)
        if stiff and is_slow and self._stiff_steps >= _PATIENCE:
            self._warned = True
            message = (
                f"The problem is stiff: at t = {time:.3g} stability holds the step of the series "
                f"near {step:.2g}, and the run ends at t = {goal.end:g}. {self._remedy}"
            )
            warn_together(segment.tolerance.norm.comm, message, StiffnessWarning)
        return segment
