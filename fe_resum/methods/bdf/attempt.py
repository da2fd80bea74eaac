"""Tries one implicit step, and judges it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fe_resum.control.features import FeatureSearch
from fe_resum.control.implicit import ImplicitEquations
from fe_resum.control.system import System
from fe_resum.methods.bdf.branches import changes_of_sign, telling_fractions
from fe_resum.methods.bdf.error_scale import ErrorScale
from fe_resum.methods.bdf.history import History, States
from fe_resum.methods.bdf.newton import Newton
from fe_resum.methods.bdf.step_size import Errors
from fe_resum.numerics.norm import Tolerance

# What a search for features usually evaluates.
_FEATURE_SAMPLES = 3
# A step that leaves its constraints by more allowed errors than this has passed a jump in them.
_GREATEST_DRIFT = 10.0
# From this fraction of the allowed error on, noise takes part in setting the step.
_NOISY = 0.1


@dataclass(frozen=True)
class Trial:
    """A step whose equations were solved.

    Attributes:
        history: With the step in it.
        rough: Whether its correction is unlike the last one: noise, or an unresolved oscillation.
        switch_values: At its end.
        first_change: The fraction of the step at which a branch first changes, or a feature is
            missed; infinite if none.
    """

    history: History
    errors: Errors
    rough: bool = False
    switch_values: np.ndarray | None = None
    first_change: float = math.inf


class Attempts:
    """Makes trials. All methods are collective."""

    def __init__(self, system: System, equations: ImplicitEquations, newton: Newton) -> None:
        self._system, self._equations, self._newton = system, equations, newton
        self._old_noise: np.ndarray | float = 0.0
        self._amplification, self._trials_left = 1.0, 0

    def note_resampling(self, factor: float, order: int) -> None:
        """A history that is stretched has its noise amplified, until new steps have replaced it."""
        self._old_noise, self._trials_left = self._newton.noise, order + 1
        self._amplification = max(factor, 1.0) ** order

    def __call__(
        self,
        history: History,
        end: float,
        tolerance: Tolerance,
        sizes: np.ndarray,
        last: Trial | None,
        *,
        leaping: bool,
    ) -> Trial | None:
        """The step to `end`, after the accepted trial `last`; None if no solution is found."""
        equations, newton, order = self._equations, self._newton, history.order
        wary = self._system.has_switches or equations.has_curved_constraints
        rough = last is not None and last.rough
        solved = newton.corrected(
            history, end, tolerance, sizes, wary=wary, rough=rough, leaping=leaping
        )
        if solved is None:
            return None
        correction, scale = solved
        if self._trials_left:
            self._trials_left -= 1
            # A field that is mostly noise would never let the step grow out of that.
            inherited = (self._old_noise > _NOISY * scale.allowed) * self._old_noise
            scale = replace(scale, noise=np.maximum(scale.noise, self._amplification * inherited))
        advanced = history.advanced(end, correction)
        differences = equations.sizes(advanced.differences[1:])
        if len(history.differences) > order + 1:
            change = equations.sizes(correction - history.differences[-1])
            *lowest, lower, own, higher = scale.of_orders(np.vstack([differences, change]))
        else:
            *lowest, lower, own, higher = *scale.of_orders(differences), math.inf
        errors = Errors(lower, own, higher, tuple(lowest[1:]))
        rough = math.inf > higher * (order + 2) > own * (order + 1)
        if own <= 1 and equations.has_limited_domain and not self._is_in_domain(advanced):
            return None
        if own <= 1 and (excess := self._project(advanced, scale)) > 1:
            return Trial(advanced, Errors(excess, excess, math.inf), rough)
        if own <= 1 and (missed := self._missed_feature(advanced, history.time, tolerance, scale)):
            fraction, error = missed
            return Trial(advanced, Errors(error, error, math.inf), rough, None, fraction)
        if not self._system.has_switches:
            return Trial(advanced, errors, rough)

        known = None if last is None else last.switch_values
        first = self._switch_values(advanced, history.time) if known is None else known
        middle, final = (self._switch_values(advanced, t) for t in ((history.time + end) / 2, end))
        changes = changes_of_sign(first, middle, final, tolerance.norm)
        if own > 1 or not len(changes):
            return Trial(advanced, errors, rough, final, changes.min(initial=math.inf))
        times = history.time + (end - history.time) * telling_fractions(changes)
        worst = max(self._defect(advanced, time, scale) for time in times)
        if worst > 1:
            errors = Errors(max(lower, worst), worst, math.inf)
        return Trial(advanced, errors, rough, final, float(changes[0]))

    def _project(self, history: History, scale: ErrorScale) -> float:
        """Moves a new history onto the constraints; returns how far, over what is allowed."""
        equations, newton, vector = self._equations, self._newton, history.differences[0]
        if not equations.has_curved_constraints:
            return 0.0
        assert newton.pencil is not None
        drift = equations.drift(history.time, vector, newton.pencil, history.shift)
        newton.work += newton.iteration_work
        vector -= drift
        return scale(equations.sizes(drift)) / _GREATEST_DRIFT

    def _missed_feature(
        self, history: History, begin: float, tolerance: Tolerance, scale: ErrorScale
    ) -> tuple[float, float] | None:
        """The fraction of the step at which it first jumps over something, and that error."""
        if not self._system.features:
            return None
        self._newton.work += _FEATURE_SAMPLES * self._equations.residual_work
        states, step = States(history, self._equations.state), history.time - begin
        search = FeatureSearch(self._system, states, begin, history.time, tolerance.norm)
        for time in search:
            if (error := self._defect(history, time, scale)) > 1:
                return (time - begin) / step, error
        return None if search.end == history.time else ((search.end - begin) / step, math.inf)

    def _is_in_domain(self, history: History) -> bool:
        vector, rate = history.differences[0], history(history.time, 1)
        return self._equations.is_finite(self._equations.residual(history.time, vector, rate))

    def _switch_values(self, history: History, time: float) -> np.ndarray:
        self._newton.work += self._equations.residual_work
        return self._system.switch_values(time, self._equations.state(history(time)))

    def _defect(self, history: History, time: float, scale: ErrorScale) -> float:
        """The error that the residual at a time inside the step would cause."""
        equations, pencil = self._equations, self._newton.pencil
        assert pencil is not None
        vector, rate = history(time), history(time, 1)
        imposed = vector.copy()
        equations.impose(time, imposed, rate, history.shift)
        residual = equations.residual(time, imposed, rate)
        error = pencil.solve(residual, loosely=True) + (vector - imposed)
        self._newton.work += self._newton.iteration_work
        return scale(equations.sizes(error), 2.0**history.order)
