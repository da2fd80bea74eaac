"""Warns when the split has left the exact projection by a large part of the flow's speed.

`rtol` does not bound that error. It is large when the pressure changes faster than the feedback, as
in slow flows of a nearly inviscid fluid. At the worst node, the true error is up to three times the
estimate.
"""

import numpy as np

from fe_resum.control.method import Segment
from fe_resum.models.flow.chorin.projection import MEMORY_GAIN, ChorinProjection
from fe_resum.numerics.norm import Norm
from fe_resum.parallel import warn_together

# Of the greatest speed. One pass finds about half of the error; resolved flows show up to 0.025.
_LARGE = 0.04
# A flow that starts from rest is slow beside its error until the feedback's memory has acted,
# which takes this many times 1 / feedback. Until then only a gross error counts.
_SETTLING, _GROSS = 3 / MEMORY_GAIN, 0.3
# A fluid at rest holds only rounding errors, which may add up to this many absolute tolerances.
_NOISE_MARGIN = 100


class SplittingErrorMonitor:
    """Measures the error at the end of each step of the series, for one further pass.

    Args:
        projection: The split.
        norm: Of the velocity alone.
    """

    def __init__(self, projection: ChorinProjection, norm: Norm) -> None:
        self._projection, self._norm = projection, norm
        self._has_warned = False
        self.forget()

    def forget(self) -> None:
        """Starts afresh, for a new velocity."""
        self._peaks, self._settled = np.zeros(3), 0.0

    def observe(self, segment: Segment, *, is_last: bool) -> None:
        """Judges the run up to the end of a step, which may be the call's last. Collective."""
        if self._has_warned:
            return
        split, velocity = self._projection, segment.end_state[: len(self._norm.scales)]
        self._settled += split.feedback * (segment.t_end - segment.t_start)
        errors = split.splitting_error(velocity) if segment.vectors is None else np.zeros(0)
        local = [np.abs(v).max(initial=0.0) for v in (errors, velocity, segment.tolerance.atol)]
        # The greatest values count, since the flow that an error has stirred up outlasts it.
        self._peaks = np.maximum(self._peaks, self._norm.gathered(local).max(axis=0))
        error, speed, noise = self._peaks
        allowed = _LARGE if is_last or self._settled > _SETTLING else _GROSS
        if error > allowed * speed + _NOISE_MARGIN * noise:
            self._has_warned = True
            message = (
                f'By t = {segment.t_end:.6g}, projection="chorin" has left an error of at least '
                f"{error / speed:.0%} of the greatest speed, because the pressure changes faster "
                "than the split can follow on this mesh. Leave out projection and feedback to get "
                "the exact projection."
            )
            warn_together(self._norm.comm, message)
