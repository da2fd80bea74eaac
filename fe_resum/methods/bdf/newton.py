"""Solves the equations of an implicit step, and keeps a factor for as long as that pays."""

import math

import numpy as np

from fe_resum.control.implicit import ImplicitEquations, Pencil
from fe_resum.methods.bdf.error_scale import ErrorScale
from fe_resum.methods.bdf.history import History
from fe_resum.numerics.norm import Tolerance

# What Newton's method may leave, in errors allowed to the step. The next predictions amplify it.
_ACCURACY = 0.04
# A smaller correction says nothing about the rate of convergence, and needs no successor.
_NEGLIGIBLE = 1e-4
# While the corrections are rough, this fraction of each is left at most: order 5 would amplify
# more than 1 / 63 from step to step.
_STABLE_FRACTION = 0.01
# A factor that converges more slowly than this, or needs more iterations, is made anew.
_SLOWEST, _MOST_ITERATIONS = 0.5, 5
# How many factors one step may try before it is shortened.
_MOST_FACTORS = 3
# A first correction of this many allowed errors dooms the step, however well it converges.
_HOPELESS = 100.0
# The rate of convergence is measured when the factor's age has doubled, and at least this often.
_LONGEST_TRUST = 10
# The rate that is assumed with derivatives from the step's own prediction.
_FRESH_CONTRACTION = 0.009
# Shifts that differ by less, as through the rounding of times, share a factor.
_SAME_SHIFT = 1e-3
# One sample of the rounding noise, times this, bounds the others.
_NOISE_MARGIN = 4.0
# Estimated nanoseconds for an iteration besides residual and solve.
_ITERATION_OVERHEAD = 6e4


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
        self._shift = self._wasted = 0.0
        self._contraction, self._age, self._measured_at = 0.0, 0, 0
        self.iteration_work = self.factorisation_work = 0.0

    def discard_factor(self) -> None:
        """Has the next step make a new one."""
        self.pencil = None

    def has_factor_for(self, shift: float) -> bool:
        """Whether a step with this shift would use the present factor."""
        suits = abs(shift - self._shift) <= _SAME_SHIFT * shift
        return self.pencil is not None and suits and self._wasted < self.factorisation_work

    def factorise(self, time: float, vector: np.ndarray, rate: np.ndarray, shift: float) -> Pencil:
        """Makes a factor from the derivatives at a point. May raise `UnsolvableMatrix`."""
        equations, self.pencil = self._equations, None
        pencil = equations.pencil(time, vector, rate)
        pencil.factorise(shift)
        self.fastest_rate = pencil.fastest_rate()
        self.noise = _NOISE_MARGIN * equations.sizes(pencil.rounding_noise(vector))
        self.iteration_work = pencil.solve_work + equations.residual_work + _ITERATION_OVERHEAD
        self.factorisation_work = pencil.factorisation_work + self.iteration_work
        self.work += self.factorisation_work
        self.pencil, self._shift = pencil, shift
        self._age = self._measured_at = 0
        self._contraction, self._wasted = _FRESH_CONTRACTION, 0.0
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
    ) -> tuple[np.ndarray, ErrorScale] | None:
        """What to add to the predicted vector, and the scale of its errors; None on failure.

        Args:
            history: Predicts the step.
            time: The step's end.
            tolerance: Of the step.
            sizes: Errors are relative to these, or to the predicted ones if greater.
            wary: Whether the derivatives may have jumped, so that no earlier rate can be trusted.
            rough: Whether the last corrections were not smooth in time.
        """
        equations, shift = self._equations, history.shift
        predicted, predicted_rate = history.predicted()
        start, start_rate = predicted.copy(), predicted_rate.copy()
        equations.impose(time, start, start_rate, shift)
        sizes = np.maximum(sizes, equations.sizes(start))
        vector, rate, correction = start, start_rate, start - predicted
        residual = equations.residual(time, vector, rate)
        for attempt in range(_MOST_FACTORS):
            if attempt or not self.has_factor_for(shift):
                if not equations.is_finite(residual):
                    break
                self.factorise(time, vector, rate, shift)
            assert self.pencil is not None
            scale, last = ErrorScale.at(tolerance, sizes, self.noise), math.inf
            for iteration in range(_MOST_ITERATIONS):
                update = self.pencil.solve(residual)
                self.work += self.iteration_work
                size = scale(equations.sizes(update))
                if size >= last:
                    break
                correction -= update
                if iteration:
                    contraction = size / last
                    if iteration == 1:
                        self._contraction, self._measured_at = contraction, self._age
                else:
                    goal = min(_ACCURACY, _STABLE_FRACTION * size) if rough else _ACCURACY
                    contraction = math.nan if wary or attempt else self._expected_contraction()
                    if size > _HOPELESS * (history.order + 1) and not attempt:
                        return correction, scale
                if size <= _NEGLIGIBLE or contraction * size <= (1 - contraction) * goal:
                    # A second iteration that only measured the rate is not the factor's fault.
                    if iteration > 1 or (iteration and not wary and contraction * last > goal):
                        self._wasted += iteration * self.iteration_work
                    self._age += 1
                    return correction, scale
                vector, rate, last = vector - update, rate - update / shift, size
                residual = equations.residual(time, vector, rate)
                if iteration and contraction > _SLOWEST:
                    break
        return None

    def _expected_contraction(self) -> float:
        """The rate of convergence, which worsens as the factor ages; NaN if it must be measured."""
        if self._age > self._measured_at + min(self._measured_at, _LONGEST_TRUST):
            return math.nan
        return self._contraction * (self._age + 1) / (self._measured_at + 1)
