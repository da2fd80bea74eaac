"""Ends a step before a branch held too long costs more than the tolerance.

This is for branches that the state or the position chooses. Each quadrature point then switches at
its own time, so a front that crosses the mesh is costly. A branch in the time alone needs none of
this: the step ends exactly on it.
"""

import numpy as np

from fe_resum.control.expansion import Expansion, Point
from fe_resum.control.step_check import ResidualCheck
from fe_resum.control.system import System
from fe_resum.numerics.chebyshev import FINE, PROBES, interpolated, root
from fe_resum.numerics.rounding import FRACTION_DIGITS, collapsed_step

# Errors at switches all have one sign, and a moving front makes one in every step.
_SWITCH_SHARE = 0.05
# Once this part of the share is spent, going further is not worth another solve.
_ENOUGH = 1 / 3
# Switches searched at a time, which bounds the memory.
_CHUNK = 4096
# Among more changes than this, one narrow window weighs little.
_FEW_CHANGES = 8


class SwitchWalk:
    """Integrates the residual along a step, from where the first branch changes."""

    def __init__(self, system: System, check: ResidualCheck, expansion: Expansion) -> None:
        self._system = system
        self._check = check
        self._expansion = expansion
        self._signs = np.empty(0)

    def suspect_times(self, begin: float, end: float) -> list[float]:
        """Times to probe: the last before any branch changes, then later ones; or none."""
        times = begin + (end - begin) * PROBES
        times[-1] = end
        values = np.array([self._switch_values(time) for time in times])
        self._signs = _signs(values[0])
        changed = (_signs(values) != self._signs).any(axis=1)
        first = min(PROBES[changed].min(initial=np.inf), _first_hidden_change(values))
        first = float(self._expansion.tolerance.norm.gathered(np.array(first)).min())
        if first == np.inf:
            return []
        inserted = begin + (end - begin) * np.append(self._at_and_between_changes(values), first)
        last_before = times[first > PROBES][-1]
        return [last_before, *(t for t in np.union1d(times, inserted) if last_before < t <= end)]

    def last_good(self, times: list[float]) -> Point | float:
        """The furthest point, or time, that the share of the tolerance pays for."""
        good, good_defect, spent = times[0], 0.0, 0.0
        best: Point | float = good
        ahead: list[Point | float] = list(reversed(times[1:]))
        while ahead:
            trial = ahead.pop()
            if not isinstance(trial, Point):
                if not spent and self._branches_hold(trial):
                    best = good = trial
                    continue
                trial = self._check.at(self._expansion, trial)
            cost = (trial.time - good) * max(good_defect, trial.defect)
            cost += _SWITCH_SHARE * self._check.mismatch(self._expansion, trial)
            unresolved = trial.time - good <= collapsed_step(good)
            if spent + cost <= _SWITCH_SHARE or (unresolved and trial.finite):
                best, good, good_defect, spent = trial, trial.time, trial.defect, spent + cost
            elif unresolved:
                break
            else:
                ahead += [trial, (good + trial.time) / 2]
            if spent > _ENOUGH * _SWITCH_SHARE:
                break
        return best

    def _at_and_between_changes(self, values: np.ndarray) -> np.ndarray:
        """Fractions inside any narrow window: between two changes, or at the kink of an `abs`."""
        cells, entries = np.nonzero(np.sign(values[:-1]) * np.sign(values[1:]) < 0)
        # Entries that are alike but for rounding need only one search.
        with np.errstate(all="ignore"):
            guesses = cells + 1 / (1 - values[cells + 1, entries] / values[cells, entries])
        chosen = np.unique(guesses.round(FRACTION_DIGITS), return_index=True)[1][:_FEW_CHANGES]
        roots = np.full(_FEW_CHANGES, np.inf)
        roots[: len(chosen)] = [
            root(values[:, entries[i]], PROBES[cells[i]], PROBES[cells[i] + 1]) for i in chosen
        ]
        roots = np.unique(self._expansion.tolerance.norm.gathered(roots).round(FRACTION_DIGITS))
        roots = roots[roots < np.inf][:_FEW_CHANGES]
        return np.append(roots, (roots[:-1] + roots[1:]) / 2)

    def _switch_values(self, time: float) -> np.ndarray:
        return self._system.switch_values(time, self._expansion(time))

    def _branches_hold(self, time: float) -> bool:
        if self._expansion.blind:
            return False
        changed = _signs(self._switch_values(time)) != self._signs
        return not self._expansion.tolerance.norm.gathered(np.array(changed.any())).any()


def _signs(values: np.ndarray) -> np.ndarray:
    """NaN is a sign of its own: a switch inside a branch that is not taken may hold it."""
    return np.where(np.isnan(values), 2.0, np.sign(values))


def evenly_probed(begin: float, end: float) -> list[float]:
    """Times to probe when nothing says where to look."""
    return [*(begin + (end - begin) * PROBES[:-1]), end]


def _first_hidden_change(values: np.ndarray) -> float:
    """The first fraction of the step at which the interpolated values have changed sign."""
    with np.errstate(invalid="ignore"):
        near = values[:, np.abs(values).min(axis=0) < np.ptp(values, axis=0) / 2]
    first = np.inf
    for start in range(0, near.shape[1], _CHUNK):
        chunk = near[:, start : start + _CHUNK]
        fine = interpolated(chunk) * np.sign(chunk[0])
        first = FINE[(fine < 0).any(axis=1)].min(initial=first)
        # A parabola through each minimum finds a dip that falls between the fine points.
        rows, columns = np.nonzero((fine[1:-1] < fine[:-2]) & (fine[1:-1] <= fine[2:]))
        left, middle, right = (fine[rows + i, columns] for i in range(3))
        shifts = (left - right) / (2 * ((left - middle) + (right - middle)))
        dips = middle + shifts * (right - left) / 4 < 0
        first = (FINE[rows + 1] + shifts * (FINE[1] - FINE[0]))[dips].min(initial=first)
    return float(first)
