"""Stops a run once the solution has stopped changing.

It judges by the change, since the rate holds noise of about the tolerance times the stiffness.
"""

import math
from collections.abc import Callable
from numbers import Real

import numpy as np

from fe_resum.control.method import Segment
from fe_resum.errors import OptionError

_LOOKS_PER_WINDOW, _MOST_LOOKS_PER_STEP = 4, 64
_GOLDEN = (math.sqrt(5) - 1) / 2
_NOISE_MARGIN = 10  # a steady state still wanders by about the stepper's tolerance
_FULL_WINDOW = 1 - 1e-9  # looks that add up to the window may round to just under it


class SteadyState:
    """An event that stops a run when no field has changed for some time.

    Pass it in the list `events`. It does not look ahead. So if the data stay constant for longer
    than `window` and change later, the run stops too early.

    Args:
        window: How long the state must stay unchanged, as a positive time. If you give the slowest
            decay time of the problem, the final state is about `rtol` from the steady one.
        rtol: The change that each field may still have, in the L2 norm and relative to the greatest
            size that the field has had. It must be below 1, and at least the stepper's `rtol`. The
            default is 10 times the stepper's `rtol`.

    Attributes:
        times (list[float]): The times at which it has stopped a run. It is empty if it never has.
        window (float): The argument of that name.
        rtol (float | None): The argument of that name.

    Raises:
        OptionError: An argument is outside its limits.
    """

    terminal = True
    callback: Callable[[float], object] | None = None

    def __init__(self, *, window: float, rtol: float | None = None) -> None:
        if not (isinstance(window, Real) and 0 < window < math.inf):
            raise OptionError(f"window must be a positive length of time, not {window!r}.")
        if rtol is not None and not (isinstance(rtol, Real) and 0 < rtol < 1):
            raise OptionError(f"rtol must be between 0 and 1, not {rtol!r}.")
        self.window: float = window
        self.rtol: float | None = rtol
        self.times: list[float] = []
        self._seen_until: tuple[float, int] | None = None

    def _reached(self, segment: Segment, start: float, end: float, restarts: int) -> float | None:
        """The time in a part of a step at which the state has been still for long enough."""
        tolerance = segment.tolerance
        rtol = _NOISE_MARGIN * tolerance.rtol if self.rtol is None else self.rtol
        if self.rtol is not None and self.rtol < tolerance.rtol:
            raise OptionError(
                f"A steady state cannot be told to rtol={rtol:g} by a stepper with "
                f"rtol={tolerance.rtol:g}. Lower the stepper's rtol to {rtol / _NOISE_MARGIN:g}."
            )
        if self._seen_until != (start, restarts):
            self._since, self._anchor = start, segment.state(start)
            self._peaks = tolerance.norm(self._anchor)
        self._seen_until = end, restarts

        def has_moved(state: np.ndarray) -> bool:
            size, change = tolerance.norm(np.array([state, state - self._anchor]))
            self._peaks = np.maximum(self._peaks, size)
            return bool((change > rtol * self._peaks + _NOISE_MARGIN * tolerance.atol).any())

        count = min(
            math.ceil(_LOOKS_PER_WINDOW * (end - start) / self.window), _MOST_LOOKS_PER_STEP
        )
        for time in np.linspace(start, end, count + 1)[1:].tolist():
            state, due = segment.state(time), time - self._since >= self.window * _FULL_WINDOW
            # A look out of step with the others sees a period that divides their spacing.
            between = time - _GOLDEN * (end - start) / count
            if has_moved(state) or (due and has_moved(segment.state(between))):
                self._since, self._anchor = time, state
            elif due:
                self._seen_until = None
                return time
        return None
