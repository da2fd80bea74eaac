"""Every method, and one timed run of it."""

import gc
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from petsc4py import PETSc

from benchmarks import loops, petsc_ts, usual
from benchmarks.problems import Problem
from benchmarks.ratios import Run
from benchmarks.watch import Capped, Stopwatch
from fe_resum.linalg.ldu.ordering import forget_orders
from fe_resum.numerics.statistics import Statistics

OURS, LOOP, SNES = "fe_resum", "BDF2 loop", "TS + SNES"
# PETSc's codes for a floating-point fault and for no convergence: the steps were too long.
_DIVERGED = (72, 91)


@dataclass(frozen=True)
class Method:
    """A way to get the states at the output times, from nothing but the problem.

    Attributes:
        run: Takes the problem, a setting and the stopwatch.
        order: Of a loop, whose setting is the number of steps between outputs. Else the setting
            is a tolerance.
    """

    run: Callable[[Problem, float, Stopwatch], Statistics]
    order: int | None = None


def default(problem: Problem, rtol: float, watch: Stopwatch) -> Statistics:
    """Runs fe_resum as a user would."""
    stepper = problem.stepper(rtol=rtol)
    for _ in stepper.sample(problem.times, on_step=lambda _: watch.check()):
        watch.outputs.append(problem.u.x.array.copy())
    return stepper.stats


TUNED = {
    "TS 5dp": Method(partial(petsc_ts.explicit, "5dp")),
    "TS 8vr": Method(partial(petsc_ts.explicit, "8vr")),
    "TS ARKIMEX": Method(partial(petsc_ts.implicit, "arkimex")),
    "TS BDF": Method(partial(petsc_ts.implicit, "bdf")),
    "CN/AB2": Method(loops.crank_nicolson, order=2),
    "SBDF4": Method(loops.sbdf4, order=4),
}
METHODS = {
    OURS: Method(default),
    **TUNED,
    LOOP: Method(usual.bdf2_loop, order=2),
    SNES: Method(usual.ts_with_snes),
}


def timed(
    problem: Problem, method: str, setting: float, cap: float = math.inf
) -> tuple[Run, list[np.ndarray]]:
    """One run in CPU time: its record but for the error, and its outputs if it has finished."""
    forget_orders()  # or only a case's first run would pay for them
    gc.collect()  # or a run would pay for the garbage of those before it
    watch = Stopwatch(cap, time.process_time)
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            stats = METHODS[method].run(problem, setting, watch)
    except Capped:
        return {"setting": setting, "time": cap, "capped": True}, []
    except (FloatingPointError, PETSc.Error) as failure:
        if method == OURS or (isinstance(failure, PETSc.Error) and failure.ierr not in _DIVERGED):
            raise
        return {"setting": setting, "time": watch.elapsed}, []
    run: Run = {"setting": setting, "time": watch.elapsed, "steps": stats.steps}
    run |= {"solves": stats.solves}
    if stats.factorizations:
        run["factorizations"] = stats.factorizations
    if stats.methods:
        run["ran"] = list(dict.fromkeys(span.method for span in stats.methods))
    if "bdf" in run.get("ran", ()):
        needed = stats.right_hand_side_time + stats.solve_time
        run["overhead"] = (stats.step_time - stats.factorization_time) / needed
    return run, watch.outputs
