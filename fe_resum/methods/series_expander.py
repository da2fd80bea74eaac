"""Builds the series about a point and sums it.

The terms are those of `s = (t - t0) / unit`, with a unit about as long as the last step. Unscaled
terms grow like powers of the mesh's fastest rate, and overflow.
"""

import math
from time import perf_counter
from typing import Protocol, runtime_checkable

import numpy as np

from fe_resum.control.expansion import ConstantSum, Expansion, Point
from fe_resum.control.options import StepOptions
from fe_resum.control.system import System
from fe_resum.errors import StepFailure
from fe_resum.numerics.norm import Norm, Tolerance
from fe_resum.numerics.rounding import LONG_SUM, collapsed_step
from fe_resum.numerics.statistics import Statistics
from fe_resum.summation.protocol import Summation

# The errors of many steps add up, so each aims below the tolerance.
_STEP_SHARE = 0.25
# Terms stay within these bounds, the second relative to the state, so that squares are numbers.
_LARGEST_TERM, _LARGEST_GROWTH = 1e120, 1e60
# The factor by which the unit is changed at most to get there, and how often that is tried.
_RESCALING, _RESCALINGS = 1e-6, 12
# The unit stays within this factor of the last one and of the time asked for.
_UNIT_RANGE = 1e3
# Looking this many units ahead lets a later call carry on with the same sum.
_LOOK_AHEAD = 4.0
# The probes of a step resolve about this many times the time in which the solution turns.
_TURNS_PER_STEP = 16
# At its very start a polynomial's turning time may be zero; this fraction of the span gets past.
_LEAST_PLAIN_FRACTION = 1e-12
# A growing mode of up to this many tolerances can hide from the estimate of a rational sum.
_HIDDEN_GROWTH = 1e3


@runtime_checkable
class NoisySystem(Protocol):
    """A system in which a field may be the rounding error of the others."""

    @property
    def has_noise(self) -> bool:
        """Whether `above_noise` is to be asked."""

    def above_noise(
        self, tolerance: Tolerance, time: float, state: np.ndarray, duration: float
    ) -> tuple[Tolerance, np.ndarray]:
        """The tolerance raised to each field's noise over `duration`, and the noise. Collective."""


class SeriesExpander:
    """Sums the Taylor series, in a unit of time that follows the steps."""

    def __init__(
        self, system: System, summation: Summation, options: StepOptions, stats: Statistics
    ) -> None:
        self._system = system
        self._noisy = system if isinstance(system, NoisySystem) and system.has_noise else None
        self._summation = summation
        self._options = options
        self._stats = stats
        self._order = options.chosen_order
        self._unit: float | None = None
        self._latest: tuple[float, float, np.ndarray, Norm] | None = None

    def __call__(self, point: Point, tolerance: Tolerance, span: float) -> Expansion:
        """The solution from a point on, wanted for `span`. Collective."""
        self._latest = None
        unit = self._unit or _first_unit(point, span)
        terms, unit, tail = self._scaled_terms(point, tolerance.norm, min(unit, _UNIT_RANGE * span))
        self._latest = point.time, unit, terms, tolerance.norm
        tolerance, is_noise = self._above_noise(point, terms, unit, tolerance, span)
        if self._is_steady(point, terms, tolerance, span, is_noise):
            steady = ConstantSum(point.state)
            return Expansion(point.time, unit, steady, tolerance, terms, point.time + span)

        started = perf_counter()
        total = self._summation(terms, tolerance.scaled(_STEP_SHARE))
        limit = max(span / unit, _LOOK_AHEAD)
        if self._options.fixed_step is not None:
            reach = span / unit
        elif self._options.criterion == "cochelin":
            reach = min(_cochelin_reach(tolerance.norm(terms), tolerance), limit)
        else:
            reach = total.reach(min(limit, _hidden_growth_limit(terms, tolerance, point)))
        self._stats.summation_time += perf_counter() - started
        self._unit = unit * min(max(reach, 1 / _UNIT_RANGE), _UNIT_RANGE)
        valid_until = point.time + (max(unit * reach, span) if reach >= limit else unit * reach)
        if reach < limit:  # rounded up, a step of a few roundings would cross the pole it stops at
            valid_until = math.nextafter(valid_until, -math.inf)
        blind = tail == 0 and not self._system.autonomous
        expansion = Expansion(
            point.time, unit, total, tolerance, terms, valid_until, blind, reach >= limit
        )
        if self._options.fixed_step is None:
            expansion.valid_until = self._system.holds_until(expansion, point.time, valid_until)
        return expansion

    @staticmethod
    def plain_until(expansion: Expansion, begin: float, end: float) -> float:
        """A polynomial is exact however far it goes, but probes far apart miss how it turns."""
        sizes = expansion.tolerance.norm(expansion.terms[:3])
        with np.errstate(all="ignore"):
            ratios = np.where(sizes[1:] > 0, sizes[:-1] / sizes[1:], 0.0).max(axis=0)
        turning = expansion.unit * ratios[(ratios > 0) & (sizes[2] > 0)].min(initial=np.inf)
        least = _LEAST_PLAIN_FRACTION * (end - expansion.start)
        step = _TURNS_PER_STEP * max(turning, begin - expansion.start, least)
        return min(end, begin + max(step, collapsed_step(begin)))

    def blow_up_time(self) -> float | None:
        """The time of a singularity just ahead of the last expansion, if any. Collective."""
        from fe_resum.summation.diagnostics import blow_up_distance

        if self._latest is None:
            return None
        start, unit, terms, norm = self._latest
        distance = blow_up_distance(terms, norm)
        return None if distance is None else start + unit * distance

    def _scaled_terms(
        self, point: Point, norm: Norm, unit: float
    ) -> tuple[np.ndarray, float, float]:
        """Terms that neither overflow nor underflow, their unit, and the size of the last two."""
        scale = float((point.sizes + unit * point.speeds).max()) or 1.0
        for _ in range(_RESCALINGS):
            with np.errstate(over="ignore", invalid="ignore"):
                terms = self._system.terms(point, unit, self._order)
                tail = np.abs(terms[-2:] * norm.scales).max(initial=0.0)
            tail = float(norm.gathered(tail).max())
            if not np.isfinite(tail):
                unit *= _RESCALING
                continue
            if tail and not 1 / _LARGEST_TERM < tail / scale < min(
                _LARGEST_GROWTH, _LARGEST_TERM / scale
            ):
                factor = float(np.exp((np.log(scale) - np.log(tail)) / self._order))
                factor = min(factor, 1 / _RESCALING)
                terms *= (factor ** np.arange(self._order + 1))[:, np.newaxis]
                unit *= factor
            return terms, unit, tail
        raise StepFailure(
            f"The solution has no Taylor series at t = {point.time:.9g}: its terms are not finite. "
            "Look for a root, power, logarithm or quotient whose argument is zero there, and "
            "regularise it.",
            point.time,
        )

    def _above_noise(
        self, point: Point, terms: np.ndarray, unit: float, tolerance: Tolerance, span: float
    ) -> tuple[Tolerance, np.ndarray]:
        """The tolerance that rounding lets a step meet, and the fields that are only noise."""
        if self._noisy is None:
            return tolerance, np.zeros(len(point.sizes), bool)
        fastest = _fastest_rate(tolerance.norm(terms[-3:]), self._order) / unit
        duration = min(span, 1 / fastest) if fastest else span
        # A little way on, since a state that starts from zero has no rounding errors yet.
        with np.errstate(over="ignore", invalid="ignore"):
            ahead = (duration / unit) ** np.arange(len(terms)) @ terms
        tolerance, noise = self._noisy.above_noise(
            tolerance, point.time + duration, ahead, duration
        )
        return tolerance, np.maximum(point.sizes, duration * point.speeds) < noise

    def _is_steady(
        self,
        point: Point,
        terms: np.ndarray,
        tolerance: Tolerance,
        span: float,
        is_noise: np.ndarray,
    ) -> bool:
        """Whether the terms are only the rounding error of a steady state, grown by stiffness."""
        drift = np.where(is_noise, 0.0, span * point.speeds)
        if not self._system.autonomous or tolerance.excess(drift, point.sizes) > 1:
            return False
        sizes = tolerance.norm(terms)
        if not sizes[-3].any() or self._order < 3:
            return not sizes[1:].any()
        fastest = _fastest_rate(sizes, self._order)
        noise = LONG_SUM * sizes[0]
        quiet = (sizes[1] <= noise * fastest) & (sizes[2] <= noise * fastest**2)
        # A field without a rate of its own only follows the others, and may be all noise.
        follows = (point.speeds == 0) & (sizes[1] > 0)
        return bool((quiet | follows | is_noise | (sizes[0] == 0)).all())


