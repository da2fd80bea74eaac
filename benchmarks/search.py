"""Finds, in few runs, the settings at which a method has the benchmark's errors."""

import math
from collections.abc import Callable, Sequence

from benchmarks.ratios import ERRORS, Run, time_at

_LOOSEST, _TIGHTEST, _FEWEST_STEPS = 1e-2, 1e-13, 2
# Times this near each other are within the machine's noise.
_SAME_TIME = 1.15
# An adaptive method's time is taken to grow as that of a loop of this order does.
_ADAPTIVE_ORDER = 6
# A bracket whose errors are within this factor is narrow enough to interpolate in.
_NARROW = 30.0
# Runs for one error. Those that are very rough or blow up are cheap, and are counted apart.
_MOST_RUNS, _MOST_ROUGH = 6, 12


class Search:
    """The runs of one method on one case.

    Args:
        attempt: Makes a run at a setting.
        order: Of a loop, whose setting is a number of steps; None for a tolerance.
    """

    def __init__(self, attempt: Callable[[float], Run], order: int | None) -> None:
        self._attempt, self._order = attempt, order
        self._window = _SAME_TIME ** (order or _ADAPTIVE_ORDER)
        self._runs: dict[float, Run] = {}

    def complete(self, earlier: Sequence[Run] = ()) -> list[Run]:
        """Repeats those earlier runs that gave the times, and searches on if they now differ."""
        for error in ERRORS:
            if not self._repeats(earlier, error):
                self._find(error)
        return sorted(self._runs.values(), key=lambda run: self._effort(run["setting"]))

    def _repeats(self, earlier: Sequence[Run], error: float) -> bool:
        timing = time_at(earlier, error)
        if timing is None:
            return False
        needed = [timing.run]
        if timing.rough and timing.run["error"] * self._window < error:
            needed.append(timing.rough)
        for run in needed:
            now = self._run(run["setting"], error)
            both_capped = "capped" in run and "capped" in now
            if not both_capped and not math.isclose(
                now.get("error", -1), run.get("error", 0), rel_tol=0.02
            ):
                return False
        return True

    def _find(self, error: float) -> None:
        finished = 0
        for _ in range(_MOST_RUNS + _MOST_ROUGH):
            setting = self._next(error)
            if setting is None or setting in self._runs or finished == _MOST_RUNS:
                return
            finished += self._run(setting, error).get("error", 1) < _LOOSEST

    def _next(self, error: float) -> float | None:
        """The setting to try, or None if the time is known."""
        runs = sorted(self._runs.values(), key=lambda run: self._effort(run["setting"]))
        if not runs:
            return _FEWEST_STEPS if self._order else _LOOSEST
        good = next((run for run in runs if run.get("error", math.inf) <= error), None)
        aim = error / math.sqrt(self._window)
        if good is None:
            last = runs[-1]
            if "capped" in last:
                return None
            if not self._predicts(runs):
                return self._setting(self._effort(last["setting"]) + self._leap())
            # A long way is taken in two parts. So no run is capped for having aimed too far.
            far = last["error"] > _NARROW**2 * error
            return self._towards(last, _NARROW * error if far else aim)
        if good["error"] * self._window >= error:
            return None
        if good is runs[0]:
            return self._towards(good, aim)
        rough = runs[runs.index(good) - 1]
        low, high = (self._effort(run["setting"]) for run in (rough, good))
        if "error" not in rough:  # stability sets the step
            return self._setting((low + high) / 2) if high - low > self._leap() / 3 else None
        gap = rough["error"] / good["error"]
        if gap < _NARROW or good["time"] < _SAME_TIME * rough["time"]:
            return None
        share = math.log(rough["error"] / aim) / math.log(gap)
        return self._setting(low + share * (high - low))

    def _predicts(self, runs: Sequence[Run]) -> bool:
        """Whether the last run's error tells how far to go."""
        errors = [math.inf, *(run.get("error", math.inf) for run in runs)]
        if self._order:  # a rough run does not show the order yet
            return errors[-1] < _LOOSEST
        return _SAME_TIME * errors[-1] < errors[-2]  # some errors fall in stairs

    def _towards(self, run: Run, error: float) -> float:
        digits = math.log(max(run["error"], _TIGHTEST) / error)
        return self._setting(self._effort(run["setting"]) + digits / (self._order or 1))

    def _leap(self) -> float:
        return math.log(2 if self._order else 10)

    def _effort(self, setting: float) -> float:
        return math.log(setting if self._order else 1 / setting)

    def _setting(self, effort: float) -> float:
        if self._order:
            return max(math.ceil(math.exp(effort) - 1e-9), _FEWEST_STEPS)
        return min(max(float(f"{math.exp(-effort):.2g}"), _TIGHTEST), _LOOSEST)

    def _run(self, setting: float, error: float) -> Run:
        if setting not in self._runs:
            self._runs[setting] = self._attempt(setting) | {"aim": error}
        return self._runs[setting]
