"""Ends a run that will never arrive. All ranks reach the same verdict."""

import numpy as np

from fe_resum.control.method import Segment
from fe_resum.errors import StepFailure

# Steps that are judged together: enough to pass a short transient.
_STALL_WINDOW = 1000
# Steps that have grown this much within the window are on their way out of one.
_RECOVERY = 10
# More steps than anyone would wait for.
_HOPELESS_RUN = 1e9
# So many steps in a row, each cut short at a switch, are no accident.
_CHATTERING_STEPS = 50
# Fewer steps than this are taken even so, as they are soon done.
_CHATTERING_RUN = 1e4


class StallMonitor:
    """Raises `StepFailure` if the steps that error control chooses leave the end out of reach."""

    def __init__(self) -> None:
        self._window: list[float] = []

    def observe(self, segment: Segment, end: float, may_stop_early: bool) -> None:
        """Takes note of a step."""
        time, step = segment.t_start, segment.t_end - segment.t_start
        self._window.append(step)
        if len(self._window) < _STALL_WINDOW:
            return
        mean, first = float(np.mean(self._window)), max(self._window[: _STALL_WINDOW // 10])
        self._window = []
        span = min(end - time, abs(time)) if may_stop_early else end - time
        if step <= _RECOVERY * first and _HOPELESS_RUN < span / mean < np.inf:
            raise StepFailure(
                f"The step has collapsed to {mean:.2g} at t = {time:.9g}: reaching t = {end:g} "
                f"would take over {_HOPELESS_RUN:.0e} steps. If a branch switches back and forth "
                "(sign, conditional), smooth it; if the tolerance is near rounding, raise rtol "
                "and atol. Otherwise the problem is very stiff, and needs an implicit method.",
                time,
            )


class ChatterMonitor:
    """Raises `StepFailure` if the solution slides along a jump in the equation."""

    def __init__(self) -> None:
        self._count = 0

    def observe(self, time: float, step: float, end: float, *, held_by_switch: bool) -> None:
        """Takes note of a step, and of whether a switch kept the solution in its place."""
        self._count = self._count + 1 if held_by_switch else 0
        if self._count >= _CHATTERING_STEPS and end - time > _CHATTERING_RUN * step:
            raise StepFailure(
                f"A branch switches back and forth at t = {time:.9g}, every {step:.2g}: the "
                "solution slides along a jump in the equation. Smooth the jump, for example with "
                "tanh(x / width) for sign(x).",
                time,
            )
