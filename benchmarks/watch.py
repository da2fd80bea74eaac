"""Times one run, collects its outputs, and stops it at a cap."""

import math
import time
from collections.abc import Callable

import numpy as np


class Capped(Exception):
    """The run has used its time."""


class Stopwatch:
    """Runs from its making or its last `restart`.

    Attributes:
        outputs: The state at each output time so far.
    """

    now = staticmethod(time.perf_counter)

    def __init__(self, cap: float = math.inf, clock: Callable[[], float] = now) -> None:
        self.outputs: list[np.ndarray] = []
        self._cap, self._clock = cap, clock
        self.restart()

    def restart(self) -> None:
        """Starts from zero."""
        self._started = self._clock()

    @property
    def elapsed(self) -> float:
        """In seconds."""
        return self._clock() - self._started

    def check(self) -> None:
        """Raises `Capped` when the run must stop."""
        if self.elapsed > self._cap:
            raise Capped
