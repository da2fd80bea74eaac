"""The default against each method named by hand, at the default tolerance, set-up included."""

from time import process_time
from typing import Any

from benchmarks import results
from benchmarks.cases import CASES
from benchmarks.problems import Problem

_BY_HAND = ("series", "shifted", "bdf")
# A named method is stopped at this many times the default's time, as it has lost by then.
_CAP = 2.0
# Runs of fewer seconds are made three times, and the fastest counts.
_REPEAT_BELOW = 2.0


class _Lost(Exception):
    pass


def measure(name: str) -> None:
    """Stores each method's CPU seconds, or None if it was stopped."""
    problem = CASES[name].make()
    problem.stepper(method="bdf", rtol=0.5, max_step=1e-9).solve(1e-9)  # compiles
    seconds, stats = _fastest(problem, "auto", float("inf"))
    record: dict[str, Any] = {
        "unknowns": problem.unknowns,
        "ran": list(dict.fromkeys(span.method for span in stats.methods)),
        "solves": stats.solves,
        "factorizations": stats.factorizations,
        "auto": seconds,
    }
    for method in _BY_HAND:
        if method != "shifted" or problem.nonlinear is None:
            try:
                record[method] = _fastest(problem, method, _CAP * seconds)[0]
            except _Lost:
                record[method] = None
    print(record, flush=True)
    results.store("choice", name, record)


def _fastest(problem: Problem, method: str, cap: float) -> tuple[float, Any]:
    runs = [_run(problem, method, cap)]
    if runs[0][0] < _REPEAT_BELOW:
        runs += [_run(problem, method, float("inf")) for _ in range(2)]
    return min(runs, key=lambda run: run[0])


def _run(problem: Problem, method: str, cap: float) -> tuple[float, Any]:
    started = process_time()
    stepper = problem.stepper(method=method)
    for _ in stepper.steps(problem.end):
        if process_time() - started > cap:
            raise _Lost
    return process_time() - started, stepper.stats
