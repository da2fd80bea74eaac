"""What the time loop and the series ask of an equation."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from fe_resum.control.expansion import Point
from fe_resum.control.method import Solution
from fe_resum.jets.features import Feature
from fe_resum.numerics.norm import Tolerance


class System(ABC):
    """`y' = f(y, t)` for a state held as one flat array on each rank. All methods are collective.

    Attributes:
        autonomous: Whether `f` is free of `t`.
        has_series: Whether there is an `f` at all, with the present data. If not, rates are NaN.
        has_switches: Whether `f` chooses branches by anything but the time alone.
        features: The functions in `f` that a step could jump over.
        algebraic: Entries that follow from the others; `rate` sets them and gives them rate 0.
        imposed: Entries that `rate` sets: those, and any that take boundary data.
    """

    autonomous = False
    has_series = True
    has_switches = False
    features: Sequence[Feature] = ()
    algebraic: np.ndarray | None = None
    imposed: np.ndarray | None = None

    @abstractmethod
    def tolerance(self, state: np.ndarray) -> Tolerance:
        """The error allowed to a step from this state."""

    @abstractmethod
    def rate(self, time: float, state: np.ndarray) -> np.ndarray:
        """`f` as a new array, once `state` is moved in place onto boundary data and constraints."""

    @abstractmethod
    def terms(self, point: Point, unit: float, order: int) -> np.ndarray:
        """A new array of the terms in `s` of `y(point.time + unit * s)`."""

    def error_share(self, rtol: float) -> float:
        """The part of the tolerance that is left where `rate` was last called, as errors grow."""
        return 1.0

    def enter(self, time: float, state: np.ndarray) -> bool:
        """Fixes what is held over a step from here; returns whether that changes `f`."""
        return False

    def is_alike_until(self, time: float) -> bool:
        """Whether the last `enter` has changed only how `f` is written, up to a time."""
        return False

    def avoid(self, time: float) -> None:
        """From now on takes the data at a time as their limit from above."""
        return

    def look_ahead(self, time: float, state: np.ndarray, end: float) -> None:
        """A step from the last `enter` toward `end` is about to be taken."""
        return

    def written_until(self, end: float) -> float:
        """The time, at most `end`, beyond which the data's present polynomials mean nothing."""
        return end

    def next_switch(self, end: float) -> float:
        """The time at which a step from the last `enter` must stop; `end` if nothing is sooner."""
        return end

    def holds_until(self, solution: Solution, start: float, end: float) -> float:
        """How far along a solution `enter` would hold the same as at its start; at most `end`."""
        return end

    def switch_values(self, time: float, state: np.ndarray) -> np.ndarray:
        """The local values whose signs choose branches."""
        return np.empty(0)

    def feature_values(self, time: float, solution: Solution) -> list[np.ndarray]:
        """The local values of each feature's argument along a solution, as new arrays."""
        return []
