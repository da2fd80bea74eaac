"""Time against error, for every method on every problem."""

import hashlib
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import problems, results
from benchmarks.assembled import Assembled
from benchmarks.methods import METHODS, Method, methods_for
from benchmarks.watch import Capped, Stopwatch

SMALLEST_ERROR = 1e-10
_REPEAT_BELOW = 0.25  # seconds; such runs are made three times and the fastest counts

Run = dict[str, Any]


@dataclass(frozen=True)
class Case:
    """A problem, the run that stands for its exact solution, and the seconds for a sweep."""

    make: Callable[[], problems.Problem]
    reference: tuple[str, float]
    allowance: float


CASES = {
    "heat": Case(partial(problems.heat, 30), ("TS 8vr", 1e-13), 2),
    "burgers": Case(partial(problems.burgers, 20), ("TS 8vr", 1e-13), 6),
    "lshape": Case(partial(problems.lshape, 1), ("TS 8vr", 1e-13), 3),
    "heat-x10": Case(partial(problems.heat, 96), ("TS ARKIMEX", 1e-14), 6),
    "burgers-x10": Case(partial(problems.burgers, 63), ("TS BDF", 1e-12), 20),
    "lshape-x10": Case(partial(problems.lshape, 0.3), ("SBDF4", 1024), 10),
    "level-set": Case(partial(problems.level_set, 64), ("TS 8vr", 1e-13), 5),
    "cylinder": Case(problems.cylinder, ("TS 8vr", 1e-13), 14),
    "heat-x100": Case(partial(problems.heat, 309), ("TS ARKIMEX", 1e-14), 8),
    "lshape-x100": Case(partial(problems.lshape, 0.093), ("SBDF4", 384), 14),
    "burgers-x100": Case(partial(problems.burgers, 202), ("TS BDF", 1e-11), 22),
}


def measure(name: str, chosen: Sequence[str] | None = None, patience: float = 1.0) -> None:
    """Sweeps the methods on one case, storing each as it ends."""
    case = CASES[name]
    problem = case.make()
    Assembled(problem), problem.stepper()  # compiles, which is no part of set-up
    system = Assembled(problem)
    earlier = results.load("work_precision").get(name, {}).get("runs", {}) if chosen else {}
    record = {"unknowns": system.problem.unknowns, "reference": case.reference, "runs": earlier}
    for method in methods_for(system.problem):
        if chosen and method not in chosen:
            continue
        truth = cache(partial(reference, system, name, *case.reference))
        if method == "chorin":  # the split solves another system than the rest
            truth = cache(lambda: timed(system, METHODS["chorin"], 1e-13)[0].outputs)
        seconds = patience * case.allowance * METHODS[method].share
        record["runs"][method] = runs = _sweep(system, METHODS[method], seconds, truth)
        results.store("work_precision", name, record)
        print(name, method, *(_described(run) for run in runs), sep="\n    ", flush=True)


def reference(system: Assembled, name: str, method: str, setting: float) -> np.ndarray:
    """The states at the output times, kept in the user's cache folder."""
    problem = system.problem
    digest = hashlib.sha256(problem.u.function_space.tabulate_dof_coordinates())
    digest.update(problem.initial.tobytes() + repr((method, setting, problem.end)).encode())
    digest.update(system.stiffness.rows().data.astype(np.float16))
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    path = home / "fe_resum" / "benchmarks" / f"{name}-{digest.hexdigest()[:16]}.npy"
    if not path.exists():
        outputs = timed(system, METHODS[method], setting)[0].outputs
        if len(outputs) < len(problem.times):
            raise RuntimeError(f"The reference run of {name} is unstable.")
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, outputs)
    return np.load(path)


def timed(
    system: Assembled, method: Method, setting: float, cap: float = math.inf
) -> tuple[Stopwatch, Run]:
    """One run, and its record but for the error."""
    watch = Stopwatch(cap)
    system.begin(watch)
    run: Run = {"setting": setting}
    try:
        method.run(system, setting, watch)
    except Capped:
        run["done"], projected = watch.projected(system.problem.end)
        if method.stability_bound:
            run["projected"] = projected
    return watch, run | {"time": watch.elapsed, "setup": watch.setup, "solves": watch.solves}


def greatest_error(system: Assembled, outputs: Sequence[np.ndarray], truth: np.ndarray) -> float:
    """Relative, in L2, over the output times."""
    pairs = zip(outputs, truth, strict=True)
    return max(system.norm(state - exact) / system.norm(exact) for state, exact in pairs)


def _sweep(system: Assembled, method: Method, seconds: float, truth: Callable) -> list[Run]:
    runs: list[Run] = []
    for setting in method.settings:
        looser = [r for r in runs if "error" in r and (method.order or r["setting"] > setting)]
        if any(run["error"] < SMALLEST_ERROR for run in looser):
            continue
        finished = [run["time"] for run in looser or runs if "error" in run]
        if max(finished, default=0) * (2 if method.order else 1.2) >= seconds:
            continue
        watch, run = timed(system, method, setting, seconds)
        seconds -= run["time"]
        if "done" in run:
            return [*runs, run]
        if len(watch.outputs) == len(system.problem.times):
            for _ in range(2 if run["time"] < _REPEAT_BELOW else 0):
                again = timed(system, method, setting)[1]
                run |= {key: min(run[key], again[key]) for key in ("time", "setup")}
            error = greatest_error(system, watch.outputs, truth())
            runs += [run | {"error": error}] if error < 1 else []
    return runs


def _described(run: Run) -> str:
    return "  ".join(f"{key} {value:.3g}" for key, value in run.items())
