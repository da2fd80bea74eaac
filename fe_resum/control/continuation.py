"""The one time loop: enter the data that hold now, have the method take a step, move there."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

import numpy as np

from fe_resum.control.method import Goal, Method, Persistent, Segment
from fe_resum.control.options import StepOptions
from fe_resum.control.progress import StallMonitor
from fe_resum.control.system import System
from fe_resum.numerics.statistics import Statistics

# A step may exceed its limit by this fraction, so that rounding leaves no tiny last step.
_SLIVER = 1e-10
# With no end given, a step may multiply the time by this much.
_OPEN_ENDED_GROWTH = 1e3


class Continuation:
    """Steps a system forward in time. All methods are collective.

    Attributes:
        time: Time of the last good state.
        state: The last good state; never changed in place.
    """

    time: float
    state: np.ndarray

    def __init__(
        self, system: System, method: Method, options: StepOptions, stats: Statistics
    ) -> None:
        self._system, self._method, self._stats = system, method, stats
        self._longest = options.fixed_step or options.max_step
        self._monitor = StallMonitor()

    def restart(self, time: float, state: np.ndarray) -> None:
        """Goes on from this state, forgetting all that was computed about the last."""
        self.time, self.state = time, state
        self._method.restart()

    def settle(self) -> np.ndarray:
        """Makes the state consistent with the data that hold from now on, and returns it."""
        with self._entered():
            self.state = self._method.settle(self.time, self.state)
        return self.state

    def advance(self, end: float, *, probed: bool = False, may_stop_early: bool = False) -> Segment:
        """Takes one step, at most to `end`. After a `StepFailure` the state is as before.

        Args:
            end: The end of the call.
            probed: Whether the step will be searched for events or maxima.
            may_stop_early: Whether an event may end the run, so that a far end is no bad sign.
        """
        started = perf_counter()
        stop = (
            end if end - self.time <= self._longest * (1 + _SLIVER) else self.time + self._longest
        )
        if stop == np.inf:
            stop = self.time + _OPEN_ENDED_GROWTH * max(abs(self.time), 1.0)
        try:
            with self._entered():
                self._system.look_ahead(self.time, self.state, stop)
                segment = self._method.step(self.time, self.state, Goal(stop, end, probed))
                if segment.t_end < stop:
                    self._monitor.observe(segment, end, may_stop_early)
        finally:
            self._stats.step_time += perf_counter() - started
        self._stats.record(segment.method, segment.t_start, segment.t_end)
        self.time, self.state = segment.t_end, segment.end_state
        return segment

    @contextmanager
    def _entered(self) -> Iterator[None]:
        try:
            method, has_changed = self._method, self._system.enter(self.time, self.state)
            if has_changed and not (isinstance(method, Persistent) and method.carries_on()):
                self._method.restart()
            yield
        except BaseException:
            self._method.restart()
            raise
