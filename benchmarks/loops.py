"""Tuned loops, each with a fixed number of steps between output times."""

import numpy as np

from benchmarks.assembled import Assembled, assemble
from benchmarks.problems import Problem
from benchmarks.watch import Stopwatch
from fe_resum.numerics.statistics import Statistics

# The weight of the new rate, of the last states, and of the last forcings
# (Ascher, Ruuth and Wetton 1995).
_SBDF4 = 12 / 25, np.array([48, -36, 16, -3]) / 25, np.array([4.0, -6.0, 4.0, -1.0])
# Euler's substeps in a step, and the weights that extrapolate their results to fourth order.
_START = {1: -1 / 6, 2: 4.0, 3: -27 / 2, 4: 32 / 3}
_BLOWN_UP = 1e6  # every solution here is of order one


def crank_nicolson(problem: Problem, count: int, watch: Stopwatch) -> Statistics:
    """Crank-Nicolson for K, and Adams-Bashforth for the rest. On a structure, Newmark's method."""
    system = assemble(problem)
    w, step = system.initial.copy(), problem.times[0] / count
    before = None
    for n in range(len(problem.times) * count):
        rate = system.stiffness @ w
        if system.is_forced:
            forcing = system.forcing(n * step, w)
            rate -= forcing if before is None else 1.5 * forcing - 0.5 * before
            before = forcing
        w -= step * system.solve(step / 2, rate)
        _note(system, watch, count, w)
    return system.stats


def sbdf4(problem: Problem, count: int, watch: Stopwatch) -> Statistics:
    """Fourth-order semi-implicit BDF, started by extrapolation of semi-implicit Euler steps."""
    system = assemble(problem)
    step, (weight, of_states, of_forcings) = problem.times[0] / count, _SBDF4
    # Row n % 4 belongs to step n.
    states, forcings = np.zeros((2, 4, len(system.initial)))
    states[0] = system.initial
    for parts, share in _START.items():
        w, short = system.initial, step / parts
        for n in range(3 * parts):
            w = system.solve(short, system.mass @ w + short * system.forcing(n * short, w))
            if (n + 1) % parts == 0:
                states[(n + 1) // parts] += share * w
    for n in range(3):
        forcings[n] = system.forcing(n * step, states[n])
        _note(system, watch, count, states[n + 1])
    for n in range(3, len(problem.times) * count):
        ages = (n - np.arange(4)) % 4
        right_side = system.mass @ (of_states[ages] @ states)
        if system.is_forced:
            forcings[n % 4] = system.forcing(n * step, states[n % 4])
            right_side += (weight * step * of_forcings[ages]) @ forcings
        states[(n + 1) % 4] = system.solve(weight * step, right_side)
        _note(system, watch, count, states[(n + 1) % 4])
    return system.stats


def _note(system: Assembled, watch: Stopwatch, count: int, w: np.ndarray) -> None:
    """Counts a step, and keeps an output that is due."""
    system.stats.steps += 1
    done = system.stats.steps
    if done % count == 0:
        watch.outputs.append(system.state(done * system.problem.times[0] / count, w))
    if done % 4 == 0:
        watch.check()
        if not np.abs(w).max() < _BLOWN_UP:
            raise FloatingPointError("The step is unstable.")
