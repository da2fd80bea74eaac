"""Chooses the length and order of the implicit steps, knowing that a new length costs a factor."""

from collections import deque
from itertools import pairwise
from typing import NamedTuple

from fe_resum.methods.bdf.history import HARMONIC, HIGHEST_ORDER

# A new step aims this far below the error at which it is rejected, or periodic forcing would
# make it hunt up and down.
AIM = 0.35
# Greater growth extrapolates the history too far, and less is not worth a factor.
_GREATEST_GROWTH, _LEAST_GROWTH = 10.0, 1.3
# The step grows once the steps lost by waiting have cost this fraction of a factorisation.
_PATIENCE = 0.2
# A step that has grown and then been rejected doubles that fraction, up to this factor.
_GREATEST_CAUTION = 8.0
# The greatest error of this many steps counts, since one may be small by chance.
_JUDGED = 3
# Errors that fall steadily are expected to fall as much again, but to no less than this fraction.
_GREATEST_FALL = 0.05
# Another order must allow a step that is longer by this factor.
_ORDER_ADVANTAGE = 1.15
# A small transient holds back the high orders most, and a low order can leap it. It must gain the
# first factor to do so by several orders, or from an order whose own step can grow by the second.
_LEAP_ADVANTAGE, _UNHINDERED = 1.3, 2.0
# A rejected step is cut to between these fractions. Where factors are dear, the errors' rise is
# expected to go on, and the cut is at least the third.
_DEEPEST_CUT, _MILDEST_CUT, _MILDEST_DEAR_CUT = 0.1, 0.8, 0.55
# A factorisation that costs more steps than this is dear.
_DEAR = 10.0
# Orders above 2 are unstable for weakly damped oscillations, which then keep the step near their
# period. The sign is an error of some weight whose difference is over this fraction of the one
# before, for so many more steps than not.
STABLE_ORDER = 2
_UNRESOLVED, _WEIGHTY, _STALLED_STEPS = 0.55, 0.01, 20
# Order 2 takes over if it needs no shorter a step than this fraction.
_LEAST_FALLBACK = 0.25


class Errors(NamedTuple):
    """A step's error over the allowed one, and what other orders would make.

    `lowest` holds those from order 1 up to the one before `lower`.
    """

    lower: float
    own: float
    higher: float
    lowest: tuple[float, ...] = ()

    @property
    def in_order(self) -> tuple[float, ...]:
        """All of them."""
        return *self.lowest, self.lower, self.own, self.higher


def growth(order: int, error: float) -> float:
    """The factor on the step that would bring an error to the aim."""
    return min((AIM / max(error, 1e-300)) ** (1 / (order + 1)), _GREATEST_GROWTH)


