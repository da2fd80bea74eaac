"""Chooses the steps of `method="shifted"`."""

import math
from functools import partial
from time import perf_counter
from typing import NamedTuple

import numpy as np

from fe_resum.control.features import FeatureSearch
from fe_resum.control.method import Goal, Segment, collapse, not_finite
from fe_resum.control.options import StepOptions
from fe_resum.errors import OptionError, StepFailure
from fe_resum.linalg.solver import LinearSolver
from fe_resum.methods.shifted.linear_parts import LinearParts
from fe_resum.methods.shifted.problem import LinearProblem
from fe_resum.methods.shifted.reach import GROWTH, Reach
from fe_resum.methods.shifted.solution import ShiftedSolution
from fe_resum.numerics.norm import Tolerance
from fe_resum.numerics.rounding import collapsed_step
from fe_resum.numerics.statistics import Statistics
from fe_resum.systems.form_system import FormSystem

# An expansion may reach this multiple of the time for which nothing has been changed.
_LOOK_AHEAD = 3
# A step that a switch cuts short says little: the shift suits at least this part of the wanted one.
_USUAL_PART = 1 / 16
# The data are this much more accurate than rtol, since their errors are in no estimate.
_DATA_SHARE = 1e-4
# Stands for rtol there if only atol is given.
_DEFAULT_RTOL = 1e-10
# The n-th expansion has 1 / n of the tolerance, which adds up to only log(n); but at least this.
_LEAST_SHARE = 1e-3
# A field without Dt has no estimate, so the others that determine it are held this much tighter.
_ALGEBRAIC_SHARE = 1e-2


def check_shifted_options(options: StepOptions) -> None:
    """Refuses the options that only a Taylor series has."""
    if options.order or options.fixed_step or options.criterion != "estimate":
        raise OptionError(
            'method="shifted" chooses its own number of terms and its own steps: leave out '
            "order, fixed_step and criterion, or leave method out. max_step limits the steps."
        )


class _Stretch(NamedTuple):
    """A solution, and the time up to which it is within its tolerance."""

    solution: ShiftedSolution
    tolerance: Tolerance
    valid_until: float


class ShiftedMethod:
    """See `Method`. It expands about `1 / shift` in the Laplace domain, and judges its error."""

    def __init__(
        self, system: FormSystem, parts: LinearParts, options: StepOptions, stats: Statistics
    ) -> None:
        self._system, self._parts, self._options, self._stats = system, parts, options, stats
        self._is_settled = False
        self._reach = Reach()
        self._latest: _Stretch | None = None
        self._revision, self._undisturbed_since = -1, 0.0
        self._longest, self._count = math.inf, 0

    @property
    def work(self) -> float:
        """The estimated cost so far in nanoseconds, without sparse solves and factorisations."""
        return self._parts.work.total

    @property
    def solver(self) -> LinearSolver | None:
        """The solver with the present shifted matrix; None before the first step."""
        balance = self._reach.balance
        return None if balance is None else balance.inverse.solver

    def restart(self) -> None:
        self._is_settled = False

    def settle(self, time: float, state: np.ndarray) -> np.ndarray:
        if not self._is_settled:
            state = state.copy()
            if not self._made_consistent(time, state):
                raise not_finite(time)
            self._is_settled = True
        return state

    def step(self, time: float, state: np.ndarray, goal: Goal) -> Segment:
        state = self.settle(time, state)
        solution, tolerance, valid_until = self._stretch(time, state, goal.stop - time)
        if valid_until < min(goal.stop, time + collapsed_step(time)):
            raise collapse(time, met_nan=False)
        end = self._system.next_switch(min(goal.stop, valid_until))
        if goal.probed:
            end = solution.plain_until(time, end)
        state = solution(end)
        self._parts.work.add(calls=60, vectors=40)
        if not self._made_consistent(end, state):
            raise collapse(time, met_nan=True)
        return Segment(time, end, state, solution, tolerance, "shifted")

    def _made_consistent(self, time: float, state: np.ndarray) -> bool:
        """Moves a state onto the boundary data and constraints; returns whether it is finite."""
        with np.errstate(over="ignore", invalid="ignore"):
            self._system.make_consistent(time, state)
        return bool(np.isfinite(self._system.norm(state)).all())

    def _stretch(self, time: float, state: np.ndarray, span: float) -> _Stretch:
        stats, latest, tolerance = self._stats, self._latest, self._system.tolerance(state)
        if self._revision != self._system.revision:
            self._revision, self._undisturbed_since = self._system.revision, time
        elif latest and latest.solution.start <= time < latest.valid_until - collapsed_step(time):
            return latest
        self._latest = None
        started, solving = perf_counter(), stats.solve_time + stats.factorization_time
        self._latest = self._new_stretch(time, state, tolerance, span)
        solving = stats.solve_time + stats.factorization_time - solving
        stats.summation_time += perf_counter() - started - solving
        return self._latest

    def _new_stretch(
        self, time: float, state: np.ndarray, tolerance: Tolerance, span: float
    ) -> _Stretch:
        system, parts = self._system, self._parts
        # Looking ahead lets a run of short calls share few expansions.
        wanted = max(span, _LOOK_AHEAD * (time - self._undisturbed_since))
        if not system.autonomous:
            wanted = min(wanted, max(self._options.max_step, span))
        wanted = min(wanted, self._longest)
        end = system.next_switch(time + wanted)
        accuracy = _DATA_SHARE * (tolerance.rtol or _DEFAULT_RTOL)
        # In a linear form no feature depends on the state, so any will do.
        search = partial(FeatureSearch, system, lambda *_: state, time, norm=tolerance.norm)
        loads, length = parts.forcing(
            time, end - time, accuracy, search if system.features else None
        )
        if not length:
            raise StepFailure(
                f"The sources or boundary data are singular or not finite just after t = "
                f"{time:.12g}. Look for a division by zero, or a root or logarithm there.",
                time,
            )
        self._count += 1
        share = max(1 / self._count, _LEAST_SHARE)
        share *= _ALGEBRAIC_SHARE if parts.pencil.has_algebraic else 1.0
        problem = LinearProblem(time, state, parts.fixed, loads, length, tolerance, share)
        usual = length if length < end - time else max(length, _USUAL_PART * wanted)
        piece = self._reach(parts.pencil, problem, length, usual)
        if piece.last < end - time:
            self._longest = GROWTH * piece.last
        else:
            self._longest = max(self._longest, GROWTH * length)
        valid_until = end if piece.last == end - time else time + piece.last
        return _Stretch(ShiftedSolution(problem, piece), tolerance, valid_until)
