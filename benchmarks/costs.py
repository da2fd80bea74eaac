"""Where a step's time goes, how good the default order is, and what compilation costs."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from itertools import islice
from pathlib import Path
from timeit import repeat
from typing import Any

from dolfinx import fem
from ufl import action

from benchmarks import problems, results
from benchmarks.assembled import Assembled
from benchmarks.problems import JIT_OPTIONS, Problem
from benchmarks.watch import Stopwatch
from fe_resum.control.options import StepOptions

SHARE_CASES = {
    "heat": partial(problems.heat, 240),
    "burgers": partial(problems.burgers, 63),
    "lshape": partial(problems.lshape, 0.13),
}
ORDER_CASES = {
    "heat": partial(problems.heat, 60),
    "burgers": partial(problems.burgers, 14),
    "lshape": partial(problems.lshape, 0.6),
}
ORDERS = (12, 14, 16, 18, 20, 22, 24, 28)


def measure_shares(name: str) -> None:
    """Ten steps at order 16, after two that are not counted."""
    problem = SHARE_CASES[name]()
    whole = action(problem.stiffness, problem.u)
    whole = fem.form(whole + (problem.nonlinear or 0), jit_options=JIT_OPTIONS)
    vector = fem.assemble_vector(whole).array
    assemblies = repeat(lambda: fem.assemble_vector(vector, whole), number=1, repeat=20)
    record: dict[str, Any] = {"unknowns": problem.unknowns, "assembly": sorted(assemblies)[10]}
    for summation in ("pade", "borel"):
        stepper = problem.stepper(order=16, rtol=1e-8, summation=summation)
        steps = stepper.steps(problem.end)
        list(islice(steps, 2))
        before = vars(stepper.stats).copy()
        sum(1 for _ in islice(steps, 10))
        record[summation] = {key: now - before[key] for key, now in vars(stepper.stats).items()}
    results.store("shares", name, record)


def measure_orders(name: str) -> None:
    """The whole run at fixed orders, for three tolerances."""
    problem = ORDER_CASES[name]()
    record: dict[str, Any] = {"unknowns": problem.unknowns, "runs": []}
    for rtol in (1e-4, 1e-7, 1e-10):
        default = StepOptions(rtol=rtol).chosen_order
        orders = sorted({default, *ORDERS})
        # Taking turns keeps a slow spell of the machine from falling on one order.
        rounds = [[_cost(problem, rtol, order) for order in orders] for _ in range(5)]
        costs = dict(zip(orders, map(min, *rounds), strict=True))
        record["runs"].append({"setting": rtol, "default": default, "seconds_and_solves": costs})
    results.store("orders", name, record)


def measure_compilation(name: str) -> None:
    """Set-up in a new process with empty caches, less the same again with what that has cached."""
    record = {}
    for side in ("fe_resum", "peers"):
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-m", "benchmarks.costs", name, side]
            where = {
                "cwd": Path(__file__).parents[1],
                "env": os.environ | {"XDG_CACHE_HOME": cache},
            }
            cold, warm = (float(subprocess.check_output(command, **where)) for _ in range(2))
        record[side] = cold - warm
    results.store("compilation", name, record)


def _cost(problem: Problem, rtol: float, order: int) -> tuple[float, int]:
    stepper = problem.stepper(method="series", order=order, rtol=rtol)
    watch = Stopwatch()
    stepper.solve(problem.end)
    return watch.elapsed, stepper.stats.solves


if __name__ == "__main__":
    problem, watch = ORDER_CASES[sys.argv[1]](), Stopwatch()
    Assembled(problem) if sys.argv[2] == "peers" else problem.stepper(method="series").solve(1e-6)
    print(watch.elapsed)
