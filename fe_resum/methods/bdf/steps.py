"""The implicit steps as a method of the time loop."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from fe_resum.control.implicit import ImplicitEquations
from fe_resum.control.method import Goal, Segment, collapse, not_finite
from fe_resum.control.options import StepOptions
from fe_resum.control.progress import ChatterMonitor
from fe_resum.control.system import System
from fe_resum.errors import StepFailure
from fe_resum.linalg.solver import UnsolvableMatrix
from fe_resum.methods.bdf.error_scale import step_share
from fe_resum.methods.bdf.history import History, States
from fe_resum.methods.bdf.integrator import Collapsed, Integrator
from fe_resum.methods.bdf.newton import Newton
from fe_resum.methods.bdf.start import history_after, history_at
from fe_resum.methods.series import SeriesMethod
from fe_resum.numerics.rounding import LONG_SUM, SOLVE, collapsed_step
from fe_resum.numerics.statistics import Statistics

# The errors of the starting step, over what an implicit step may make. Differences amplify them.
_START_SHARE = 0.1
# A step at the full tolerance is about as accurate as that up to this fraction of its length.
_ACCURATE_PART = 0.6
# It takes at most this fraction of the span, however far the series would reach.
_START_FRACTION = 0.25
# A starting step shorter than this many roundings of the time cannot be sampled evenly.
_SHORTEST_START = 16
# A start without a series that collapses within this many roundings of the time has failed.
_LEAST_PROGRESS = 1e3
# One search for the next switch in time serves about this many steps.
_LOOK_AHEAD = 64


SINGULAR_REMEDY = (
    "Some part of the solution is determined by no equation: look for a missing boundary "
    "condition or gauge, or a coefficient that is still zero or NaN."
)


class BdfMethod:
    """See `Method`. A run of implicit steps starts with one step of the series, if there is one.

    An implicit step keeps its length, and so its factor, by passing the end of a call or a switch
    in time with the branches held. Only the part before is shown.

    Attributes:
        starts_with_series: If not, it starts at order 1, which spares the memory of the terms.
    """

    def __init__(
        self,
        system: System,
        equations: Callable[[], ImplicitEquations],
        series: SeriesMethod,
        options: StepOptions,
        stats: Statistics,
        starts_with_series: bool = True,
    ) -> None:
        self.starts_with_series = starts_with_series
        self._system, self._make_equations, self._series = system, equations, series
        self._options, self._stats = options, stats
        self._integrator: Integrator | None = None
        self._newton: Newton | None = None
        self._start: Segment | None = None
        self._chatter = ChatterMonitor()
        self.restart()

    @property
    def work(self) -> float:
        """Estimated nanoseconds spent on implicit steps so far."""
        return 0.0 if self._newton is None else self._newton.work

    @property
    def factorisation_work(self) -> float:
        """The same for its last factorisation."""
        return 0.0 if self._newton is None else self._newton.factorisation_work

    @property
    def progress(self) -> tuple[float, float] | None:
        """The length of the last step if it was implicit, and the fastest rate of its matrix."""
        if self._integrator is None or self._newton is None:
            return None
        return self._integrator.history.step, self._newton.fastest_rate

    def restart(self) -> None:
        if self._integrator is not None and self._newton is not None:
            self._equations.release()
            self._newton.discard_factor()
        self._integrator = self._start = None
        self._series.restart()
        self._without_series: tuple[np.ndarray, StepFailure | None] | None = None
        self._switch, self._searched_until = math.inf, -math.inf

    def carries_on(self) -> bool:
        """See `Persistent`."""
        integrator = self._integrator
        if integrator is None or not self._system.is_alike_until(integrator.history.time):
            return False
        self._switch, self._searched_until = math.inf, -math.inf
        return True

    def check(self, time: float, state: np.ndarray) -> None:
        """Raises `UnsolvableMatrix` if no implicit step can be solved for."""
        self._equations.check(time, state)

    def fastest_rate(self, time: float, state: np.ndarray) -> float:
        """That on the diagonals of the derivatives at a state; 0 if they tell nothing."""
        vector = self._equations.vector(time, state)
        return self._equations.pencil(time, vector, np.zeros_like(vector)).fastest_rate()

    def adopted(self, segment: Segment) -> Segment:
        """Makes the accurate part of a step of the series its starting step, and returns that."""
        self._series.restart()
        end = segment.t_start + _ACCURATE_PART * (segment.t_end - segment.t_start)
        if end - segment.t_start > collapsed_step(end):
            segment = replace(segment, t_end=end, end_state=segment.state(end))
        self._start = segment
        return segment

    def settle(self, time: float, state: np.ndarray) -> np.ndarray:
        if self._integrator is not None:
            return state
        if self._without_series is None:
            failure = None
            try:
                if self._system.has_series:
                    return self._series.settle(time, state)
            except StepFailure as error:
                failure = error
            self._without_series = self._consistent(time, state, failure), failure
        return self._without_series[0]

    def step(self, time: float, state: np.ndarray, goal: Goal) -> Segment:
        if (start := self._start) is not None:
            if time - start.t_start > _SHORTEST_START * collapsed_step(time):
                self._begin(history_after(start, self._equations))
            else:
                self._begin_at_order_one(time, state, goal)
        if self._integrator is not None:
            try:
                return self._implicit_step(self._integrator, time, state, goal)
            except Collapsed:
                if (
                    not self._system.has_series
                    and time - self._began_at <= _LEAST_PROGRESS * collapsed_step(time)
                ):
                    raise collapse(time, met_nan=False) from None
                # The series crosses a jump, and otherwise knows better what is wrong.
                self.restart()
                if self._system.has_series:
                    return self._starting_step(time, state, goal)
        state = self.settle(time, state)
        if self._without_series is not None:
            return self._step_without_series(time, state, goal, self._without_series[1])
        if not self.starts_with_series:
            return self._step_without_series(time, state, goal, None)
        try:
            return self._starting_step(time, state, goal)
        except StepFailure as failure:
            return self._step_without_series(time, state, goal, failure)

    @cached_property
    def _equations(self) -> ImplicitEquations:
        """Made on first use, since that compiles the derivatives."""
        return self._make_equations()

    def _consistent(
        self, time: float, state: np.ndarray, failure: StepFailure | None
    ) -> np.ndarray:
        """The consistent state where there is no rate: the data or the mass term are singular."""
        if not np.isfinite(self._system.tolerance(state).norm(state)).all():
            raise not_finite(time)
        self._system.avoid(time)
        if failure is not None:
            with suppress(StepFailure):
                return self._series.settle(time, state)
        try:
            found = self._equations.consistent(time, state)
        except UnsolvableMatrix as error:
            raise failure or StepFailure(
                f"At t = {time:.9g} the matrix of every implicit step {error}. {SINGULAR_REMEDY}",
                time,
            ) from None
        if found is None:
            raise failure or StepFailure(
                f"No consistent state was found at t = {time:.9g}: the equations without a time "
                "derivative have no solution near the given values, or are not finite there. Look "
                "for NaN in the data. Start nearer to a solution, or raise the loads gradually.",
                time,
            )
        return found

    def _begin(self, history: History) -> Integrator:
        self._start, self._without_series, self._began_at = None, None, history.time
        self._series.restart()
        self._newton = self._newton or Newton(self._equations)
        self._integrator = Integrator(
            self._system,
            self._equations,
            self._newton,
            history,
            self._options.max_step,
            self._stats,
        )
        return self._integrator

    def _begin_at_order_one(self, time: float, state: np.ndarray, goal: Goal) -> Integrator:
        span = self._system.next_switch(goal.stop) - time
        return self._begin(history_at(time, state, span, self._equations))

    def _starting_step(self, time: float, state: np.ndarray, goal: Goal) -> Segment:
        rtol = self._options.rtol
        share = min(max(_START_SHARE * step_share(rtol), SOLVE / (rtol or 1.0)), 1.0)
        shortest, stop = _SHORTEST_START * collapsed_step(time), goal.stop
        if _START_FRACTION * (stop - time) > shortest:
            stop = time + _START_FRACTION * (stop - time)
        segment = self._series.step(time, state, replace(goal, stop=stop, share=share))
        segment = replace(segment, tolerance=segment.tolerance.scaled(1 / share), method="bdf")
        self._start = segment
        return segment

    def _step_without_series(
        self, time: float, state: np.ndarray, goal: Goal, failure: StepFailure | None
    ) -> Segment:
        tolerance = self._system.tolerance(state)
        sizes = tolerance.norm(state)
        is_unreachable = (tolerance.allowed(sizes) < LONG_SUM * sizes).any()
        if is_unreachable or (failure and failure.blow_up_time is not None):
            raise failure or collapse(time, met_nan=False)
        integrator = self._begin_at_order_one(time, state, goal)
        try:
            return self._implicit_step(integrator, time, state, goal)
        except StepFailure as own:
            raise failure or own from None
        except Collapsed:
            raise failure or collapse(time, met_nan=False) from None

    def _implicit_step(
        self, integrator: Integrator, time: float, state: np.ndarray, goal: Goal
    ) -> Segment:
        switch = self._next_switch(time, max(integrator.next_step, integrator.history.time - time))
        if integrator.history.time - time <= collapsed_step(time):
            # A run of short calls is expected to go on for as long again.
            horizon = max(goal.end, 2 * time - self._began_at)
            with np.errstate(all="ignore"):
                integrator.advance(min(switch, goal.end), horizon)
            held = integrator.sliding.holds_the_step
            self._chatter.observe(time, integrator.history.step, goal.end, held_by_switch=held)
        history, end = integrator.history, min(switch, goal.stop)
        if history.time < end - collapsed_step(end):
            end = history.time
        solution = States(history, self._equations.state)
        state = solution.state(history.differences[0]) if end == history.time else solution(end)
        return Segment(time, end, state, solution, integrator.tolerance, "bdf", history)

    def _next_switch(self, time: float, step: float) -> float:
        """The next stop in time; infinite if none is near."""
        if time >= self._switch or (
            self._switch == math.inf and time + step > self._searched_until
        ):
            self._searched_until = time + _LOOK_AHEAD * step
            found = self._system.next_switch(self._searched_until)
            self._switch = found if found < self._searched_until else math.inf
        return self._switch
