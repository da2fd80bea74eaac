"""Times one run, collects its outputs, and stops it at a cap."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np


class Capped(Exception):
    """The run has used its time."""


class Stopwatch:
    """Runs from its making or its last `restart`, except while paused.

    Attributes:
        setup: The seconds that the method charges to set-up.
        solves: Linear solves, or terms.
        outputs: The state at each output time so far.
    """

    now = staticmethod(time.perf_counter)

    def __init__(self, cap: float = np.inf) -> None:
        self.setup, self.solves = 0.0, 0
        self.outputs: list[np.ndarray] = []
        self._cap = cap
        self._halfway: tuple[float, float] | None = None
        self.restart()

    def restart(self) -> None:
        """Starts the stepping's time from zero."""
        self._started = self.now()
        self._latest = 0.0, 0.0

    @property
    def elapsed(self) -> float:
        """Seconds of stepping."""
        return self.now() - self._started

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Leaves a block out of the stepping's time."""
        before = self.now()
        yield
        self._started += self.now() - before

    def move_to_setup(self, seconds: float) -> None:
        """Charges some of the stepping's time to set-up instead."""
        self._started += seconds
        self.setup += seconds

    def reached(self, moment: float) -> None:
        """Notes the time at the end of a step, and raises `Capped` when the run must stop."""
        elapsed = self.elapsed
        if elapsed > self._cap / 2:
            self._halfway = self._halfway or self._latest
        self._latest = elapsed, moment
        if elapsed > self._cap and len(self.outputs) < 8:
            raise Capped

    def projected(self, end: float) -> tuple[float, float]:
        """The share of a capped run that is done, and its whole time at its later half's pace."""
        assert self._halfway is not None
        (earlier, start), (elapsed, moment) = self._halfway, self._latest
        return moment / end, elapsed + (end - moment) * (elapsed - earlier) / (moment - start)