class StepSize:
    """Each method returns the next order, and the factor on the step."""

    def __init__(self) -> None:
        self._recent: deque[Errors] = deque(maxlen=HIGHEST_ORDER + 1)
        self._lost, self._caution = 0.0, 1.0
        self._rejections, self._has_grown = 0, False
        self._unresolved_steps = self._damping_steps = 0

    @property
    def is_stalled(self) -> bool:
        """Whether the formula's own instability seems to set the step."""
        return self._unresolved_steps >= _STALLED_STEPS

    def fallback(self, order: int, stable_error: float) -> tuple[int, float]:
        """For a stalled run, given the error of the stable order; the same if that is no help."""
        self._unresolved_steps, factor = 0, growth(STABLE_ORDER, stable_error)
        if factor < _LEAST_FALLBACK:
            return order, 1.0
        self._damping_steps = _STALLED_STEPS
        return self._changed(STABLE_ORDER, factor)

    def after_rejection(self, order: int, errors: Errors, price: float) -> tuple[int, float]:
        """For a step whose error was too large. `price` is a factorisation's, in steps."""
        self._rejections += 1
        if self._has_grown:
            self._caution = min(2 * self._caution, _GREATEST_CAUTION)
        self._has_grown, factor = False, growth(order, errors.own)
        # An error that a shorter step has not cured comes from a kink, where order is no help.
        if order > 1 and (self._rejections > 1 or growth(order - 1, errors.lower) > factor):
            order, factor = order - 1, min(growth(order - 1, errors.lower), factor)
        mildest = _MILDEST_DEAR_CUT if price > _DEAR else _MILDEST_CUT
        return self._changed(order, min(max(factor, _DEEPEST_CUT), mildest))

    def after_step(
        self, order: int, errors: Errors, price: float, remaining: float, ceiling: float
    ) -> tuple[int, float]:
        """For an accepted step.

        Args:
            order: Its order.
            errors: Its errors.
            price: What a factorisation costs, in steps.
            remaining: How many such steps the run still needs.
            ceiling: The greatest factor allowed.
        """
        self._rejections = 0
        self._recent.append(errors)
        unresolved = (order + 1) * errors.own > max(_UNRESOLVED * order * errors.lower, _WEIGHTY)
        suspect = unresolved and order > STABLE_ORDER
        self._unresolved_steps = max(self._unresolved_steps + (1 if suspect else -1), 0)
        # The stable order stays until it has damped the oscillation away.
        if self._damping_steps:
            lingers = errors.higher > _UNRESOLVED / 2 * errors.own
            self._damping_steps = min(self._damping_steps + (1 if lingers else -2), _STALLED_STEPS)
            self._damping_steps = max(self._damping_steps, 0)
        highest = STABLE_ORDER if self._damping_steps else HIGHEST_ORDER
        usual = self._expected()
        factors = {
            q: min(growth(q, error), ceiling)
            for q, error in enumerate(usual, order + 2 - len(usual))
            if 1 <= q <= highest
        }
        # Where something else than the error limits the step, the highest order errs least.
        greatest = min(_GREATEST_GROWTH, ceiling)
        favoured = factors | {order: min(_ORDER_ADVANTAGE * factors[order], greatest)}
        for q in range(1, order):
            if q < order - 1 or factors[order] > _UNHINDERED:
                favoured[q] /= _LEAP_ADVANTAGE
        best = max(reversed(favoured), key=favoured.__getitem__)
        factor = factors[best]
        self._lost += max(1 - 1 / factor, 0.0) if factor else 0.0
        if len(self._recent) <= order:
            return order, 1.0
        pays = self._lost >= _PATIENCE * self._caution * price
        if factor >= _LEAST_GROWTH and pays and remaining * (1 - 1 / factor) > price:
            if self._has_grown:
                self._caution = max(self._caution / 2, 1.0)
            self._has_grown = True
            return self._changed(best, factor)
        # Another order with the same shift needs no new factor.
        same_shift = HARMONIC[best] / HARMONIC[order]
        if abs(best - order) == 1 and factor >= same_shift:
            return self._changed(best, same_shift)
        if best > order and factor == ceiling:
            return self._changed(best, factor)
        return order, 1.0

    def start_afresh(self) -> None:
        """The step has been changed for another reason than its error."""
        self._recent.clear()
        self._lost = 0.0

    def _expected(self) -> list[float]:
        """The errors to plan with, up to that of the next higher order."""
        recent = list(self._recent)
        own = [errors.own for errors in recent]
        if len(own) == self._recent.maxlen and all(a > b > 0 for a, b in pairwise(own)):
            # A transient is dying away, and will go on doing so within the first longer steps.
            pairs = zip(recent[0].in_order, recent[-1].in_order, strict=True)
            falls = [now / then if now < then else 1.0 for then, now in pairs]
            falls[-1] = falls[-1] or falls[-2]  # just after a change, the higher order's is unknown
            latest = zip(falls, recent[-1].in_order, strict=True)
            return [max(fall, _GREATEST_FALL) * error for fall, error in latest]
        judged = [errors.in_order for errors in recent[-_JUDGED:]]
        return list(map(max, *judged, judged[-1]))

    def _changed(self, order: int, factor: float) -> tuple[int, float]:
        self.start_afresh()
        return order, factor
