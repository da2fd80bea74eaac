"""Takes each step with the method that is cheapest, judged from counts and sizes alone.

The series is explicit, so its step shrinks with the fastest mode. It hands over when stiffness
shows, and the rest of the run would repay the other method's factorisations. That method hands back
once it has cost clearly more than the series would have. If a method fails, as it may under the
user's solver options, another is tried before the error is raised.

No clock is read, so a run repeats exactly on the same number of ranks.
"""

from contextlib import suppress

import numpy as np

from fe_resum.control.method import Goal, Method, Segment
from fe_resum.errors import StepFailure
from fe_resum.methods.bdf.start import roughness
from fe_resum.methods.bdf.steps import BdfMethod
from fe_resum.methods.costs import Costs
from fe_resum.methods.series import SeriesMethod
from fe_resum.methods.shifted.steps import ShiftedMethod
from fe_resum.systems.form_system import FormSystem

# A step of the series is smooth if its sixth difference is below this many tolerances. Under
# diffusion it is about 2e-4; with waves and transport, where the series does best, 1e-3 or more.
_SMOOTH = 5e-4
# Below this rtol, the series' own errors raise both figures, with about this power.
_TIGHT_RTOL, _TIGHT_POWER = 1e-5, 0.35
# A step that is not smooth may yet be held by stability. Another method is then tried once the
# series would cost this many usual implicit runs and that verdict has held so often; or, whatever
# the verdict, once it would cost so many that the trial is no loss worth counting.
_SAFE_MARGIN, _VERDICTS, _AMPLE_MARGIN = 8.0, 3, 30.0
# Without that verdict the short steps may be a transient, so they must last for this many runs.
_LASTING = 2.0
# The series is judged after each of its first steps, then after ever more, up to this many.
_LONGEST_UNJUDGED = 16
# A method gives way once it has lost this fraction of a usual run of its own against the series.
_TOLERATED_LOSS = 0.6
# The implicit method may lose as many factorisations as it needs to get up to speed.
_STARTING_FACTORS = 6
# It is tried again after the series has cost this many times that loss, then as much longer again.
_BACKOFF = 4.0


class _Account:
    """How a method has fared against the series, in estimated nanoseconds.

    Attributes:
        wait: What the series must cost before the method is tried again; infinite for never.
        loss: What the method has lately cost more than the series would have. Its latest outlay
            is left out, since steps that are yet to come may repay it.
    """

    def __init__(self) -> None:
        self.wait = self.loss = self._balance = self._gain = 0.0
        self._defeats = 0

    def book(self, spent: float, saved: float) -> None:
        if spent:
            self.loss = self._balance
        self._gain += saved - spent
        self._balance = max(self._balance + spent - saved, 0.0)

    def give_way(self) -> None:
        # A method that has won on the whole is only out of its element for a while.
        self._defeats = 0 if self._gain > self.loss else self._defeats + 1
        self.wait = _BACKOFF**self._defeats * self.loss if self._defeats else 0.0
        self.loss = self._balance = self._gain = 0.0


