"""The greatest value of a functional on the continuous solution."""

import numpy as np

from fe_resum.observers.functional import Functional, Quantity
from fe_resum.observers.sampling import Sampler
from fe_resum.observers.step import Step


class Maximum:
    """Finds the greatest value that a quantity takes during a run, also inside the steps.

    Pass the object as `on_step` to `solve` or `sample`. To find a least value, change the sign of
    the quantity. Each step is searched in the same way as for an `Event`.

    Args:
        functional: The quantity, as for `Event`. A function may also return an array, and each
            entry then gets its own maximum.

    Attributes:
        value (float | np.ndarray): The greatest value so far. Before the first step it is `-inf`.
        time (float | np.ndarray): The time of that value. Before the first step it is NaN.

    Raises:
        OptionError: `functional` is not as described.
    """

    def __init__(self, functional: Quantity) -> None:
        self._functional = Functional(functional)
        self._sampler = Sampler()
        self.value: float | np.ndarray = -np.inf
        self.time: float | np.ndarray = np.nan

    def __call__(self, step: Step) -> None:
        """Searches one step, and leaves `u` and `t` at its end. All ranks must call it together.

        Args:
            step: The step that the stepper has just taken.
        """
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
