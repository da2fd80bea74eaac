"""Measures the time for each error, of fe_resum and its peers on one case."""

import math
from collections.abc import Sequence
from functools import partial

from benchmarks import results
from benchmarks.cases import CASES, LOOP_LEAD, STIFF_FROM, Case
from benchmarks.methods import LOOP, METHODS, OURS, SNES, timed
from benchmarks.problems import Problem
from benchmarks.ratios import ERRORS, Run, time_at
from benchmarks.references import Reference
from benchmarks.search import Search

# A peer is stopped once it has lost by the target, with this much to spare for noise.
_SPARE = 1.1
# Where the target is lower, or there is none, it is stopped at these times ours.
_TUNED_LEAD, _USUAL_LEAD = 1.5, 5.0
# In seconds. Short runs may as well finish, and the whole benchmark must stay within an hour.
_SHORTEST_CAP, _LONGEST_CAPS = 3.0, {LOOP: 40.0, SNES: 15.0}
_REPEAT_BELOW = 0.25  # seconds; such runs are made three times and the fastest counts


def measure(name: str, chosen: Sequence[str] | None = None, patience: float = 1.0) -> None:
    """Searches for each method's settings, and stores its runs as it ends."""
    case, part = CASES[name], f"time/{name}"
    problem, small = case.make(), case.problem(case.small)
    reference = Reference(problem, case.reference, case.check)
    results.store(part, "case", {"unknowns": problem.unknowns, "reference_gap": reference.gap})
    for method in (OURS, *case.peers):
        stored = results.load(part)
        if chosen and method not in chosen and (method != OURS or OURS in stored):
            continue
        _compile(small, method)
        cap = math.inf
        if method != OURS:
            cap = _cap(case, problem.unknowns, method, stored[OURS])
            cap = min(cap, patience * _LONGEST_CAPS.get(method, math.inf))
        attempt = partial(_attempt, problem, reference, method, cap)
        runs = Search(attempt, METHODS[method].order).complete(stored.get(method, ()))
        results.store(part, method, runs)


def _compile(small: Problem, method: str) -> None:
    """Fills the compiler's cache by a first step on a coarse mesh."""
    if method != OURS:
        timed(small, method, 4 if METHODS[method].order else 1e-3, cap=0.0)
        return
    for kind in ("series", "bdf", *(["shifted"] if small.nonlinear is None else [])):
        small.stepper(method=kind).solve(1e-6 * small.end)


def _cap(case: Case, unknowns: int, method: str, ours: Sequence[Run]) -> float:
    lead = _USUAL_LEAD if method in (LOOP, SNES) else max(case.lead, _TUNED_LEAD)
    lead = LOOP_LEAD if method == LOOP and unknowns >= STIFF_FROM else lead
    timings = filter(None, (time_at(ours, error) for error in ERRORS))
    seconds = max((timing.seconds for timing in timings), default=ours[-1]["time"])
    return max(_SPARE * lead * seconds, _SHORTEST_CAP)


def _attempt(
    problem: Problem, reference: Reference, method: str, cap: float, setting: float
) -> Run:
    run, outputs = timed(problem, method, setting, cap)
    if outputs and (error := reference.error(outputs)) < 1:
        for _ in range(2 if run["time"] < _REPEAT_BELOW else 0):
            run = min(run, timed(problem, method, setting)[0], key=lambda run: run["time"])
        run["error"] = error
    print(f"{method:10}", _described(method, run), flush=True)
    return run


def _described(method: str, run: Run) -> str:
    setting = f"{'count' if METHODS[method].order else 'rtol'} {run['setting']:<8g}"
    if "error" not in run:
        return f"{setting} {'capped' if 'capped' in run else 'blew up'} at {run['time']:.3g} s"
    counts = (f"{key} {run[key]}" for key in ("steps", "solves", "factorizations") if key in run)
    overhead = [f"overhead {run['overhead']:.2f}"] if "overhead" in run else []
    head = f"{setting} error {run['error']:.1e}  {run['time']:6.3g} s"
    return "  ".join([head, *counts, *overhead, ", ".join(run.get("ran", ()))])
