"""Chooses the steps, the shift and the basis of `summation="shifted"`."""

import math
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import NamedTuple

import numpy as np

from fe_resum.control.method import Goal, Segment, collapse, not_finite
from fe_resum.control.options import StepOptions
from fe_resum.errors import OptionError, StepFailure
from fe_resum.linalg.solver import UnsolvableMatrix
from fe_resum.methods.shifted.krylov import IndefiniteProduct, KrylovBasis
from fe_resum.methods.shifted.linear_parts import LinearParts
from fe_resum.methods.shifted.resolvent import STEP_IN_SHIFTS, LinearPencil, ShiftedInverse
from fe_resum.methods.shifted.sum import WINDOW, LinearProblem, Piece, ShiftedSolution
from fe_resum.numerics.norm import Tolerance
from fe_resum.numerics.rounding import collapsed_step
from fe_resum.numerics.statistics import Statistics
from fe_resum.systems.form_system import FormSystem

_BASIS_SIZE, _ROWS_PER_LOAD = 64, 20
# About what a factorisation costs. One is made once an unsuitable shift has cost as much.
_FACTORISATION_IN_SOLVES = 60


def check_shifted_options(options: StepOptions) -> None:
    """Refuses the options that only a Taylor series has."""
    if options.order or options.fixed_step or options.criterion != "estimate":
        raise OptionError(
            'summation="shifted" chooses its own number of terms and its own steps: leave out '
            "order, fixed_step and criterion. max_step limits the steps."
        )


class _Stretch(NamedTuple):
    """A solution, and the time up to which it is within its tolerance."""

    solution: ShiftedSolution
    tolerance: Tolerance
    valid_until: float


