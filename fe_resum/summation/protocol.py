"""What the continuation loop asks of a summation."""

from typing import Protocol

import numpy as np

from fe_resum.numerics.norm import Tolerance


class Sum(Protocol):
    """A series in `s`, summed. It may keep the terms, which nobody changes afterwards."""

    def __call__(self, s: float, derivative: int = 0) -> np.ndarray:
        """The local entries of the sum, or of its first or second derivative. Not collective."""

    def reach(self, limit: float) -> float:
        """The greatest `s <= limit` up to which the estimated error stays within tolerance.

        Collective, and the same on every rank. `limit` is finite; 0 means the sum is of no use.
        """


class Summation(Protocol):
    """A way to sum series."""

    def __call__(self, terms: np.ndarray, tolerance: Tolerance) -> Sum:
        """Sums `terms[k] * s**k`, for finite terms shaped (order + 1, local entries). Collective.

        The loop scales `s` so that the previous step would have ended near 1.
        """
