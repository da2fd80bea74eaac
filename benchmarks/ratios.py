"""Reads the time for a given error off a sweep's runs."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

TARGET_ERROR = 1e-8


class Timing(NamedTuple):
    """Seconds of stepping, whether finished runs vouch for them, and seconds of set-up."""

    seconds: float
    measured: bool
    setup: float


def time_at(
    runs: Sequence[dict[str, Any]], error: float = TARGET_ERROR, order: int | None = None
) -> Timing | None:
    """Interpolated between runs if any is accurate enough, else an estimate if there can be one."""
    finished = sorted((run for run in runs if "error" in run), key=lambda run: run["error"])
    if good := [run for run in finished if run["error"] <= error]:
        best = min(good, key=lambda run: run["time"])
        faster = [run for run in finished if run["time"] < best["time"]]
        slope = _slope(best, faster[0]) if faster else 0.0
        return Timing(best["time"] * (best["error"] / error) ** slope, True, best["setup"])
    if finished and (order or len(finished) > 1):
        best = finished[0]
        slope = 1 / order if order else min(max(_slope(best, finished[1]), 0.0), 1 / 3)
        return Timing(best["time"] * (best["error"] / error) ** slope, False, best["setup"])
    if finished and finished[0]["error"] < 10 * error:
        return Timing(finished[0]["time"], False, finished[0]["setup"])
    projected = [run for run in runs if "projected" in run]
    return Timing(projected[0]["projected"], False, projected[0]["setup"]) if projected else None


def _slope(accurate: dict[str, Any], rough: dict[str, Any]) -> float:
    digits = math.log(rough["error"] / accurate["error"])
    return math.log(accurate["time"] / rough["time"]) / digits if digits else 0.0
