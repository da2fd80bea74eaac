"""`SeriesSolver` against SciPy's DOP853 and heyoka."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy.integrate import DOP853

import fe_resum as fr
from benchmarks import results
from benchmarks.watch import Stopwatch


def van_der_pol(_: float, y: Any) -> Any:
    """With mu = 2 (Tayeh 2022, chapter 2)."""
    return np.array([y[1], 2 * (1 - y[0] * y[0]) * y[1] - y[0]])


def lorenz_96(_: float, y: Any) -> Any:
    """With forcing 8."""
    return (np.roll(y, -1) - np.roll(y, 2)) * np.roll(y, 1) - y + 8


def burgers_1d(_: float, y: Any) -> Any:
    """Centred differences on the periodic unit interval, with viscosity 0.01."""
    ahead, behind, count = np.roll(y, -1), np.roll(y, 1), 512
    return 0.01 * count**2 * (ahead - 2 * y + behind) - count / 2 * y * (ahead - behind)


CASES = {
    "van-der-pol": (van_der_pol, np.array([1.0, 0.0]), 10.0),
    "lorenz-96": (lorenz_96, 2 + 3 * np.sin(np.arange(1000.0) ** 2), 2.0),
    "burgers-1d": (burgers_1d, np.sin(2 * np.pi * np.arange(512) / 512), 1.0),
}


def scipy_style(solver: Any, case: str, tolerance: float, watch: Stopwatch) -> float:
    """Drives an `OdeSolver` as `solve_ivp` does for `t_eval`, and returns the set-up's time."""
    rate, initial, end = CASES[case]
    stepper = solver(rate, 0.0, initial, end, rtol=tolerance, atol=0.01 * tolerance)
    setup = watch.elapsed
    times = list(end * np.arange(1, 11) / 10)
    while times:
        stepper.step()
        dense = stepper.dense_output() if times[0] <= stepper.t else None
        while times and times[0] <= stepper.t:
            watch.outputs.append(dense(times.pop(0)))
    return setup


def heyoka(case: str, tolerance: float, watch: Stopwatch) -> float:
    """The Taylor integrator of Biscani and Izzo (2021), compiled by LLVM."""
    import heyoka as hy

    rate, initial, end = CASES[case]
    variables = np.array(hy.make_vars(*(f"y{i}" for i in range(len(initial)))))
    equations = list(zip(variables, rate(0.0, variables), strict=True))
    large = len(initial) > 50
    stepper = hy.taylor_adaptive(equations, initial, tol=tolerance, compact_mode=large)
    setup = watch.elapsed
    watch.outputs += list(stepper.propagate_grid(end * np.arange(11) / 10)[-1][1:])
    return setup


METHODS: dict[str, Callable[[str, float, Stopwatch], float]] = {
    "taylor": partial(scipy_style, partial(fr.SeriesSolver, refine=1)),
    "pade": partial(scipy_style, partial(fr.SeriesSolver, summation="pade", refine=1)),
    "DOP853": partial(scipy_style, DOP853),
} | ({"heyoka": heyoka} if find_spec("heyoka") else {})


def measure(case: str) -> None:
    """Sweeps the tolerance; of three runs the fastest counts, and the first one's set-up."""
    exact = Stopwatch()
    METHODS["DOP853"](case, 3e-14, exact)
    runs: dict[str, list[dict[str, float]]] = {name: [] for name in METHODS}
    for name, method in METHODS.items():
        for tolerance in (1e-4, 1e-6, 1e-8, 1e-9, 1e-10, 1e-12):
            seconds, setups = [], []
            for _ in range(3):
                watch = Stopwatch()
                setups.append(method(case, tolerance, watch))
                seconds.append(watch.elapsed - setups[-1])
            errors = np.linalg.norm(np.subtract(watch.outputs, exact.outputs), axis=1)
            error = (errors / np.linalg.norm(exact.outputs, axis=1)).max()
            run = {"setting": tolerance, "time": min(seconds), "setup": setups[0]}
            runs[name].append(run | {"error": error})
    results.store("odes", case, {"unknowns": len(CASES[case][1]), "runs": runs})
