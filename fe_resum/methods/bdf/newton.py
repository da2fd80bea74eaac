"""Solves the equations of an implicit step, and keeps a factor for as long as that pays."""

import math
from dataclasses import dataclass

import numpy as np

from fe_resum.control.implicit import ImplicitEquations, Pencil
from fe_resum.methods.bdf.error_scale import ErrorScale, step_share
from fe_resum.methods.bdf.history import History
from fe_resum.numerics.norm import Tolerance

# What Newton's method may leave, in errors allowed to the step. The next predictions amplify it.
_ACCURACY = 0.06
# A smaller correction says nothing about the rate of convergence, and needs no successor.
_NEGLIGIBLE = 1e-4
# While the corrections are rough, this fraction of each is left at most: order 5 would amplify
# more than 1 / 63 from step to step.
_STABLE_FRACTION = 0.01
# From this rate on it pays to start from the last correction, which amplifies twice as much.
_SLOW = 0.05
# A factor that converges more slowly than this, or needs more iterations, is made anew.
_SLOWEST, _MOST_ITERATIONS = 0.5, 5
# So is one whose extra iterations have cost this fraction of that: its errors also roughen steps.
_REFRESH = 0.6
# How many factors one step may try before it is shortened.
_MOST_FACTORS, _MOST_FACTORS_IN_A_LEAP = 4, 50
# A first correction of this many allowed errors dooms the step, however well it converges.
_HOPELESS = 100.0
# The rate of convergence is measured when the factor's age has doubled, or within these steps.
_SHORTEST_TRUST, _LONGEST_TRUST = 4, 10
# The rate that is assumed with derivatives from the step's own prediction.
_FRESH_CONTRACTION = 0.009
# Shifts that differ by less, as through the rounding of times, share a factor.
_SAME_SHIFT = 1e-3
# One sample of the rounding noise, times this, bounds the others.
_NOISE_MARGIN = 4.0
# It serves for this many steps, and for shifts within this factor.
_NOISE_AGE, _NOISE_RANGE = 50, 5.0
# Estimated nanoseconds for an iteration besides residual and solve.
_ITERATION_OVERHEAD = 6e4


@dataclass
class _Iterate:
    """Where the iteration stands. `correction` is its distance from the prediction."""

    time: float
    vector: np.ndarray
    rate: np.ndarray
    correction: np.ndarray
    residual: np.ndarray


