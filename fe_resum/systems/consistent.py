"""Consistent initial values for a form without a series.

A backward Euler step far shorter than any time scale leaves alone whatever has a mass, and solves
for all the rest. So it need not be known which dofs, or which sums of them, those are.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from fe_resum.control.implicit import Pencil
from fe_resum.linalg.solver import UnsolvableMatrix
from fe_resum.numerics.rounding import SOLVE
from fe_resum.parallel import on_any_rank
from fe_resum.systems.form_system import FormSystem

if TYPE_CHECKING:
    from fe_resum.systems.implicit import FormEquations

# The shortest step with a solvable matrix is taken. Where the mass matrix is singular only by
# cancellation, its rounding errors swamp the other terms in the first of these.
_SHIFTS = (10.0 ** np.arange(-30, 13, 3)).tolist()
# Newton's method leaves this share of rtol.
_ACCURACY = 1e-3
# A power of the unknown converges only by a third in each iteration, until it is near.
_MOST_ITERATIONS = 100
# A damped step is cut by this factor, and to no less than the second.
_CUT, _LEAST_DAMPING = 0.4, 1e-12
# The fraction of a jump in the boundary values from which the residual's slope is taken.
_SLOPE_FRACTION = 1e-7
# One sample of the rounding noise, times this, bounds the others.
_NOISE_MARGIN = 8.0
# An entry has jumped if the first step has moved it this many times as far as the second.
_JUMP = 100.0
# Steps that are this many times the least solvable one leave room to be shortened.
_ROOM = 1e4
# A slope that changes more from one such step to the next is that of a transient, and misleads.
_STEADY_SLOPE = 0.1


class ConsistentStates:
    """All methods are collective.

    Args:
        system: Its data must have been entered.
        equations: Those of the system.
    """

    def __init__(self, system: FormSystem, equations: "FormEquations") -> None:
        self._system, self._equations, self._layout = system, equations, system.layout
        self._rtol = max(system.options.rtol, SOLVE / _ACCURACY)
        self._shift = _SHIFTS[0]

    def check(self, time: float, state: np.ndarray) -> None:
        """Raises `UnsolvableMatrix` if no step at all can be solved for."""
        next(self._solvable(time, state))

    def __call__(self, time: float, state: np.ndarray) -> np.ndarray | None:
        """The consistent state; None if none is found. May raise `UnsolvableMatrix`."""
        for is_shaken in self._solvable(time, state):
            with suppress(_NoSolution, UnsolvableMatrix), np.errstate(all="ignore"):
                return self._found(time, state, is_shaken)
        return None

    def slope(self, time: float, state: np.ndarray, step: float) -> np.ndarray:
        """The rate of a consistent state's vector, from two short steps; zero on failure."""
        step, vectors = max(step, _ROOM * self._shift), [self._equations.vector(time, state)]
        slopes, pencil = [], None
        try:
            for end in (time + step, time + 2 * step):
                with np.errstate(all="ignore"):
                    later = _Step(self._system, self._equations, end, step, vectors[-1], False)
                    change = later.solved(self._rtol, pencil=pencil)
                slopes.append((change + (later.start - vectors[-1])) / step + later.drift_rate)
                vectors.append(vectors[-1] + step * slopes[-1])
                pencil = later.pencil
        except (_NoSolution, UnsolvableMatrix):
            return np.zeros_like(vectors[0])
        self._system.expect(self._equations.state(vectors[1]))
        # The first slope alone would agree with a step of its length, however wrong both were.
        first, second = slopes
        return (2 * first - second) * (np.abs(second - first) <= _STEADY_SLOPE * np.abs(first))

    def _solvable(self, time: float, state: np.ndarray) -> Iterator[bool]:
        """Sets the shift, and yields whether the state must be shaken for it to be solvable."""
        cause, has_yielded = UnsolvableMatrix("is singular"), False
        vector = self._equations.vector(time, state)
        # A power of the unknown has no slope at zero, which is the usual first guess.
        for is_shaken in (False, True) if self._system.is_nonlinear else (False,):
            for shift in _SHIFTS:
                try:
                    with np.errstate(all="ignore"):
                        step = _Step(self._system, self._equations, time, shift, vector)
                        step.factorised(step.guess(is_shaken))
                except UnsolvableMatrix as error:
                    cause = error
                    continue
                self._shift, has_yielded = shift, True
                yield is_shaken
                break
        if not has_yielded:
            raise cause

    def _found(self, time: float, given: np.ndarray, is_shaken: bool) -> np.ndarray:
        state, layout = given.copy(), self._layout
        layout.clear_unused(state)
        for depth in range(max(self._system.structure.lags.values()), 0, -1):
            step = self._step(time, state, self._shift, depth)
            state = self._equations.state(step.start + step.solved(self._rtol, is_shaken))
        first = self._step(time, state, self._shift)
        jump = first.solved(self._rtol, is_shaken)
        # After a jump the rates are of no use, and so are the multipliers that depend on them.
        second = self._step(time, self._equations.state(first.start + jump), self._shift)
        rest = second.solved(self._rtol, pencil=first.pencil)
        follows = np.zeros(len(jump), bool)
        follows[: layout.size] = layout.orders == 0
        moved = follows | (np.abs(jump) > _JUMP * np.abs(rest))
        found = self._equations.state(np.where(moved, second.start + rest, first.start))
        return self._with_hidden_multipliers(time, found, state, second.noise)

    def _with_hidden_multipliers(
        self, time: float, state: np.ndarray, guess: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        """Mends fields that are rounding errors over the shift, as where a coefficient is zero."""
        system, norm = self._system, self._system.norm
        sizes = norm(state)
        is_known = self._layout.repeated(self._layout.by_dof(system.structure.lags) > 0)
        hidden = (noise > self._rtol * sizes) & (norm(is_known * 1.0) == 0)
        if not hidden.any():
            return state
        entries = np.concatenate([f for f, flag in zip(norm.fields, hidden, strict=True) if flag])
        start = state.copy()
        start[entries] = guess[entries]
        vector, candidate, last_gap = self._equations.vector(time, start), state.copy(), np.inf
        # With longer steps the rounding error falls, and then the step's own error rises.
        for shift in (shift for shift in _SHIFTS if shift > self._shift):
            shift = (time + shift) - time or shift
            step = _Step(system, self._equations, time + shift, shift, vector, False)
            try:
                later = self._equations.state(step.start + step.solved(self._rtol))
            except (_NoSolution, UnsolvableMatrix):
                break
            gaps = norm(later - candidate)[hidden]
            if not (gaps <= last_gap).all():
                break
            state[entries], candidate, last_gap = candidate[entries], later, gaps
            if (gaps <= _ACCURACY * self._rtol * norm(later)[hidden]).all():
                break
        return state

    def _step(self, time: float, state: np.ndarray, shift: float, depth: int = 0) -> "_Step":
        system, layout = self._system, self._layout
        state, bounded = state.copy(), system.with_boundary_values(time, state)
        # A jump that sends an impulse through the mass term, or that Newton's method must spread
        # into the domain, is left to the step.
        at_once = layout.repeated(layout.orders > (0 if system.structure.has_plain_mass else 1))
        np.copyto(state, bounded, where=at_once)
        vector = self._equations.vector(time, state)
        return _Step(system, self._equations, time, shift, vector, depth=depth)


class _NoSolution(Exception):
    """Raised on every rank."""


class _Step:
    """One backward Euler step, solved by a damped Newton method (Deuflhard 2004).

    The unknown is the change of the vector, so that a rate does not suffer from cancellation.

    Args:
        system: The form.
        equations: Its equations.
        time: That of the data.
        shift: The step's length.
        vector: Where it starts.
        jumps: Whether boundary values that differ from the vector's have jumped, and not moved.
        depth: If not 0, the step only projects onto the constraints; see `FormEquations.violation`.

    Attributes:
        start: The vector that the change is added to.
        drift_rate: The part of the vector's rate that the change does not hold.
        pencil: The last that `solved` has used.
        noise: The rounding error of the last solution in each field.
    """

    def __init__(
        self,
        system: FormSystem,
        equations: "FormEquations",
        time: float,
        shift: float,
        vector: np.ndarray,
        jumps: bool = True,
        *,
        depth: int = 0,
    ) -> None:
        self._equations, self._time, self._shift, self._depth = equations, time, shift, depth
        self._system, self._layout = system, system.layout
        layout, target = system.layout, vector.copy()
        self.drift_rate = np.zeros_like(vector)
        if len(layout.functions) == 2:
            velocity = layout.levels(vector)[1]
            self.drift_rate[: layout.size] = velocity * ~system.boundary.fixed
        self._rate = self.drift_rate.copy()
        equations.impose(time, target, self._rate, shift)
        self._moved = equations.moved_at(depth, len(vector))
        self._jump = (target - vector) * self._moved * jumps
        self.start = vector if jumps else target
        self._jumping = self._jump != 0

    def guess(self, is_shaken: bool) -> np.ndarray:
        """The change to start from: none, or a rough one of about the size of each field."""
        layout, change = self._layout, np.zeros_like(self.start)
        if is_shaken:
            random = np.random.default_rng(layout.comm.rank)
            for entries, size in zip(
                layout.fields, self._equations.sizes(self.start), strict=False
            ):
                change[entries] = (size or 1.0) * random.uniform(0.5, 1, len(entries))
            change[: layout.length] *= layout.repeated(~self._system.boundary.fixed)
            change[: layout.length] *= layout.repeated(layout.orders < 2)
            layout.clear_unused(change)
        return change * self._moved

    def factorised(self, change: np.ndarray) -> Pencil:
        """The pencil at a change. May raise `UnsolvableMatrix`."""
        pencil = self._equations.pencil(self._time, *self._point(change))
        pencil.factorise(self._shift)
        return pencil

    def solved(
        self, rtol: float, is_shaken: bool = False, pencil: Pencil | None = None
    ) -> np.ndarray:
        """The change, by the newest pencil if that is given and will do.

        May raise `_NoSolution` or `UnsolvableMatrix`.
        """
        sizes, change = self._equations.sizes, self.guess(is_shaken)
        for _ in range(_MOST_ITERATIONS):
            is_fresh, self.pencil = pencil is None, pencil or self.factorised(change)
            update, pencil = self._update(change), None
            vectors = [self.start + change, self.start + change - update, update]
            before, after, lengths = sizes(np.array(vectors))
            if not np.isfinite(lengths).all():
                break
            self.noise = sizes(self.pencil.rounding_noise(vectors[1]))
            allowed = _ACCURACY * rtol * np.maximum(before, after) + _NOISE_MARGIN * self.noise
            if (lengths <= allowed).all():
                return change - update
            damped = self._damped(change, update, allowed, _LEAST_DAMPING if is_fresh else 1.0)
            if damped is not None:
                change, update = damped
                if (sizes(update) <= allowed).all():
                    return change - update
            elif is_fresh:
                break
        raise _NoSolution

    def _damped(
        self, change: np.ndarray, update: np.ndarray, allowed: np.ndarray, least: float
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """A change whose update is shorter than the last, and that update."""
        damping, lengths = 1.0, self._equations.sizes(update) / allowed
        judged = lengths > 1
        while damping >= least:
            trial = change - damping * update
            following = self._update(trial)
            new = self._equations.sizes(following)
            is_shorter = math.hypot(*(new / allowed)[judged]) < math.hypot(*lengths[judged])
            if is_shorter and np.isfinite(new).all():
                return trial, following
            damping *= _CUT
        return None

    def _point(self, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.start + change, self._rate + (0.0 if self._depth else change / self._shift)

    def _update(self, change: np.ndarray) -> np.ndarray:
        """Newton's correction to subtract, which also makes the rest of the boundary's jump."""
        vector, rate = self._point(change)
        left = (self._jump - change) * self._jumping
        residual = whole = self._residual(vector, rate)
        if self._depth:
            residual = self._equations.violation(self._time, vector, self._depth, self._shift)
        if on_any_rank(self._layout.comm, left.any()):
            part = _SLOPE_FRACTION * left
            moved = self._residual(vector + part, rate + part / self._shift)
            residual = residual + (moved - whole) / _SLOPE_FRACTION
        if not self._equations.is_finite(residual):
            return np.full_like(change, np.nan)
        return np.where(self._moved, self.pencil.solve(residual) - left, 0.0)

    def _residual(self, vector: np.ndarray, rate: np.ndarray) -> np.ndarray:
        residual = self._equations.residual(self._time, vector, rate)
        if self._depth:
            violation = self._equations.violation(self._time, vector, self._depth, self._shift)
            rows = np.flatnonzero(self._layout.by_dof(self._system.structure.lags))
            residual[rows] = violation[rows]
        return residual
