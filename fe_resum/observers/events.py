"""Times at which a functional of the continuous solution crosses a value."""

from collections.abc import Callable, Sequence
from itertools import pairwise

from mpi4py import MPI

import numpy as np
from scipy.optimize import brentq

from fe_resum.errors import OptionError
from fe_resum.numerics.rounding import time_resolution
from fe_resum.observers.functional import Functional, Quantity
from fe_resum.observers.sampling import Piece, Sampler

# An event that has just fired is not found again this near the start of the next piece.
_DEAD_ZONE = 1e-6
_NUDGE_GROWTH = 4  # the root is nudged past the crossing; growing nudges soon outrun rounding


class Event:
    """Stops a run, or calls a function, when a quantity crosses a value.

    Pass a list of events as `events` to `solve`, `sample` or `steps`. The crossing is found on the
    continuous solution, also inside a step. A jump of the data that takes the quantity over the
    value counts as a crossing, but a change that you make yourself does not.

    The quantity is evaluated at 5 to 25 times in each step, and at more if it oscillates. A pulse
    that shows at none of these times is missed. So give the stepper a `max_step` if the quantity is
    constant except for short pulses.

    Args:
        functional: The quantity. It is a form without a test function, such as `u * dx`, which is
            summed over the ranks. It can also be a function without arguments that computes one
            number from `u` and `t`, the same on every rank.
        value: The value to cross.
        direction: 1 finds only rising crossings, -1 only falling ones, and 0 both.
        callback: A function that is called with the time of each crossing, while `u` and `t` hold
            the state there. It may change them, or any data of the form.
        terminal: Whether the run stops at the crossing. By default it stops if there is no
            callback.

    Attributes:
        times (list[float]): The times of the crossings so far.
        value (float): The value to cross.
        direction (int): The direction of the crossings to find.
        callback (Callable | None): The function to call at a crossing.
        terminal (bool): Whether the run stops at a crossing.

    Raises:
        OptionError: `functional` or `direction` is not as described. During a run, it is also
            raised if the quantity is not one finite number.

    Examples:
        The solution `u = sin(t)` reaches 0.5 at `t = pi / 6`.

        >>> import fe_resum as fr
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> domain = mesh.create_unit_interval(MPI.COMM_WORLD, 8)
        >>> V = fem.functionspace(domain, ("Lagrange", 1))
        >>> u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
        >>> stepper = fr.Stepper((fr.Dt(u) - ufl.cos(t)) * v * ufl.dx, u, t)
        >>> half_full = fr.Event(u * ufl.dx, 0.5)
        >>> print(f"{stepper.solve(10.0, events=[half_full]):.4f}")
        0.5236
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

    def _measure(self, comm: MPI.Comm) -> float:
        """The functional, identical on every rank."""
        measured = self._functional(comm)
        if measured.size != 1:
            raise OptionError(f"An event's functional must be one number, not {measured}.")
        return measured.item()


def first_crossings(
    events: Sequence[Event],
    show: Callable[[float], None],
    start: float,
    end: float,
    comm: MPI.Comm,
    last_seen: dict[Event, tuple[float, float]],
    sampler: Sampler,
) -> tuple[float, list[Event]]:
    """The time of the first crossing in a step and its events, or the step's end and none.

    `show` puts the state at a time into the user's Functions. `last_seen` keeps each functional's
    time and value from the end of one step to the next, as a switch may make it jump there.
    """
    if not events:
        return end, []
    targets = np.array([event.value for event in events])

    def measure(time: float, chosen: Sequence[Event] = events) -> np.ndarray:
        show(time)
        return np.array([event._measure(comm) for event in chosen])

    def matters(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return (low <= targets) & (targets <= high)

    for piece in sampler.pieces(measure, start, end, matters):
        found = {}
        for entry, event in enumerate(events):

            def level(time: float, event: Event = event) -> float:
                return measure(time, [event])[0] - event.value

            time, before = last_seen.pop(event, (np.nan, 0.0))
            after = piece.values[0, entry]
            if time == start and _crosses(
                before - event.value, after - event.value, event.direction
            ):
                found[event] = start
            else:
                found[event] = _crossing(
                    level, _levels(level, piece, entry, event), event.direction
                )
        first = min(found.values())
        if piece.times[-1] == end <= first:
            for event, value in zip(events, piece.values[-1], strict=True):
                if found[event] > end:
                    last_seen[event] = end, value
        if first < np.inf:
            return first, [event for event, time in found.items() if time == first]
    return end, []


def _crosses(before: float, after: float, direction: int) -> bool:
    side = np.sign(before)
    return bool(side and side * after <= 0 and side * direction <= 0)


def _levels(
    level: Callable[[float], float], piece: Piece, entry: int, event: Event
) -> dict[float, float]:
    """The functional less its value, at times that have at most one crossing between them."""
    times, values = piece.times.copy(), piece.values[:, entry] - event.value
    if event.times[-1:] == [times[0]]:
        times[0] += _DEAD_ZONE * (times[-1] - times[0])
        values[0] = level(times[0])
    chosen = [0, -1] if piece.is_noise[entry] else slice(None)
    known = dict(zip(times[chosen], values[chosen], strict=True))
    # A turn between two probes may cross twice.
    for turn in piece.turns(entry, event.value, event.value):
        beyond = turn.side * (turn.value - event.value)
        if beyond >= -piece.doubt[entry]:
            time = turn.time if beyond > piece.doubt[entry] else turn.sharpened(level)
            if time > times[0]:
                known[time] = level(time)
    return known


def _crossing(level: Callable[[float], float], known: dict[float, float], direction: int) -> float:
    for before, after in pairwise(sorted(known)):
        if _crosses(known[before], known[after], direction):
            side = np.sign(known[before])
            resolution = time_resolution(max(abs(before), abs(after)))
            # A noisy functional might not give the same signs again.
            root = brentq(
                lambda time: known[time] if time in known else level(time),
                before,
                after,
                xtol=resolution,
                disp=False,
            )
            while root < after and side * level(root) > 0:
                root, resolution = min(root + resolution, after), _NUDGE_GROWTH * resolution
            return float(root)
    return np.inf
