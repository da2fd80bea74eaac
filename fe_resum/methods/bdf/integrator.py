"""Takes accepted implicit steps, one after the other, from a history."""

import math

import numpy as np

from fe_resum.control.implicit import ImplicitEquations, Pencil
from fe_resum.control.system import System
from fe_resum.errors import StepFailure
from fe_resum.linalg.solver import UnsolvableMatrix
from fe_resum.methods.bdf.attempt import Attempts, Trial
from fe_resum.methods.bdf.branches import Sliding
from fe_resum.methods.bdf.error_scale import ErrorScale, envelope, resolving_step, step_share
from fe_resum.methods.bdf.history import History
from fe_resum.methods.bdf.instability import InstabilitySearch
from fe_resum.methods.bdf.newton import Newton
from fe_resum.methods.bdf.step_size import STABLE_ORDER, StepSize, growth
from fe_resum.numerics.norm import Tolerance
from fe_resum.numerics.rounding import collapsed_step
from fe_resum.numerics.statistics import Statistics

# A step whose equations have no solution nearby is cut to this fraction.
_FAILURE_CUT = 0.25
# Until a start without a series has taken its first step, a cut may go this deep.
_DEEPEST_FIRST_CUT = 1e-4
# A matrix that is singular for so many shifts in a row is singular for all.
_MOST_SINGULAR = 6
# A step that a change of branch has spoilt is cut to end at this fraction of the way there.
_SHORT_OF_CHANGE = 0.99
# A step may be this much longer than one that resolves the fastest growth before it is cut.
_GROWTH_SLACK = 2.0
# Growth is looked for again when the step is this much longer than at the last search, or when a
# factor is made this many steps later.
_SEARCH_GROWTH, _SEARCH_INTERVAL = 2.0, 50
# A limit that growth has set is tested again after this many steps, then twice as many, and so on.
_FIRST_RETEST = 30
# No step is cut below about this many roundings of the time.
_SHORTEST = 2
# After a start without a series, this many such steps may leap a transient that is faster still.
_MOST_LEAPS = 12
# Estimated nanoseconds for a step besides its iterations.
_STEP_OVERHEAD = 2.5e5


class Collapsed(Exception):
    """The step has had to be shortened to nothing. Raised on every rank."""