class Newton:
    """A simplified Newton iteration. All methods are collective.

    Attributes:
        pencil: The factorised one, if any.
        noise: The rounding error of a solution in each field.
        fastest_rate: That of the last pencil.
        work: Estimated nanoseconds spent so far.
    """

    def __init__(self, equations: ImplicitEquations) -> None:
        self._equations = equations
        self.pencil: Pencil | None = None
        self.noise: np.ndarray | float = 0.0
        self.work = self.fastest_rate = 0.0
        self._shift = self._wasted = self._noise_shift = self._solve_error = 0.0
        self._noise_age, self._is_hopeless = 0, False
        # By how much the rate of convergence worsens in each step.
        self._drift, self._age, self._measured_at = math.nan, 0, 0
        self._probed_at = 0
        self.iteration_work = self.factorisation_work = 0.0

    def discard_factor(self) -> None:
        """Has the next step make a new one."""
        self.pencil, self._noise_shift, self._drift = None, 0.0, math.nan

    def has_factor_for(self, shift: float) -> bool:
        """Whether a step with this shift would use the present factor."""
        suits = abs(shift - self._shift) <= _SAME_SHIFT * shift
        return (
            self.pencil is not None and suits and self._wasted < _REFRESH * self.factorisation_work
        )

    def factorise(self, time: float, vector: np.ndarray, rate: np.ndarray, shift: float) -> Pencil:
        """Makes a factor from the derivatives at a point. May raise `UnsolvableMatrix`."""
        equations, self.pencil = self._equations, None
        pencil = equations.pencil(time, vector, rate)
        pencil.factorise(shift)
        self.fastest_rate = pencil.fastest_rate()
        self._noise_age += self._age + 1
        if (
            self._noise_age > _NOISE_AGE
            or not 1 / _NOISE_RANGE < self._noise_shift / shift < _NOISE_RANGE
        ):
            self.noise = _NOISE_MARGIN * equations.sizes(pencil.rounding_noise(vector))
            self._noise_age, self._noise_shift = 0, shift
        self.iteration_work = pencil.solve_work + equations.residual_work + _ITERATION_OVERHEAD
        self.factorisation_work = pencil.factorisation_work + self.iteration_work
        self.work += self.factorisation_work
        # A longer step lets the derivatives change more, and gives them more weight.
        self._drift *= max(shift / (self._shift or shift), 1.0) ** 2
        self.pencil, self._shift, self._solve_error = pencil, shift, pencil.loose_error
        self._age = self._measured_at = self._probed_at = 0
        self._wasted = 0.0
        return pencil

    def corrected(
        self,
        history: History,
        time: float,
        tolerance: Tolerance,
        sizes: np.ndarray,
        *,
        wary: bool,
        rough: bool,
        leaping: bool = False,
    ) -> tuple[np.ndarray, ErrorScale] | None:
        """What to add to the predicted vector, and the scale of its errors; None on failure.

        Args:
            history: Predicts the step.
            time: The step's end.
            tolerance: Of the step.
            sizes: Errors are relative to these, or to the predicted ones if greater.
            wary: Whether the derivatives may have jumped, so that no earlier rate can be trusted.
            rough: Whether the last corrections were not smooth in time.
            leaping: Whether the step is taken whatever its error, so that it must be solved.
        """
        equations, shift = self._equations, history.shift
        predicted, rate = history.predicted()
        vector = predicted.copy()
        is_slow = self._drift * self._age > _SLOW
        if is_slow and not rough and len(history.differences) > history.order + 1:
            vector += history.differences[-1]
            rate += history.differences[-1] / shift
        equations.impose(time, vector, rate, shift)
        sizes = np.maximum(sizes, equations.sizes(vector))
        iterate = _Iterate(
            time, vector, rate, vector - predicted, equations.residual(time, vector, rate)
        )
        for attempt in range(_MOST_FACTORS_IN_A_LEAP if leaping else _MOST_FACTORS):
            if attempt or not self.has_factor_for(shift):
                if not equations.is_finite(iterate.residual):
                    break
                self.factorise(time, iterate.vector, iterate.rate, shift)
            allowed = equations.allowed(tolerance, sizes, step_share(tolerance.rtol))
            scale = ErrorScale(allowed, self.noise)
            hopeless = math.inf if attempt or leaping else _HOPELESS * (history.order + 1)
            if not self._converges(
                iterate, scale, hopeless, wary=wary or leaping or attempt > 0, rough=rough
            ):
                continue
            vector = predicted + iterate.correction
            if self._is_hopeless or equations.conserves(time, vector, tolerance):
                self._age += 1
                return iterate.correction, scale
            iterate.vector, iterate.rate = vector, iterate.rate + (vector - iterate.vector) / shift
            iterate.residual = equations.residual(time, vector, iterate.rate)
        return None

    def _converges(
        self, iterate: _Iterate, scale: ErrorScale, hopeless: float, *, wary: bool, rough: bool
    ) -> bool:
        """Iterates with the present factor, for as long as that leads somewhere."""
        equations = self._equations
        update, size = self._update(iterate, scale)
        if size == math.inf:
            return False
        goal = min(_ACCURACY, _STABLE_FRACTION * size) if rough else _ACCURACY
        goal, contraction = (
            max(goal, _NEGLIGIBLE),
            math.nan if wary else self._expected_contraction(),
        )
        is_doubted = math.isnan(contraction) or self._age > self._probed_at + _LONGEST_TRUST
        is_doubted |= equations.has_features
        iterate.correction -= update
        self._is_hopeless = size > hopeless
        if not size or self._is_hopeless or _remainder(size, contraction) <= goal:
            return True
        for iteration in range(1, _MOST_ITERATIONS):
            iterate.vector, iterate.rate = (
                iterate.vector - update,
                iterate.rate - update / self._shift,
            )
            iterate.residual = equations.residual(iterate.time, iterate.vector, iterate.rate)
            if iteration == 1 and is_doubted and self._is_overrated(iterate):
                return False
            last = size
            update, size = self._update(iterate, scale)
            contraction = min(size / last, _SLOWEST) if size <= _NEGLIGIBLE else size / last
            if contraction > _SLOWEST:
                return False
            iterate.correction -= update
            if iteration == 1:
                ageing = max(contraction - self._solve_error, 0.0)
                self._drift, self._measured_at = ageing / max(self._age, 1), self._age
            if _remainder(size, contraction) <= goal:
                # A second iteration that only measured the rate is not the factor's fault.
                if iteration > 1 or (not wary and _remainder(last, contraction) > goal):
                    self._wasted += iteration * self.iteration_work
                return True
        iterate.correction += update
        return False

    def _is_overrated(self, iterate: _Iterate) -> bool:
        """Whether a derivative has fallen far below the factor's, as latent heat does.

        The updates are then far too small, and would pass for convergence.
        """
        assert self.pencil is not None
        if (probe := self.pencil.probe(iterate.vector)) is None:
            return False
        self._probed_at = self._age
        self.work += self._equations.residual_work
        moved = iterate.vector + probe, iterate.rate + probe / self._shift
        response = self._equations.residual(iterate.time, *moved) - iterate.residual
        return self.pencil.overrates(probe, response)

    def _update(self, iterate: _Iterate, scale: ErrorScale) -> tuple[np.ndarray, float]:
        assert self.pencil is not None
        self.work += self.iteration_work
        update = self.pencil.solve(iterate.residual, loosely=True)
        return update, scale(self._equations.sizes(update))

    def _expected_contraction(self) -> float:
        """The rate of convergence, which worsens as the factor ages; NaN if it must be measured."""
        if not self._age:
            return max(_FRESH_CONTRACTION, self._solve_error)
        trust = min(max(self._measured_at, _SHORTEST_TRUST), _LONGEST_TRUST)
        is_trusted = self._age <= self._measured_at + trust
        return self._solve_error + self._drift * self._age if is_trusted else math.nan


def _remainder(update: float, contraction: float) -> float:
    """What all further updates would add up to; NaN if the rate is."""
    return update * contraction / (1 - contraction) if contraction < 1 else math.nan
