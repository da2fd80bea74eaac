"""Hand-written loops, each with a fixed number of steps between output times."""

import numpy as np

from benchmarks.assembled import Assembled
from benchmarks.watch import Stopwatch

# For each order: the weight of the new rate, of the last states, and of the last forcings
# (Ascher, Ruuth and Wetton 1995).
_SBDF = {
    1: (1.0, [1.0], [1.0]),
    2: (2 / 3, [4 / 3, -1 / 3], [2.0, -1.0]),
    3: (6 / 11, [18 / 11, -9 / 11, 2 / 11], [3.0, -3.0, 1.0]),
    4: (12 / 25, [48 / 25, -36 / 25, 16 / 25, -3 / 25], [4.0, -6.0, 4.0, -1.0]),
}
_DOUBLINGS = 8


def forward_euler(system: Assembled, count: int, watch: Stopwatch) -> None:
    """The baseline of Tayeh 2022."""
    w, step = system.initial.copy(), system.problem.times[0] / count
    for n in range(10 * count):
        rate = system.stiffness @ w
        if system.is_forced:
            rate -= system.forcing(n * step, w)
        w -= step * system.solve(0.0, rate)
        if not _note(system, watch, n + 1, count, w):
            return


def crank_nicolson(system: Assembled, count: int, watch: Stopwatch) -> None:
    """Crank-Nicolson for K, and second-order Adams-Bashforth for the rest."""
    w, step = system.initial.copy(), system.problem.times[0] / count
    before = None
    for n in range(10 * count):
        rate = system.stiffness @ w
        if system.is_forced:
            forcing = system.forcing(n * step, w)
            rate -= forcing if before is None else 1.5 * forcing - 0.5 * before
            before = forcing
        w -= step * system.solve(step / 2, rate)
        if not _note(system, watch, n + 1, count, w):
            return


def sbdf4(system: Assembled, count: int, watch: Stopwatch) -> None:
    """Fourth-order semi-implicit BDF. It starts with short steps, whose factors cost it nothing."""
    step = system.problem.times[0] / count / 2**_DOUBLINGS
    # Row n % 8 belongs to step n.
    states, forcings = np.zeros((2, 8, len(system.initial)))
    states[0] = system.initial

    def advance(n: int, length: int) -> np.ndarray:
        weight, of_states, of_forcings = _SBDF[min(n + 1, 4)]
        weights = np.zeros((2, length))
        weights[:, (n - np.arange(len(of_states))) % length] = of_states, of_forcings
        right_side = system.mass @ (weights[0] @ states[:length])
        if system.is_forced:
            forcings[n % length] = system.forcing(n * step, states[n % length])
            right_side += (weight * step * weights[1]) @ forcings[:length]
        states[(n + 1) % length] = system.solve(weight * step, right_side)
        return states[(n + 1) % length]

    setup = watch.setup
    guess = advance(0, 8)  # corrected by the trapezoidal rule
    rate = (forcings[0] + system.forcing(step, guess)) / 2 - system.stiffness @ states[0]
    states[1] = states[0] + step * system.solve(step / 2, rate)
    for level in range(_DOUBLINGS):
        for n in range(3 if level else 1, 6):
            advance(n, 8)
        states[:4], forcings[:4], step = states[::2], forcings[::2], 2 * step
    watch.setup = setup
    for n in range(3, 10 * count):
        if not _note(system, watch, n + 1, count, advance(n, 4)):
            return


def _note(system: Assembled, watch: Stopwatch, done: int, count: int, w: np.ndarray) -> bool:
    """Keeps an output that is due, and returns whether the run is still stable."""
    time = done * system.problem.times[0] / count
    if done % count == 0:
        watch.outputs.append(system.state(time, w))
    if done % 16 == 0:
        watch.reached(time)
        return bool(np.abs(w).max() < 1e6)
    return True
