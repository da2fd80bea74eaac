"""The one continuation loop: expand, choose the step's end, verify it, move there."""

from time import perf_counter

import numpy as np

from fe_resum.control.expansion import Expansion, Point, Segment
from fe_resum.control.method import Expander
from fe_resum.control.options import StepOptions
from fe_resum.control.progress import ProgressMonitor, warn_on_first_rank
from fe_resum.control.step_check import ResidualCheck, error_excess
from fe_resum.control.switching import SwitchWalk, evenly_probed
from fe_resum.control.system import System
from fe_resum.errors import StepFailure
from fe_resum.numerics.norm import Tolerance
from fe_resum.numerics.rounding import collapsed_step
from fe_resum.numerics.statistics import Statistics

_SLIVER = 1e-10


class Continuation:
    """Steps a system forward in time. All methods are collective.

    Attributes:
        time: Time of the last good state.
        state: The last good state; never changed in place.
        probed: Whether the steps will be searched for events or maxima.
    """

    time: float
    state: np.ndarray
    probed = False

    def __init__(
        self, system: System, expander: Expander, options: StepOptions, stats: Statistics
    ) -> None:
        self._system = system
        self._expander = expander
        self._options = options
        self._stats = stats
        self._check = ResidualCheck(system, stats)
        self.monitor = ProgressMonitor(system.stiffness_remedy)
        self._expansion: Expansion | None = None
        self._point: Point | None = None
        self._warned_of_fixed_step = False

    def restart(self, time: float, state: np.ndarray) -> None:
        """Goes on from this state, forgetting all that was computed about the last."""
        self.time, self.state = time, state
        self._point = self._expansion = None

    def settle(self) -> Point:
        """Makes the state consistent with the data that hold from now on, and finds its rate."""
        return self._entered()[0]

    def inspect(self, time: float, state: np.ndarray) -> None:
        """Has the system compute its rate within the last step, for what comes with it."""
        self._check.latest = None
        self._system.rate(time, state.copy())

    def advance(self, end: float) -> Segment:
        """Takes one step, at most to `end`. After a `StepFailure` the state is as before."""
        started = perf_counter()
        try:
            return self._advance(end)
        except BaseException:
            self._point = self._expansion = None
            raise
        finally:
            self._stats.step_time += perf_counter() - started

    def _advance(self, end: float) -> Segment:
        before, tolerance = self._entered()
        longest = self._options.fixed_step or self._options.max_step
        wanted = end if end - self.time <= longest * (1 + _SLIVER) else self.time + longest
        if wanted == np.inf:
            wanted = self.time + 1e3 * max(abs(self.time), 1.0)
        expansion = self._expansion
        if expansion is None or expansion.valid_until < wanted:
            self._expansion = None
            expansion = self._expander(before, tolerance, wanted - self.time)
        if self._options.fixed_step is not None:
            after = self._fixed_end(expansion, self._system.next_switch(wanted))
        else:
            after = self._controlled_end(expansion, wanted)
            if after.time < wanted:
                self.monitor.observe(before, after, tolerance, end, expansion.terms)
        self._stats.steps += 1
        self._point, self.time, self.state = after, after.time, after.state
        return Segment(before.time, after.time, after.state, expansion)

    def _entered(self) -> tuple[Point, Tolerance]:
        if self._system.enter(self.time, self.state):
            self._point = self._expansion = None
        if self._point is not None and self._point is self._check.latest:
            return self._point, self._system.tolerance(self.state)
        point, tolerance = self._check.start(self.time, self.state)
        if not point.finite:
            raise StepFailure(
                f"The state or its rate is not finite at t = {self.time:.9g}. Look for NaN or "
                "infinity in the initial state, coefficients and boundary data, and for a "
                "division by zero or a root or logarithm of a negative value.",
                self.time,
            )
        self._point, self.state = point, point.state
        return point, tolerance

    def _controlled_end(self, expansion: Expansion, wanted: float) -> Point:
        begin, criterion = self.time, self._options.criterion
        self._expansion = None
        if criterion == "residual":
            stop = self._system.next_switch(wanted)
            point = self._check.searched_end(expansion, begin, expansion.valid_until, stop)
            return self._or_failure(point)
        if expansion.valid_until < min(wanted, begin + collapsed_step(begin)):
            return self._or_failure(None)
        end = self._system.next_switch(min(wanted, expansion.valid_until))
        if self.probed and expansion.plain_until is not None:
            start, span = expansion.start, end - expansion.start
            if (plain := expansion.plain_until(begin - start, span)) < span:
                end = min(max(start + plain, begin + collapsed_step(begin)), end)
        if expansion.vouched:
            return self._or_failure(self._check.start(end, expansion(end))[0])
        if criterion == "cochelin" and not expansion.blind:
            return self._or_failure(self._check.at(expansion, end))

        walk = SwitchWalk(self._check, expansion)
        suspects = walk.suspect_times(begin, end) if self._system.has_switches else []
        if expansion.blind:
            suspects = sorted({*suspects, *evenly_probed(begin, end)})
        if suspects:
            found = walk.last_good(suspects)
            reached = found.time if isinstance(found, Point) else found
            self.monitor.cut_by_switch = reached - begin < 0.1 * (end - begin)
            if isinstance(found, Point):
                return (
                    found if found is self._check.latest else self._check.at(expansion, found.time)
                )
            if found == begin:
                return self._or_failure(None)
            end = found
        point = self._or_failure(self._check.verified_end(expansion, begin, end))
        if point.time == wanted and self._options.max_step == np.inf:
            self._expansion = expansion
        return point

    def _fixed_end(self, expansion: Expansion, end: float) -> Point:
        point = self._check.at(expansion, end)
        tolerance, excess = expansion.tolerance, error_excess(expansion, point)
        remedy = "Shorten fixed_step, raise the order, or leave the step to error control."
        error, size = excess * tolerance.allowed(point.sizes).min(), point.sizes.max()
        grown = (
            excess > 10 and error > size / 2 and size > 10 * tolerance.norm(self.state).max() > 0
        )
        if not point.finite or error > 10 * size or grown:
            raise StepFailure(
                f"The fixed step from t = {self.time:.9g} is unstable: its error exceeds the "
                f"solution. {remedy}",
                self.time,
            )
        if excess > 10 and not self._warned_of_fixed_step:
            self._warned_of_fixed_step = True
            message = (
                f"The fixed step from t = {self.time:.9g} has an error of about {excess:.2g} times "
                f"the tolerance. {remedy}"
            )
            warn_on_first_rank(message, UserWarning, tolerance.norm)
        return point

    def _or_failure(self, point: Point | None) -> Point:
        if point is not None and point.finite:
            return point
        blow_up_time = self._expander.blow_up_time()
        latest = self._check.latest
        if blow_up_time is not None:
            cause = (
                f"The solution blows up at about t = {blow_up_time:.12g}. End the run before "
                "then, or check the signs in the equation."
            )
        elif latest is not None and not latest.finite:
            cause = (
                "Any further, the solution or the data are not finite. Look for overflow, a "
                "division by zero, or a root or logarithm of a negative value."
            )
        else:
            cause = (
                "No step meets the tolerance. Raise rtol and atol if they are near the rounding "
                "error of the data or the linear solver; smooth any singular term."
            )
        raise StepFailure(
            f"The step collapsed at t = {self.time:.12g}. {cause}", self.time, blow_up_time
        )
