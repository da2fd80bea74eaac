"""Puts a sum back into the equation, to decide where its step may end.

The residual is the sum's derivative less the true rate. At a step's end that rate is the next
step's first term, so the check is free. A step that fails is shortened on the same terms.
"""

from time import perf_counter

import numpy as np

from fe_resum.control.expansion import Expansion, Point
from fe_resum.control.features import FeatureSearch
from fe_resum.control.system import System
from fe_resum.numerics.norm import Tolerance
from fe_resum.numerics.rounding import collapsed_step
from fe_resum.numerics.statistics import Statistics

# A feature that both ends of a step miss is narrower than this fraction of it.
_WIDEST_FEATURE = 0.2
# A shortened step aims at this fraction of the tolerance, so that it seldom fails again.
_RETRY_AIM = 0.5
# It keeps at most this fraction of its length, and the first time at least a half.
_LARGEST_RETRY, _SMALLEST_RETRY = 0.9, 0.5
# Each further failure trusts the series' order this much less, and cuts this much deeper.
_DISTRUST, _DEEPEST_CUTS = 4, 4
# The papers' search starts well inside the estimate's reach, and goes up in strides so short that
# it cannot leap a pole. It ends once the reach is known to this fraction.
_FIRST_TRIAL, _STRIDE, _SEARCH_ACCURACY = 0.25, 1.3, 1e-3


class ResidualCheck:
    """Measures residuals. Each costs one solve, which the next step reuses if it starts there.

    Attributes:
        met_nan: Whether the last point was not finite.
        missed_features: How many features have shortened steps.
    """

    def __init__(self, system: System, stats: Statistics) -> None:
        self._system = system
        self._stats = stats
        self.met_nan, self.missed_features = False, 0

    def start(self, time: float, state: np.ndarray) -> tuple[Point, Tolerance]:
        """The point at a state that no sum has led to, with the tolerance there."""
        state = state.copy()
        with np.errstate(over="ignore", invalid="ignore"):
            rate = self._system.rate(time, state)
        tolerance = self._system.tolerance(state)
        sizes, speeds = tolerance.norm(np.array([state, rate]))
        share = self._system.error_share(tolerance.rtol)
        return self._noted(Point(time, state, rate, sizes, speeds, share=share)), tolerance

    def at(self, expansion: Expansion, time: float) -> Point:
        """The point that the sum reaches at a time."""
        started = perf_counter()
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            state, slope = expansion(time), expansion(time, 1)
            self._stats.summation_time += perf_counter() - started
            rate = self._system.rate(time, state)
            slope = slope - rate
        if self._system.algebraic is not None:
            slope[self._system.algebraic] = 0
        sizes, speeds, defects = expansion.tolerance.norm(np.array([state, rate, slope]))
        share = self._system.error_share(expansion.tolerance.rtol / expansion.share)
        defect = float(expansion.tolerance.excess(defects, sizes)) * max(expansion.share / share, 1)
        return self._noted(Point(time, state, rate, sizes, speeds, defect, share))

    def mismatch(self, expansion: Expansion, point: Point) -> float:
        """The sum's error, over the allowed one, in the entries that no residual speaks for."""
        if (imposed := self._system.imposed) is None:
            return 0.0
        error = np.zeros_like(point.state)
        with np.errstate(all="ignore"):
            error[imposed] = (expansion(point.time) - point.state)[imposed]
        return float(expansion.tolerance.excess(expansion.tolerance.norm(error), point.sizes))

    def first_hidden_error(
        self, expansion: Expansion, begin: float, end: float
    ) -> tuple[float, float]:
        """The first feature inside a step that the sum misses, and its error over the allowed one.

        If there is none, it is the time up to which that is known, and 0.
        """
        if not self._system.features:
            return end, 0.0
        search = FeatureSearch(self._system, expansion, begin, end, expansion.tolerance.norm)
        for time in search:
            point = self.at(expansion, time)
            excess = _WIDEST_FEATURE * (end - begin) * point.defect
            if not (excess := excess + self.mismatch(expansion, point)) <= 1:
                self.missed_features += 1
                return time, excess
        return search.end, 0.0

    def before_features(self, expansion: Expansion, begin: float, end: float) -> float:
        """For the criteria that verify nothing: `end`, or a time before a missed feature."""
        end, excess = self.first_hidden_error(expansion, begin, end)
        point = None if excess <= 1 else self.verified_end(expansion, begin, end)
        return end if point is None else point.time

    def verified_end(self, expansion: Expansion, begin: float, end: float) -> Point | None:
        """The point at `end`, or at an earlier time that passes; None if the step collapses."""
        failures = 0
        while end - begin > collapsed_step(begin) or not failures:
            end, excess = self.first_hidden_error(expansion, begin, end)
            if excess <= 1:
                point = self.at(expansion, end)
                if (excess := error_excess(expansion, point)) <= 1:
                    return point
            self._stats.rejected += 1
            # A residual that does not fall like the series' next term comes from a kink.
            power = max(expansion.order / _DISTRUST**failures, 1)
            smallest = _SMALLEST_RETRY / _DISTRUST ** min(failures, _DEEPEST_CUTS)
            fraction = min(max((_RETRY_AIM / excess) ** (1 / power), smallest), _LARGEST_RETRY)
            end = begin + (end - begin) * fraction
            failures += 1
        return None

    def searched_end(
        self, expansion: Expansion, begin: float, guess: float, stop: float
    ) -> Point | None:
        """The papers' criterion: the last time up to which the residual is within tolerance."""
        best, failed = None, np.inf
        good, trial = begin, min(begin + (guess - begin) * _FIRST_TRIAL, stop)
        while trial - begin > collapsed_step(begin) or trial == stop:
            point = self.at(expansion, trial)
            if point.defect <= 1:
                best, good = point, trial
            else:
                failed = trial
            if good == stop or failed - good <= _SEARCH_ACCURACY * (good - begin):
                break
            growing = min(begin + _STRIDE * (good - begin), stop)
            trial = growing if failed == np.inf else (good + failed) / 2
        return best

    def _noted(self, point: Point) -> Point:
        self.met_nan = not point.finite
        return point


def error_excess(expansion: Expansion, point: Point) -> float:
    """The error over the allowed one, from a residual that grew like the series' next term."""
    return point.defect * (point.time - expansion.start) / expansion.order
