"""Reads the time for a given error off a method's runs, without extrapolating."""

import math
from collections.abc import Sequence
from typing import NamedTuple, NotRequired, TypedDict

ERRORS = (1e-4, 1e-8)


class Run(TypedDict):
    """One run. It has an error if it finished; else it was capped, or has blown up.

    A capped run says nothing of errors above its `aim`, which a looser setting might reach.
    """

    setting: float
    time: float
    error: NotRequired[float]
    aim: NotRequired[float]
    capped: NotRequired[bool]
    setup: NotRequired[float]
    steps: NotRequired[int]
    solves: NotRequired[int]
    factorizations: NotRequired[int]
    ran: NotRequired[list[str]]
    overhead: NotRequired[float]


class Timing(NamedTuple):
    """The seconds for an error, or if `at_least` a cap that did not suffice.

    Attributes:
        run: The fastest that is accurate enough, or the capped one.
        rough: The faster and less accurate run towards which the time is interpolated.
    """

    seconds: float
    at_least: bool
    run: Run
    rough: Run | None = None


def time_at(runs: Sequence[Run], error: float) -> Timing | None:
    """None if no run has reached the error, and none was stopped on the way."""
    finished = sorted((run for run in runs if "error" in run), key=lambda run: run["error"])
    good = [run for run in finished if run["error"] <= error]
    if not good:
        capped = [run for run in runs if "capped" in run and run["aim"] >= error]
        return Timing(capped[-1]["time"], True, capped[-1]) if capped else None
    best = min(good, key=lambda run: run["time"])
    rough = next((run for run in finished if run["time"] < best["time"]), None)
    if rough is None:
        return Timing(best["time"], False, best)
    share = math.log(error / best["error"]) / math.log(rough["error"] / best["error"])
    return Timing(best["time"] * (rough["time"] / best["time"]) ** share, False, best, rough)