class Automatic:
    """See `Method`. It starts with the series, if the form has one.

    A plainly stiff form starts with "shifted" if it is linear, and with the implicit step if the
    terms of its series would take too much memory.

    Args:
        system: Started.
        series: The first method.
        bdf: The second.
        shifted: The third, if the form is linear.
        costs: Their estimates.
    """

    def __init__(
        self,
        system: FormSystem,
        series: SeriesMethod,
        bdf: BdfMethod,
        shifted: ShiftedMethod | None,
        costs: Costs,
    ) -> None:
        self._system, self._costs = system, costs
        self._series, self._bdf, self._shifted = series, bdf, shifted
        # In the order in which they are tried.
        self._accounts: dict[Method, _Account] = {m: _Account() for m in (shifted, bdf) if m}
        self._successor: Method | None = None
        self._verdicts = self._series_steps = self._next_review = 0
        self.restart()

    def restart(self) -> None:
        self._restart_methods()
        self._current: Method | None = None
        self._since: float | None = None

    def carries_on(self) -> bool:
        """See `Persistent`."""
        return self._current is self._bdf and self._bdf.carries_on()

    def settle(self, time: float, state: np.ndarray) -> np.ndarray:
        # Until the span is known, a linear form is spared the mass matrix's factorisation.
        if self._system.has_series and self._current is not self._bdf:
            with suppress(StepFailure):
                return (self._current or self._shifted or self._series).settle(time, state)
        self._current = self._bdf
        return self._bdf.settle(time, state)

    def step(self, time: float, state: np.ndarray, goal: Goal) -> Segment:
        if not self._system.has_series:
            self._current = self._bdf
            return self._bdf.step(time, state, goal)
        method, tried = self._choice(time, state, goal), []
        while True:
            try:
                return self._step_with(method, time, state, goal)
            except StepFailure:
                # What defeats one method may be nothing to another, as a root at zero is.
                tried.append(method)
                if method is not self._series:
                    self._accounts[method].wait = np.inf if self._series not in tried else 0.0
                if self._series not in tried:
                    method = self._series
                elif self._bdf not in tried and self._accounts[self._bdf].wait < np.inf:
                    method = self._bdf
                else:
                    raise

    def _choice(self, time: float, state: np.ndarray, goal: Goal) -> Method:
        if self._since is None:
            self._since = time
        current, costs = self._current, self._costs
        if current is None:
            if self._shifted and self._rival() is self._shifted and costs.guess_series_step():
                stiff = costs.series_over(self._horizon(time, goal)) > costs.shifted_run
                return self._shifted if stiff else self._series
            if self._rival() is self._bdf and not self._bdf.starts_with_series:
                costs.note_fastest_rate(rate := self._bdf.fastest_rate(time, state))
                if rate and costs.series_over(self._horizon(time, goal)) > costs.bdf_run:
                    return self._bdf
            return self._series
        if current is self._series:
            return self._successor or current
        tolerated = _TOLERATED_LOSS * self._usual_run(current)
        if current is self._bdf:
            if not self._bdf.starts_with_series:  # no gain in time is worth that memory
                return current
            tolerated = max(tolerated, _STARTING_FACTORS * self._bdf.factorisation_work)
        if self._accounts[current].loss > tolerated:
            self._accounts[current].give_way()
            return self._series
        return current

    def _after_series(self, last: Segment, goal: Goal) -> Method | None:
        """The method that should take over after a step of the series, if any."""
        time, costs, rival = last.t_end, self._costs, self._rival()
        if rival is None or not self._series.chose_its_step:
            return None
        if self._series_steps < self._next_review:
            return None
        self._next_review = self._series_steps + min(1 + self._series_steps // 4, _LONGEST_UNJUDGED)
        costs.note_series_step(last.t_end - last.t_start)
        run = self._usual_run(rival)
        if costs.series_over(self._horizon(time, goal, to_switch=False)) <= run:
            return None
        rest = costs.series_over(self._horizon(time, goal))
        tightness = max(_TIGHT_RTOL / (last.tolerance.rtol or _TIGHT_RTOL), 1.0)
        if rest > run and roughness(last) < _SMOOTH * tightness**_TIGHT_POWER:
            return rival
        margin = rest / max(run, costs.bdf_run)
        held = margin > _SAFE_MARGIN and self._series.is_held_by_stability()
        self._verdicts = self._verdicts + 1 if held else 0
        lasts = costs.is_iterated or self._series_steps * costs.series_step > _LASTING * run
        is_ample = margin > _AMPLE_MARGIN and (held or lasts)
        return rival if self._verdicts >= _VERDICTS or is_ample else None

    def _step_with(self, method: Method, time: float, state: np.ndarray, goal: Goal) -> Segment:
        # The implicit method goes on from the series' last point; the others start afresh.
        if self._current not in (method, None) and (self._current, method) != (
            self._series,
            self._bdf,
        ):
            self._restart_methods()
        self._current, self._successor, costs = method, None, self._costs
        if method is self._series:
            self._system.require_rates()
            self._bdf.starts_with_series = True
            segment = method.step(time, state, goal)
            self._series_steps += 1
            for account in self._accounts.values():
                account.wait -= costs.series_step if 0 < account.wait < np.inf else 0.0
            self._successor = self._after_series(segment, goal)
            # Under a constraint, a history from such a step has kept later steps short for good.
            if self._successor is self._bdf and not self._system.has_multipliers:
                self._current, segment = self._bdf, self._bdf.adopted(segment)
        elif method is self._bdf:
            before, segment = self._bdf.work, method.step(time, state, goal)
            if (progress := self._bdf.progress) is not None:
                saved = costs.series_in_place_of(segment.t_end - time, *progress)
                self._accounts[method].book(self._bdf.work - before, saved)
        else:
            segment, spent = self._shifted_step(time, state, goal)
            self._accounts[method].book(spent, costs.series_over(segment.t_end - time))
        return segment

    def _restart_methods(self) -> None:
        for method in (self._series, *self._accounts):
            method.restart()
        self._successor = None
        self._series_steps = self._next_review = 0

    def _rival(self) -> Method | None:
        return next((m for m, account in self._accounts.items() if account.wait <= 0), None)

    def _usual_run(self, method: Method) -> float:
        return self._costs.bdf_run if method is self._bdf else self._costs.shifted_run

    def _shifted_step(self, time: float, state: np.ndarray, goal: Goal) -> tuple[Segment, float]:
        """A step, and what it has cost."""
        shifted, stats = self._shifted, self._system.settings.stats
        assert shifted is not None
        work, solves, factors = shifted.work, stats.solves, stats.factorizations
        segment = shifted.step(time, state, goal)
        spent = shifted.work - work
        if (solver := shifted.solver) is not None:
            spent += (stats.solves - solves) * solver.solve_work
            spent += (stats.factorizations - factors) * solver.factorisation_work
        return segment, spent

    def _horizon(self, time: float, goal: Goal, *, to_switch: bool = True) -> float:
        """How long the run is expected to go on undisturbed; short calls, for as long again."""
        assert self._since is not None
        end = self._system.next_switch(goal.end) if to_switch else goal.end
        return max(end - time, time - self._since)