class ShiftedMethod:
    """See `Method`. It expands about `1 / shift` in the Laplace domain, and bounds its own error.

    Steps share a basis while it serves.
    """

    def __init__(
        self, system: FormSystem, parts: LinearParts, options: StepOptions, stats: Statistics
    ) -> None:
        self._system, self._parts, self._options, self._stats = system, parts, options, stats
        self._is_settled = False
        self._inverse: ShiftedInverse | None = None
        self._basis: KrylovBasis | None = None
        self._latest: _Stretch | None = None
        self._revision, self._undisturbed_since = -1, 0.0
        self._longest = self._ideal = math.inf
        self._count = self._wasted_solves = 0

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
        try:
            self._latest = self._new_stretch(time, state, tolerance, span)
        except BaseException as error:
            self._basis = None
            if not isinstance(error, FloatingPointError):
                raise
            raise StepFailure(
                f"The solution is not finite just after t = {time:.9g}. Look for NaN or "
                "overflow in the data, and check the signs in the equation.",
                time,
            ) from None
        solving = stats.solve_time + stats.factorization_time - solving
        stats.summation_time += perf_counter() - started - solving
        return self._latest

    def _new_stretch(
        self, time: float, state: np.ndarray, tolerance: Tolerance, span: float
    ) -> _Stretch:
        system, parts = self._system, self._parts
        # Looking ahead lets a run of short calls share few expansions.
        wanted = max(span, 3 * (time - self._undisturbed_since))
        if not system.autonomous:  # max_step is how a user makes a short pulse seen
            wanted = min(wanted, max(self._options.max_step, span))
        end = system.next_switch(time + min(wanted, self._longest))
        accuracy = 1e-4 * (tolerance.rtol or 1e-10)
        loads, length = parts.forcing(time, end - time, accuracy)
        if not length:
            raise StepFailure(
                f"The sources or boundary data are singular or not finite just after t = "
                f"{time:.12g}. Look for a division by zero, or a root or logarithm there.",
                time,
            )
        # The errors of n expansions add up to only log(n) shares.
        self._count += 1
        share = max(1 / self._count, 1e-3) * (1.0 if system.algebraic is None else 1e-2)
        allowed = replace(tolerance, rtol=share * tolerance.rtol, atol=share * tolerance.atol)
        problem = LinearProblem(state, parts.fixed, loads, length, allowed)
        # A step that a switch cuts short says little about the steps to come.
        usual = length if length < end - time else max(length, min(wanted, self._longest) / 16)
        try:
            piece = self._piece(problem, time, usual)
        except IndefiniteProduct:
            parts.pencil.by_energy, self._basis = False, None
            piece = self._piece(problem, time, usual)
        if piece.last < end - time:
            self._longest = 2 * piece.last
        else:
            self._longest = max(self._longest, 2 * length)
        solution = ShiftedSolution(time, problem, piece, partial(_new_basis, parts.pencil))
        valid_until = end if piece.last == end - time else time + piece.last
        return _Stretch(solution, tolerance, valid_until)

    def _piece(self, problem: LinearProblem, time: float, usual_step: float) -> Piece:
        """The solution as far as one basis reaches, with a new shift if that is worth its cost."""
        pencil, horizon, inverse = self._parts.pencil, problem.length, self._inverse
        if inverse is None or inverse.pencil is not pencil or horizon > 1e4 * inverse.shift:
            inverse = self._refactorise(usual_step)
        elif self._wasted_solves > _FACTORISATION_IN_SOLVES and not _suits(inverse, self._ideal):
            inverse = self._refactorise(self._ideal)
        solves = self._stats.solves
        while True:
            basis = self._basis
            reused = basis is not None and problem.fits(basis)
            if basis is None or not reused:
                self._basis = basis = _empty_basis(inverse, problem)
            piece = Piece(problem, basis, WINDOW * horizon, horizon)
            if piece.last == horizon:
                break
            self._basis = None
            if piece.last >= (horizon / 2 if reused else 4 * inverse.shift):
                break
            if not reused:
                horizon = min(horizon, max(2 * piece.last, 2 * inverse.shift))
                if horizon < collapsed_step(time) or horizon < 1e-14 * problem.length:
                    raise StepFailure(
                        f"The step collapsed at t = {time:.12g}. Check the signs in the equation, "
                        "and raise rtol if it is near the linear solver's accuracy.",
                        time,
                    )
                inverse, solves = self._refactorise(horizon / 4), self._stats.solves
        # Where the basis limits the step, as with waves, a shorter shift does better.
        self._ideal = piece.last if piece.last == problem.length else piece.last / 3
        if not _suits(inverse, self._ideal):
            self._wasted_solves += self._stats.solves - solves
        return piece

    def _refactorise(self, horizon: float) -> ShiftedInverse:
        self._inverse = self._basis = None
        self._wasted_solves = 0
        self._inverse = _inverse_for(self._parts.pencil, horizon)
        return self._inverse


def _suits(inverse: ShiftedInverse, horizon: float) -> bool:
    return 1 / 3 <= horizon / (STEP_IN_SHIFTS * inverse.shift) <= 8


def _inverse_for(pencil: LinearPencil, horizon: float) -> ShiftedInverse:
    stats = pencil.settings.stats
    started = perf_counter()
    try:
        # A shift may hit a growing mode's rate, or be so long that the mass is lost in rounding.
        for fraction in (1.0, 0.3, 1e-3, 1e-6):
            try:
                return ShiftedInverse(pencil, fraction * horizon / STEP_IN_SHIFTS)
            except UnsolvableMatrix as error:
                cause = str(error)
    finally:
        stats.factorization_time += perf_counter() - started
    raise StepFailure(
        f"The shifted matrix {cause}. Check the coefficients, and that every field has an equation."
    )


def _empty_basis(inverse: ShiftedInverse, problem: LinearProblem) -> KrylovBasis:
    capacity = _BASIS_SIZE + _ROWS_PER_LOAD * len(problem.loads)
    return KrylovBasis(inverse, problem.tolerance.norm, capacity)


def _new_basis(pencil: LinearPencil, problem: LinearProblem, horizon: float) -> KrylovBasis:
    return _empty_basis(_inverse_for(pencil, horizon), problem)
