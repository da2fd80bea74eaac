"""Every method, and the settings through which a sweep takes it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from benchmarks import loops, petsc_ts
from benchmarks.assembled import Assembled
from benchmarks.problems import Problem
from benchmarks.watch import Stopwatch

# The runs that bracket an error of 1e-8 go first, as a sweep may run out of time.
_STABILITY_BOUND = (1e-8, 1e-9, 1e-7, 1e-10, 1e-6, 1e-4, 1e-11, 1e-12, 1e-3)
_ACCURACY_BOUND = (1e-5, 1e-7, 1e-8, 1e-9, 1e-10, 1e-3, 1e-6, 1e-11, 1e-4, 1e-12, 1e-13)
_DOUBLING = tuple(2**power for power in range(2, 20))


@dataclass(frozen=True)
class Method:
    """A way to get the states at the output times.

    Attributes:
        run: Takes the system, a setting and the stopwatch.
        settings: Tolerances, or numbers of steps between outputs.
        share: Of a case's allowance of time, for the whole sweep.
        order: Of convergence, for a loop with fixed steps.
        stability_bound: Whether its steps are of about one length, so that a part tells the whole.
    """

    run: Callable[[Assembled, Any, Stopwatch], None]
    settings: Sequence[float]
    share: float
    order: int | None = None
    stability_bound: bool = False


def series(system: Assembled, rtol: float, watch: Stopwatch, **options: Any) -> Any:
    """Runs fe_resum as a user would, and returns its statistics."""
    problem = system.problem
    if problem.pressure is not None:
        options = {"projection": "darcy"} | options
    watch.restart()
    stepper = problem.stepper(rtol=rtol, **options)
    watch.setup = watch.elapsed
    watch.restart()
    stats, factorising = stepper.stats, stepper.stats.factorization_time
    try:
        for _ in stepper.sample(problem.times, on_step=lambda step: watch.reached(step.t_end)):
            watch.outputs.append(problem.u.x.array.copy())
    finally:
        watch.solves = stats.solves
        watch.move_to_setup(stats.factorization_time - factorising)
    return stats


def _explicit(run: Callable, share: float) -> Method:
    return Method(run, _STABILITY_BOUND, share, stability_bound=True)


METHODS = {
    "pade": _explicit(partial(series, summation="pade"), 1.0),
    "chorin": _explicit(partial(series, summation="pade", projection="chorin"), 0.5),
    "shifted": Method(partial(series, method="shifted"), _ACCURACY_BOUND, 1.0),
    "TS 5dp": _explicit(partial(petsc_ts.explicit, "5dp"), 0.7),
    "TS 8vr": _explicit(partial(petsc_ts.explicit, "8vr"), 0.7),
    "TS ARKIMEX": Method(partial(petsc_ts.implicit, "arkimex"), _ACCURACY_BOUND, 1.0),
    "TS BDF": Method(partial(petsc_ts.implicit, "bdf"), _ACCURACY_BOUND, 2.0),
    "TS Rosenbrock": Method(partial(petsc_ts.implicit, "rosw"), _ACCURACY_BOUND, 1.0),
    "Euler": Method(loops.forward_euler, _DOUBLING, 0.3, order=1),
    "CN/AB2": Method(loops.crank_nicolson, _DOUBLING, 0.7, order=2),
    "SBDF4": Method(loops.sbdf4, _DOUBLING, 2.0, order=4),
}


def methods_for(problem: Problem) -> list[str]:
    """The names of those that apply."""
    left_out = {"chorin": problem.pressure is None, "shifted": problem.nonlinear is not None}
    return [name for name in METHODS if not left_out.get(name)]
