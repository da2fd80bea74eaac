"""Watches a run, and says so when it is slow or has stalled."""

import math
import warnings

import numpy as np

from fe_resum.control.expansion import Point
from fe_resum.errors import StepFailure, StiffnessWarning
from fe_resum.numerics.norm import Norm, Tolerance

_PATIENCE = 50
_SLOW_RUN = 3000
_STALL_WINDOW = 1000
_HOPELESS_RUN = 1e9
_CHATTERING_RUN = 1e4


class ProgressMonitor:
    """Judges the steps that error control has chosen. All ranks reach the same verdict.

    Attributes:
        cut_by_switch: Set before `observe` if a change of branch took most of the step away.
        may_stop_early: Whether an event may end the run, so that a far end is no sign of trouble.
    """

    def __init__(self, stiffness_remedy: str) -> None:
        self._remedy = stiffness_remedy
        self.cut_by_switch = self.may_stop_early = False
        self._stiff_steps = self._chattering_steps = 0
        self._warned = not stiffness_remedy
        self._window: list[float] = []

    def observe(
        self,
        before: Point,
        after: Point,
        tolerance: Tolerance,
        end: float,
        terms: np.ndarray | None = None,
    ) -> None:
        """Warns once of stiffness; raises `StepFailure` if the end is out of reach."""
        step = after.time - before.time
        self._check_stall(step, before.time, end)
        remaining = (end - after.time) / step
        cut, self.cut_by_switch = self.cut_by_switch, False
        in_place = cut and (step * after.speeds <= 10 * tolerance.allowed(after.sizes)).all()
        self._chattering_steps = self._chattering_steps + 1 if in_place else 0
        if self._chattering_steps >= _PATIENCE and remaining > _CHATTERING_RUN:
            raise StepFailure(
                f"A branch switches back and forth at t = {before.time:.9g}, every {step:.2g}: the "
                "solution slides along a jump in the equation. Smooth the jump, for example with "
                "tanh(x / width) for sign(x).",
                before.time,
            )
        if self._warned or cut or end == np.inf:
            return
        if remaining <= _SLOW_RUN and not self._stiff_steps:
            return
        # A step limited by accuracy changes the rate a good deal; one held by stability does not.
        steady_rate = np.abs(after.speeds - before.speeds) <= 0.05 * before.speeds
        only_noise = step * after.speeds <= 1e3 * tolerance.allowed(after.sizes)
        small_change = step * after.speeds <= 0.05 * after.sizes
        stiff = ((steady_rate & small_change) | only_noise).all()
        if stiff and terms is not None:
            stiff = _fastest_is_negligible(terms, tolerance, after)
        self._stiff_steps = self._stiff_steps + 1 if stiff else max(self._stiff_steps - 3, 0)
        if self._stiff_steps >= _PATIENCE and remaining > _SLOW_RUN:
            self._warned = True
            message = (
                f"The problem is stiff: stability holds the step near {step:.2g}, so about "
                f"{float(f'{remaining:.2g}'):,.0f} steps remain to t = {end:g}. {self._remedy}"
            )
            warn_on_first_rank(message, StiffnessWarning, tolerance.norm)

    def _check_stall(self, step: float, time: float, end: float) -> None:
        self._window.append(step)
        if len(self._window) < _STALL_WINDOW:
            return
        mean, growing = float(np.mean(self._window)), step > 10 * max(self._window[:100])
        self._window = []
        span = min(end - time, abs(time)) if self.may_stop_early else end - time
        if not growing and _HOPELESS_RUN < span / mean < np.inf:
            raise StepFailure(
                f"The step has collapsed to {mean:.2g} at t = {time:.9g}: reaching t = {end:g} "
                f"would take over {_HOPELESS_RUN:.0e} steps. If a branch switches back and forth "
                "(sign, conditional), smooth it; if the tolerance is near rounding, raise rtol "
                f"and atol. Otherwise the problem is very stiff. {self._remedy}",
                time,
            )


def _fastest_is_negligible(terms: np.ndarray, tolerance: Tolerance, point: Point) -> bool:
    """Whether the last terms are those of an exponential about as small as the tolerance."""
    order = len(terms) - 1
    powers = [k for k in range(order - 6, order + 1, 2) if k >= 0]
    sizes = (tolerance.norm(terms[powers]) / tolerance.allowed(point.sizes)).max(axis=1)
    if not sizes.all():
        return False
    derivatives = np.log(sizes) + [math.lgamma(k + 1) for k in powers]
    log_rates = np.diff(derivatives) / 2
    # An exponential gives the same rate each time; near a pole it rises by k / (k - 2).
    if order > 8 and np.diff(log_rates).min() > 1 / order:
        return False
    return bool(derivatives[-1] - order * log_rates[-1] < math.log(10))


def warn_on_first_rank(message: str, category: type[Warning], norm: Norm) -> None:
    """Warns on one of the norm's ranks; if a filter makes that an error, raises it on all."""
    raised = False
    if norm.comm is None or norm.comm.rank == 0:
        try:
            warnings.warn(message, category, stacklevel=2)
        except category:
            raised = True
    if norm.gathered(np.array(raised)).any():
        raise category(message)
