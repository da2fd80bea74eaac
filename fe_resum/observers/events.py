"""Times at which a functional of the continuous solution crosses a value."""

from collections.abc import Callable, Sequence
from itertools import pairwise

from mpi4py import MPI

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from fe_resum.errors import OptionError
from fe_resum.numerics.chebyshev import FINE, PROBES, interpolated
from fe_resum.numerics.rounding import time_resolution
from fe_resum.observers.functional import Functional, Quantity

# An event that has just fired is not found again this near the start of a step.
_DEAD_ZONE = 1e-6
_INTERPOLANT_DOUBT = 0.25  # of the probes' range; a turn this near zero may hide two crossings
_GRAZING = 1e-3  # this near, the exact place of the turn decides whether it crosses
_NUDGE_GROWTH = 4  # the root is nudged past the crossing; growing nudges soon outrun rounding


class Event:
    """Stops a run, or calls back, where a functional crosses a value.

    Args:
        functional: A UFL form without test function, summed over the ranks; or a function
            without arguments that computes a number from `u` and `t`, the same on every rank.
        value: The value to cross.
        direction: 1 for rising only, -1 for falling only, 0 for both.
        callback: Called with the time, while `u` and `t` hold the crossing. It may change them
            or any data.
        terminal: Whether the run stops there; by default, if there is no callback.

    Attributes:
        times: The crossings so far.
    """

    def __init__(
        self,
        functional: Quantity,
        value: float = 0.0,
        *,
        direction: int = 0,
        callback: Callable[[float], object] | None = None,
        terminal: bool | None = None,
    ) -> None:
        if direction not in (-1, 0, 1):
            raise OptionError(f"direction must be -1, 0 or 1, not {direction!r}.")
        self._functional = Functional(functional)
        self.value, self.direction, self.callback = value, direction, callback
        self.terminal = callback is None if terminal is None else terminal
        self.times: list[float] = []

    def _level(self, comm: MPI.Comm) -> float:
        """The functional less the value, identical on every rank."""
        measured = self._functional(comm)
        if measured.size != 1:
            raise OptionError(f"An event's functional must be one number, not {measured}.")
        return measured.item() - self.value


def first_crossings(
    events: Sequence[Event],
    show: Callable[[float], None],
    start: float,
    end: float,
    comm: MPI.Comm,
    last_seen: dict[Event, tuple[float, float]],
) -> tuple[float, list[Event]]:
    """The time of the first crossing in a step and its events, or the step's end and none.

    `show` puts the state at a time into the user's Functions. `last_seen` keeps each functional's
    time and value from the end of one step to the next, as a switch may make it jump there.
    """
    if not events:
        return end, []
    times = np.append(start + (end - start) * PROBES[:-1], end)

    def levels(time: float, chosen: Sequence[Event]) -> list[float]:
        show(time)
        return [event._level(comm) for event in chosen]

    probed = np.array([levels(time, events) for time in times])
    found = {}
    for event, values in zip(events, probed.T, strict=True):

        def level(time: float, event: Event = event) -> float:
            return levels(time, [event])[0]

        time, before = last_seen.pop(event, (np.nan, 0.0))
        if time == start and _crosses(before - event.value, values[0], event.direction):
            found[event] = start
            continue
        own_times = times.copy()
        if event.times[-1:] == [start]:
            own_times[0] += _DEAD_ZONE * (end - start)
            values[0] = level(own_times[0])
        found[event] = _crossing(level, own_times, values, event.direction)
    first = min(found.values())
    for event, value in zip(events, probed[-1], strict=True):
        if first >= end and found[event] > end:
            last_seen[event] = end, value + event.value
    if first == np.inf:
        return end, []
    return first, [event for event, time in found.items() if time == first]


def _crosses(before: float, after: float, direction: int) -> bool:
    side = np.sign(before)
    return bool(side and side * after <= 0 and side * direction <= 0)


def _crossing(
    level: Callable[[float], float], times: np.ndarray, values: np.ndarray, direction: int
) -> float:
    # A peak between two probes may cross twice, so look where the interpolant turns near zero.
    curve = interpolated(values)
    turns = np.flatnonzero(np.diff(curve[:-1]) * np.diff(curve[1:]) < 0) + 1
    turns = turns[np.abs(curve[turns]) < _INTERPOLANT_DOUBT * np.ptp(values)]
    known = dict(zip(times, values, strict=True))
    spacing = (times[-1] - times[0]) * (FINE[1] - FINE[0])
    for turn in turns:
        time, side = times[0] + (times[-1] - times[0]) * FINE[turn], np.sign(curve[turn])
        if abs(curve[turn]) < _GRAZING * np.ptp(values):
            time += (
                spacing
                * minimize_scalar(
                    lambda shift, time=time, side=side: side * level(time + spacing * shift),
                    bounds=(-1, 1),
                ).x
            )
        known[time] = level(time)
    ordered = sorted(known)
    for before, after in pairwise(ordered):
        if _crosses(known[before], known[after], direction):
            side = np.sign(known[before])
            resolution = time_resolution(max(abs(before), abs(after)))
            root = brentq(level, before, after, xtol=resolution, disp=False)
            while root < after and side * level(root) > 0:
                root, resolution = min(root + resolution, after), _NUDGE_GROWTH * resolution
            return float(root)
    return np.inf
