"""The greatest value of a functional on the continuous solution."""

import numpy as np

from fe_resum.observers.functional import Functional, Quantity
from fe_resum.observers.sampling import Sampler
from fe_resum.observers.step import Step


class Maximum:
    """Finds a functional's greatest value in the steps that it is called with. Collective.

    Pass it as `on_step`. For a least value, negate the functional.

    Args:
        functional: As for `Event`. A function may return an array, whose entries each get their
            own maximum.

    Attributes:
        value: The greatest value so far.
        time: When it was taken.
    """

    def __init__(self, functional: Quantity) -> None:
        self._functional = Functional(functional)
        self._sampler = Sampler()
        self.value: float | np.ndarray = -np.inf
        self.time: float | np.ndarray = np.nan

    def __call__(self, step: Step) -> None:
        """Searches one step, and leaves `u` and `t` at its end."""
        shown, fields = None, step._layout.given
        self._functional.compile(fields.links.maps)

        def measure(time: float) -> np.ndarray:
            nonlocal shown
            step._show(shown := time)
            value = self._functional(fields.comm)
            self.time = np.where(value > self.value, time, self.time)[()]
            self.value = np.maximum(value, self.value)[()]
            return value.ravel()

        def matters(_: np.ndarray, high: np.ndarray) -> np.ndarray:
            return high >= np.ravel(self.value)

        try:
            for piece in self._sampler.pieces(measure, step.t_start, step.t_end, matters):
                for entry, record in enumerate(np.ravel(self.value)):
                    for turn in piece.turns(entry, record, np.inf):
                        if turn.side > 0 and turn.value + piece.doubt[entry] >= record:
                            turn.sharpened(lambda time, entry=entry: measure(time)[entry])  # type: ignore[misc]
        finally:
            if shown != step.t_end:
                step._show(step.t_end)