class Integrator:
    """The steps of one undisturbed run. All methods are collective.

    Attributes:
        history: Ends with the last accepted step.
        tolerance: What that step was held to.
        sliding: Watches the branches.
    """

    def __init__(
        self,
        system: System,
        equations: ImplicitEquations,
        newton: Newton,
        history: History,
        longest: float,
        stats: Statistics,
    ) -> None:
        self._system, self._equations, self._newton = system, equations, newton
        self._longest, self._stats = longest, stats
        self._attempt, self._size = Attempts(system, equations, newton), StepSize()
        self._search = InstabilitySearch(has_singular_mass=not system.has_series)
        self.history = self._next = history
        self.tolerance = equations.tolerance(history.differences[0])
        self.sliding, self._has_begun = Sliding(self.tolerance.norm), False
        self._sizes = np.zeros(1)
        self._leaps = _MOST_LEAPS if history.order == 1 else 0
        self._last: Trial | None = None
        self._searched_step, self._steps_since_search = 0.0, 0
        self._resolving, self._retest = math.inf, _FIRST_RETEST
        if history.step > longest:
            self._resize(longest)

    @property
    def next_step(self) -> float:
        """The length of the next trial."""
        return self._next.step

    def advance(self, limit: float, horizon: float) -> None:
        """Takes a step. May raise `Collapsed` or `StepFailure`.

        Args:
            limit: Nothing after this time is needed now. The step passes it only if it can.
            horizon: The time up to which the run is expected to go on like this.
        """
        time, singular, rejected = self.history.time, 0, self._stats.rejected
        self.tolerance = tolerance = self._equations.tolerance(self.history.differences[0])
        sizes = self._equations.sizes(self.history.differences[0])
        self._sizes = envelope(self._sizes, sizes, tolerance.rtol)
        while True:
            history = self._next
            end = time + history.step
            end = limit if abs(end - limit) <= collapsed_step(limit) else end
            is_shortest = history.step <= _SHORTEST * collapsed_step(time)
            leaping = is_shortest and self._leaps > 0
            try:
                if self._outruns_growth(end, tolerance):
                    continue
                trial = self._attempt(
                    history, end, tolerance, self._sizes, self._last, leaping=leaping
                )
            except UnsolvableMatrix as error:
                trial, singular = None, singular + 1
                if singular == _MOST_SINGULAR:
                    raise StepFailure(
                        f"The matrix of the implicit step {error} at t = {time:.9g}. Check the "
                        'coefficients and that each field has an equation, or try method="series".',
                        time,
                    ) from None
            self._newton.work += _STEP_OVERHEAD
            if trial is not None and (trial.errors.own <= 1 or leaping):
                self._leaps -= trial.errors.own > 1
                if trial.switch_values is not None:
                    self.sliding.observe(trial.switch_values, self._stats.rejected > rejected)
                return self._accept(trial, horizon)
            if is_shortest:
                raise Collapsed
            self._stats.rejected += 1
            self._reject(trial, limit - time)

    @property
    def _price(self) -> float:
        """What a factorisation costs, in steps."""
        return self._newton.factorisation_work / (self._newton.iteration_work + _STEP_OVERHEAD)

    def _accept(self, trial: Trial, horizon: float) -> None:
        self._last, self.history, self._next = trial, trial.history, trial.history
        history = self.history
        self._steps_since_search += 1
        if self._resolving < math.inf and self._steps_since_search >= self._retest:
            self._retest *= 2
            self._searched_step = 0.0
            self._newton.discard_factor()
        remaining = (horizon - history.time) / history.step
        ceiling = min(self._longest, self._resolving) / history.step
        order, factor = self._size.after_step(
            history.order, trial.errors, self._price, remaining, ceiling
        )
        if self._size.is_stalled and history.order > STABLE_ORDER:
            difference = self._equations.sizes(history.differences[STABLE_ORDER + 1])
            share = step_share(self.tolerance.rtol)
            scale = ErrorScale(self._equations.allowed(self.tolerance, self._sizes, share))
            error = scale.of_order(STABLE_ORDER, difference)
            order, factor = self._size.fallback(history.order, error)
            factor = min(factor, max(ceiling, 1.0))
        if (order, factor) != (history.order, 1.0):
            self._next = history.resampled(factor * history.step, order)
            if not self._system.has_series:  # Such a start may pass through very short steps.
                self._attempt.note_resampling(factor, order)

    def _reject(self, trial: Trial | None, room: float) -> None:
        history = self._next
        if trial is None:
            order, factor = history.order, _FAILURE_CUT
            self._size.start_afresh()
        else:
            order, factor = self._size.after_rejection(history.order, trial.errors, self._price)
            if self._last is None and order == 1:  # the first trial is only a guess
                factor = min(factor, max(growth(1, trial.errors.own), _DEEPEST_FIRST_CUT))
            if trial.first_change <= 1:
                factor = max(factor, _SHORT_OF_CHANGE * trial.first_change)
        step = max(min(factor * history.step, room), collapsed_step(history.time))
        self._next = history.resampled(
            min(step, history.step - collapsed_step(history.time)), order
        )

    def _resize(self, step: float) -> None:
        self._next = self._next.resampled(step, self._next.order)
        self._size.start_afresh()

    def _balanced_weights(
        self, pencil: Pencil, allowed: np.ndarray, sizes: np.ndarray
    ) -> np.ndarray:
        """A field counts as no smaller than the others make it, or their hold passes for growth."""
        equations = self._equations
        weights = equations.weights(np.where(sizes > 0, allowed.min() / allowed, 0.0))
        if len(self.tolerance.norm.fields) == 1:
            return weights
        probe = np.random.default_rng(0).standard_normal(len(weights))
        probe = np.divide(probe, weights, out=np.zeros_like(probe), where=weights > 0)
        before, after = equations.sizes(np.array([probe, pencil.propagated(probe)]))
        gains = np.divide(after, before, out=np.ones_like(after), where=before > 0)
        allowed = allowed * np.fmax(gains, 1.0)
        return equations.weights(np.where(sizes > 0, allowed.min() / allowed, 0.0))

    def _outruns_growth(self, end: float, tolerance: Tolerance) -> bool:
        """Shortens the next step if a new factor shows a mode that grows too fast for it."""
        history, newton, equations = self._next, self._newton, self._equations
        due = self._steps_since_search >= _SEARCH_INTERVAL
        if self._has_begun and (
            newton.has_factor_for(history.shift)
            or not (due or history.step > _SEARCH_GROWTH * self._searched_step)
        ):
            return False
        vector, rate = history.predicted()
        equations.impose(end, vector, rate, history.shift)
        pencil = newton.factorise(end, vector, rate, history.shift)
        if not self._has_begun:
            self._has_begun = True
            equations.begin(history.differences, pencil, history.shift)
        sizes, change = equations.sizes(history.differences[:2])
        # An equilibrium that holds exactly has no seed that could grow.
        if not change.any():
            return False
        weights = self._balanced_weights(pencil, equations.allowed(tolerance, sizes, 1.0), sizes)
        resolving = resolving_step(tolerance.rtol)
        least = resolving / (_GROWTH_SLACK * history.step)
        rate_of_growth, solves = self._search(pencil, history.shift, weights, tolerance.norm, least)
        newton.work += solves * newton.iteration_work
        self._searched_step, self._steps_since_search = history.step, 0
        self._resolving = resolving / rate_of_growth if rate_of_growth else math.inf
        if not rate_of_growth:
            self._retest = _FIRST_RETEST
        if history.step <= _GROWTH_SLACK * self._resolving:
            return False
        self._resize(self._resolving)
        return True