def _fastest_rate(sizes: np.ndarray, order: int) -> float:
    """That of the mode which rules the last terms of any field, in the series' unit of time."""
    before, last = sizes[-3], sizes[-1]
    growth = (last[before > 0] / before[before > 0]).max(initial=0.0)
    return math.sqrt(growth * order * (order - 1))


def _first_unit(point: Point, span: float) -> float:
    moving = (point.sizes > 0) & (point.speeds > 0)
    return float(
        (point.sizes[moving] / point.speeds[moving]).clip(_RESCALING * span).min(initial=span)
    )


def _hidden_growth_limit(terms: np.ndarray, tolerance: Tolerance, point: Point) -> float:
    """How far to trust a sum with an instability that is still too small for its error estimate.

    Far out, a rational sum of a growing exponential is bounded, so all its orders agree there.
    """
    if len(terms) < 4:
        return np.inf
    early, allowed = terms[1:4] * tolerance.norm.scales, tolerance.allowed(point.sizes)
    if len(allowed) > 1:
        # Fields are comparable only in units of their tolerances.
        allowed = tolerance.allowed(tolerance.norm(terms[:4]).max(axis=0))
        for entries, own in zip(tolerance.norm.fields, allowed, strict=True):
            early[:, entries] /= own
        allowed = np.ones(1)
    products = tolerance.norm.gathered(early[:2] @ early.T).sum(axis=0).tolist()
    (first, first_second, _), (_, second, second_third) = products
    if min(first, first_second, second, second_third) <= 0:
        return np.inf
    growth = min(2 * first_second / first, 3 * second_third / second)
    hidden = first**0.5 < _HIDDEN_GROWTH * growth * allowed.max()
    return len(terms) / 2 / growth if hidden else np.inf


def _cochelin_reach(sizes: np.ndarray, tolerance: Tolerance) -> float:
    """Where the last term is `rtol` times the first (Cochelin's formula; Tayeh 2022, Eq. 1.17)."""
    totals = np.linalg.norm(sizes, axis=1)
    present = np.flatnonzero(totals[1:]) + 1
    if len(present) < 2 or present[-1] < len(totals) - 2:
        return np.inf
    first, last = present[0], present[-1]
    fraction = tolerance.rtol or float(np.max(tolerance.atol))
    return float((fraction * totals[first] / totals[last]) ** (1 / (last - first)))
