"""Steps along the summed Taylor series, each checked against the equation.

A step ends at the first of four limits: the reach of the sum's own error estimate, a switch, a
narrow feature, and the last time at which the residual passes its check. The papers' criteria
`"cochelin"` and `"residual"` replace the estimate and the check, and bound no error.
"""

import numpy as np

from fe_resum.control.expansion import Expansion, Point
from fe_resum.control.method import Goal, Segment, collapse, not_finite
from fe_resum.control.options import StepOptions
from fe_resum.control.progress import ChatterMonitor
from fe_resum.control.step_check import ResidualCheck, error_excess
from fe_resum.control.stiffness import held_by_stability
from fe_resum.control.switching import SwitchWalk, evenly_probed
from fe_resum.control.system import System
from fe_resum.errors import StepFailure
from fe_resum.methods.series_expander import SeriesExpander
from fe_resum.numerics.norm import Tolerance
from fe_resum.numerics.rounding import collapsed_step
from fe_resum.numerics.statistics import Statistics
from fe_resum.parallel import warn_together
from fe_resum.summation.protocol import Summation

# The accuracy promised, in tolerances. A smaller change or error is not worth a complaint.
_PROMISE = 10
# A switch that leaves less than this fraction of a step is what has set its length.
_CUT_SHORT = 0.1
# A fixed step is unstable if it multiplies the state, or errs, by this many times its size.
_RUNAWAY = 10


class SeriesMethod:
    """See `Method`.

    Attributes:
        chose_its_step: Whether the last step was as long as the series could make it: cut short
            neither by the goal nor by a switch in time or a feature ahead.
    """

    def __init__(
        self, system: System, summation: Summation, options: StepOptions, stats: Statistics
    ) -> None:
        self._system, self._options = system, options
        self._expander = SeriesExpander(system, summation, options, stats)
        self._check = ResidualCheck(system, stats)
        self._chatter = ChatterMonitor()
        self._warned_of_fixed_step = self._cut_by_switch = self.chose_its_step = False
        self.restart()

    def restart(self) -> None:
        self._point: Point | None = None
        self._unfinished: Expansion | None = None
        self._controlled: tuple[Point, Point, Expansion] | None = None

    def settle(self, time: float, state: np.ndarray) -> np.ndarray:
        return self._start(time, state)[0].state

    def step(self, time: float, state: np.ndarray, goal: Goal) -> Segment:
        before, tolerance = self._start(time, state)
        expansion, self._unfinished, self._controlled = self._unfinished, None, None
        if expansion is None or expansion.valid_until < goal.stop or goal.share < 1:
            del expansion  # its terms are most of the memory
            allowed = tolerance.scaled(goal.share * before.share)
            span = self._system.written_until(goal.stop) - time
            expansion = self._expander(before, allowed, span)
            expansion.share = before.share
        if self._options.fixed_step is not None:
            end = self._check.before_features(expansion, time, self._system.next_switch(goal.stop))
            after = self._fixed_end(expansion, before, end)
        else:
            self._cut_by_switch, self._stop, missed = False, goal.stop, self._check.missed_features
            after = self._controlled_end(expansion, time, goal)
            self.chose_its_step = after.time < self._stop and missed == self._check.missed_features
            if after.time < goal.stop:
                step = after.time - time
                in_place = (step * after.speeds <= _PROMISE * tolerance.allowed(after.sizes)).all()
                held = self._cut_by_switch and bool(in_place)
                self._chatter.observe(time, step, goal.end, held_by_switch=held)
                self._controlled = (
                    (before, after, expansion)
                    if self.chose_its_step and not self._cut_by_switch
                    else None
                )
        self._point = after
        return Segment(time, after.time, after.state, expansion, expansion.tolerance, "series")

    def is_held_by_stability(self) -> bool | None:
        """The verdict on the last step; None if the series did not set its length. Collective."""
        if self._controlled is None:
            return None
        before, after, expansion = self._controlled
        return held_by_stability(before, after, expansion.tolerance, expansion.terms)

    def _start(self, time: float, state: np.ndarray) -> tuple[Point, Tolerance]:
        if self._point is not None:
            return self._point, self._system.tolerance(state)
        point, tolerance = self._check.start(time, state)
        if not point.finite:
            raise not_finite(time)
        self._point = point
        return point, tolerance

    def _controlled_end(self, expansion: Expansion, begin: float, goal: Goal) -> Point:
        criterion, check = self._options.criterion, self._check
        if criterion == "residual":
            stop = self._system.next_switch(goal.stop)
            point = check.searched_end(expansion, begin, expansion.valid_until, stop)
            if (
                point is not None
                and (end := check.before_features(expansion, begin, point.time)) < point.time
            ):
                point = check.at(expansion, end)
            return self._or_failure(point, begin)
        if expansion.valid_until < min(goal.stop, begin + collapsed_step(begin)):
            return self._or_failure(None, begin)
        end = self._system.next_switch(min(goal.stop, expansion.valid_until))
        if end < expansion.valid_until:
            self._stop = end
        if goal.probed and expansion.unlimited:
            end = self._expander.plain_until(expansion, begin, end)
        if criterion == "cochelin" and not expansion.blind:
            end = check.before_features(expansion, begin, end)
            return self._or_failure(check.at(expansion, end), begin)

        walk = SwitchWalk(self._system, check, expansion)
        suspects = walk.suspect_times(begin, end) if self._system.has_switches else []
        if expansion.blind:
            suspects = sorted({*suspects, *evenly_probed(begin, end)})
        if suspects:
            found = walk.last_good(suspects)
            reached = found.time if isinstance(found, Point) else found
            self._cut_by_switch = reached - begin < _CUT_SHORT * (end - begin)
            if isinstance(found, Point):
                if check.first_hidden_error(expansion, begin, reached)[1] <= 1:
                    return found
                found = reached
            if found == begin:
                return self._or_failure(None, begin)
            end = found
        point = self._or_failure(check.verified_end(expansion, begin, end), begin)
        if point.time == goal.stop and self._options.max_step == np.inf:
            self._unfinished = expansion
        return point

    def _fixed_end(self, expansion: Expansion, before: Point, end: float) -> Point:
        point = self._check.at(expansion, end)
        tolerance, excess = expansion.tolerance, error_excess(expansion, point)
        remedy = "Shorten fixed_step, raise the order, or leave the step to error control."
        error, size = excess * tolerance.allowed(point.sizes).min(), point.sizes.max()
        grown = excess > _PROMISE and error > size / 2 and size > _RUNAWAY * before.sizes.max() > 0
        if not point.finite or error > _RUNAWAY * size or grown:
            raise StepFailure(
                f"The fixed step from t = {before.time:.9g} is unstable: its error exceeds the "
                f"solution. {remedy}",
                before.time,
            )
        if excess > _PROMISE and not self._warned_of_fixed_step:
            self._warned_of_fixed_step = True
            message = (
                f"The fixed step from t = {before.time:.9g} has an error of about {excess:.2g} "
                f"times the tolerance. {remedy}"
            )
            warn_together(tolerance.norm.comm, message)
        return point

    def _or_failure(self, point: Point | None, time: float) -> Point:
        if point is not None and point.finite:
            return point
        raise collapse(
            time, met_nan=self._check.met_nan, blow_up_time=self._expander.blow_up_time()
        )
