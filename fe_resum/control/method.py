"""What the time loop asks of a way to take a step."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from fe_resum.errors import StepFailure
from fe_resum.numerics.norm import Tolerance


@dataclass(frozen=True)
class Goal:
    """Where a step is headed.

    Attributes:
        stop: The step ends here at the latest.
        end: The end of the whole call; it may be infinite.
        probed: Whether the step will be searched for events or maxima.
        share: The fraction of the tolerance that the series may use.
    """

    stop: float
    end: float
    probed: bool = False
    share: float = 1.0


class Solution(Protocol):
    """The state as a function of time. Calls are collective, with one time on all ranks."""

    def __call__(self, time: float, derivative: int = 0) -> np.ndarray:
        """The state or its first or second time derivative, as a new array."""


@dataclass(frozen=True)
class Segment:
    """One accepted step, continuous in time.

    Attributes:
        tolerance: What the step was held to.
        method: The name of the method that took it.
        vectors: After an implicit step, all its unknowns: a flow's pressure too.
    """

    t_start: float
    t_end: float
    end_state: np.ndarray
    solution: Solution
    tolerance: Tolerance
    method: str
    vectors: Solution | None = None

    def state(self, time: float, derivative: int = 0) -> np.ndarray:
        """The state or one of its time derivatives, as a new array. Collective."""
        if time == self.t_end and not derivative:
            return self.end_state.copy()
        return self.solution(time, derivative)


class Method(Protocol):
    """Takes steps and judges them itself. All methods are collective.

    Until the next `restart`, each call is given the time and state that the last one ended with.
    """

    def restart(self) -> None:
        """Forgets the solution so far, because the state or the equation has changed."""

    def settle(self, time: float, state: np.ndarray) -> np.ndarray:
        """The state, made consistent with the data that hold from now on."""

    def step(self, time: float, state: np.ndarray, goal: Goal) -> Segment:
        """A step that meets the tolerance and passes no switch; or raises `StepFailure`."""


@runtime_checkable
class Persistent(Protocol):
    """A method to which a restart is dear."""

    def carries_on(self) -> bool:
        """The system has entered new data; returns whether the method needs no `restart`."""


def not_finite(time: float) -> StepFailure:
    """The failure of a step from a state that is of no use."""
    return StepFailure(
        f"The state or its rate is not finite at t = {time:.9g}. Look for NaN or "
        "infinity in the initial state, coefficients and boundary data, and for a "
        "division by zero or a root or logarithm of a negative value.",
        time,
    )


def collapse(time: float, *, met_nan: bool, blow_up_time: float | None = None) -> StepFailure:
    """The failure of a step that had to be shortened to nothing."""
    if blow_up_time is not None:
        cause = (
            f"The solution blows up at about t = {blow_up_time:.12g}. End the run before "
            "then, or check the signs in the equation."
        )
    elif met_nan:
        cause = (
            "Any further, the solution or the data are not finite. Look for overflow, a "
            "division by zero, or a root or logarithm of a negative value."
        )
    else:
        cause = (
            "No step meets the tolerance. Raise rtol and atol if they are near the rounding "
            "error of the data or the linear solver; smooth any singular term."
        )
    return StepFailure(f"The step collapsed at t = {time:.12g}. {cause}", time, blow_up_time)
