"""Checks and compares the times that the user gives."""

import math
from numbers import Real
from typing import Any

import numpy as np

from fe_resum.errors import OptionError


def agreed(comm: Any, value: Any, name: str) -> float:
    """A finite number that every rank has given alike. Collective."""
    numeric = isinstance(value, Real) or (isinstance(value, np.ndarray) and value.shape == ())
    values = comm.allgather(float(value) if numeric else math.nan)
    if not np.isfinite(values).all():
        raise OptionError(f"{name} must be a finite number on every rank, not {value!r}.")
    if len(set(values)) > 1:
        raise OptionError(f"{name} differs between ranks. Give every rank the same.")
    return values[0]


def check_not_passed(now: float, goal: float) -> None:
    """Refuses a goal in the past."""
    if not reached(goal, now):
        raise OptionError(
            f"Cannot step back from t = {now} to {goal}. Give a later time, or set t.value and "
            "the state to start again."
        )


def reached(time: float, goal: float) -> bool:
    """Whether a time is at or past a goal, but for the rounding of a sum of steps."""
    return time >= goal or goal - time <= 4 * math.ulp(goal)
