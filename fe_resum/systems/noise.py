"""How much of each field is rounding error, measured in the field's own equation and units."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fe_resum.assembly.state_layout import StateLayout
from fe_resum.numerics.norm import Norm
from fe_resum.numerics.rounding import EPSILON

# Changes the last bits of an array in place.
type Shake = Callable[[np.ndarray], None]
# From a time, a state and perhaps a shake: the rate, with the values of the fields that have none,
# and the local values whose signs chose branches. Collective.
type Response = Callable[[float, np.ndarray, Shake | None], tuple[np.ndarray, np.ndarray]]

# Each entry moves by this many epsilons: enough to be rounded differently from then on.
_LEAST_SHAKE, _MOST_SHAKE = 1.0, 3.0
# A shake this much harder changes a continuous rate by more than the second factor, a jump not.
_HARDER, _CONTINUOUS = 1e6, 1e3
# One sample, times this, bounds the noise in a step of the series.
_SERIES_MARGIN = 16.0
# An implicit step has a small share of the tolerance, and its differences amplify noise.
_IMPLICIT_MARGIN = 300.0
# A field this far above its noise is real.
_CLEAR = 1e3
# A sample serves for this many steps, and until a field or the step has grown by this factor.
_OLDEST, _GROWTH = 32, 8.0
# On few points a sample may vanish by chance, so this part of the last one's noise is kept.
_KEPT = 0.8


class RoundingNoise:
    """The error in each field that no shorter step would cure. All methods are collective.

    The noise of a rate is its change when the state and the residual are shaken in their last
    bits. That of a field is what this adds up to before the equations respond to it.
    """

    def __init__(self, response: Response, layout: StateLayout, norm: Norm) -> None:
        self._response, self._norm = response, norm
        self._random = np.random.default_rng(layout.comm.rank)
        orders = np.array(layout.field_orders)
        self._has_rate = orders > 0
        self._displacements = np.flatnonzero(orders == 2)[::2]
        self._time = self._step = self._duration = self._sampled_duration = 0.0
        self._rates, self._sampled_sizes, self._level = np.zeros((3, len(orders)))
        self.forget()

    def forget(self) -> None:
        """Drops what is known, since the problem has changed."""
        self._age, self._step = _OLDEST, 0.0
        self._level, self._rates = np.zeros((2, len(self._level)))

    def enter(self, time: float) -> None:
        """Notes the start of a step."""
        if time > self._time and self._level.any():
            # The end of a call cuts a step short, and says little about the next.
            self._step = max(time - self._time, self._step / 2)
            self._age += 1
        self._time = time

    def in_series(self, time: float, state: np.ndarray, duration: float) -> np.ndarray:
        """For a series whose fastest mode takes `duration`, and that has then reached a state."""
        self._refresh(time, state, duration)
        self._duration, self._level = duration, _SERIES_MARGIN * self._over(duration)
        return self._level

    def after_series(self, state: np.ndarray, peaks: np.ndarray) -> np.ndarray:
        """For the longer steps that may follow, given the greatest size of each field so far.

        Stiffness damps the noise in such a step, by a factor that is not known here. So the
        allowance grows with the step only for a field that is nothing but noise.
        """
        if not self._step:
            return self._level
        hidden = peaks < _CLEAR * self._level
        # An allowance that fell with the step would make shortening it useless.
        duration = max(self._step, self._duration)
        if hidden.any():
            self._refresh(self._time, state, duration)
        undamped = _IMPLICIT_MARGIN * self._over(duration)
        self._level = np.where(hidden, undamped, self._level)
        return np.minimum(self._level, undamped)

    def _over(self, duration: float) -> np.ndarray:
        noise = self._rates * np.where(self._has_rate, duration, 1.0)
        noise[self._displacements] += duration * noise[self._displacements + 1]
        return noise

    def _refresh(self, time: float, state: np.ndarray, duration: float) -> None:
        sizes = self._norm(state)
        grown = (sizes > _GROWTH * np.maximum(self._sampled_sizes, self._level)).any()
        if self._age < _OLDEST and duration <= _GROWTH * self._sampled_duration and not grown:
            return
        kept = _KEPT * min(self._sampled_duration / (duration or 1.0), 1.0) * self._rates
        self._age, self._sampled_sizes, self._sampled_duration = 0, sizes, duration
        with np.errstate(all="ignore"):
            rates = self._sample(time, state)
        self._rates = np.maximum(np.where(np.isfinite(rates), rates, 0.0), kept)

    def _sample(self, time: float, state: np.ndarray) -> np.ndarray:
        plain, switches = self._response(time, state, None)
        shaken, shaken_switches = self._response(time, state, self._shake)
        rates = self._norm(shaken - plain)
        if not self._norm.gathered((np.sign(switches) != np.sign(shaken_switches)).sum()).any():
            return rates
        # The jump to another branch is no rounding error, and would excuse any step.
        shaken, _ = self._response(time, state, partial(self._shake, unit=_HARDER * EPSILON))
        return np.where(self._norm(shaken - plain) > _CONTINUOUS * rates, rates, 0.0)

    def _shake(self, values: np.ndarray, unit: float = EPSILON) -> None:
        sizes = self._random.uniform(_LEAST_SHAKE, _MOST_SHAKE, len(values))
        values += unit * sizes * self._random.choice([-1.0, 1.0], len(values)) * values
