"""Validates `SeriesSolver` on finite differences. Name some checks to run only those."""

import sys
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from time import process_time

import _ghia
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT / "demos"))
import mac_cavity  # noqa: E402
import weno_vortex  # noqa: E402

# Tayeh 2022, Table 4.1: steps at order 15 and a residual of 1e-4.
THESIS_STEPS = {"taylor": 110, "borel": 90, "factorial": 109}


def cavity() -> None:
    """The MAC cavity on 64 x 64, against Ghia's table and against Runge-Kutta."""
    figure, (profiles, *pictures) = plt.subplots(1, 3, figsize=(10.5, 3.4), layout="constrained")
    for reynolds, end, axes in (
        (100, 20, pictures[0]),
        (12_500, 100, None),
        (12_500, 760, pictures[1]),
    ):
        grid = mac_cavity.Cavity(64, reynolds)
        state, steps = mac_cavity.run(grid, end)
        u, v = grid.faces(state)
        outflow = np.abs(np.diff(u, axis=0) + np.diff(v, axis=1)).max()
        print(f"Re = {reynolds} to t = {end}: {steps} steps, net outflow of a cell {outflow:.0e}")
        assert outflow < 1e-9 and np.abs(state).max() < 1
        if end <= 100:
            peer = solve_ivp(grid.rate, (0, end), grid.at_rest, "DOP853", rtol=1e-8, atol=1e-9)
            gap = distance(state, peer.y[:, -1])
            print(f"  {gap:.1e} from DOP853, which takes {peer.t.size - 1} steps")
            assert gap < 1e-3
        if reynolds == 100:
            against_ghia(profiles, *grid.centre_lines(state))
        if axes is not None:
            grid.draw(axes, state)
            axes.set_title(f"Re = {reynolds}, t = {end}")
    figure.savefig(ROOT / "docs/images/mac-cavity.png", dpi=80)


def against_ghia(axes: plt.Axes, positions: np.ndarray, u: np.ndarray, v: np.ndarray) -> None:
    tables = _ghia.horizontal_velocity(100), _ghia.vertical_velocity(100)
    for label, line, (points, values) in zip(
        ("u(0.5, s)", "v(s, 0.5)"), (u, v), tables, strict=True
    ):
        gap = np.abs(np.interp(points, positions, line) - values).max()
        print(f"  {label} is within {gap:.4f} of Ghia's")
        assert gap < 0.02
        axes.plot(positions, line, label=label)
        (dots,) = axes.plot(points, values, "k.")
    dots.set_label("Ghia et al.")
    axes.set(xlabel="s", title="Re = 100")
    axes.legend()


def vortex() -> None:
    """The level-set vortex on 128 x 128 to t = 3: the scheme's series, and the thesis's reading."""
    grid = weno_vortex.Vortex(128)
    report("RK4", lambda: (runge_kutta(grid, 400), 400))
    for tolerance in (1e-6, 1e-4):
        run = partial(weno_vortex.run, grid, 3, tolerance=tolerance)
        series = report(f"WENO, borel, order 6, {tolerance:g}", run)
        assert distance(series, reference()) < 10 * tolerance
    shortcut = report("weights on each term", partial(term_by_term, grid, 1e-4))

    figure, panels = plt.subplots(1, 2, figsize=(7.4, 3.8), layout="constrained")
    titles = "series of the scheme", "weights on each term"
    for axes, phi, title in zip(panels, (series, shortcut), titles, strict=True):
        grid.draw(axes, reference(), "0.75", 3)
        grid.draw(axes, phi, "r", 0.8)
        axes.set_title(f"{title} (red), RK4 (grey)", fontsize=10)
    figure.savefig(ROOT / "docs/images/weno-vortex.png", dpi=80)


def fixed_weights() -> None:
    """Steps at the thesis's order when the scheme is linear."""
    grid = weno_vortex.Vortex(128, derivative=ideal_weights)
    expected = runge_kutta(grid, 1000)
    for summation, published in THESIS_STEPS.items():
        phi, steps = weno_vortex.run(grid, 3, summation=summation, order=15, tolerance=1e-4)
        error = distance(phi, expected)
        print(f"fixed weights, {summation}: {steps} steps (thesis {published}), error {error:.1e}")
        assert error < 1e-3


def weno_steps() -> None:
    """Steps at the thesis's order with WENO's weights."""
    grid = weno_vortex.Vortex(128)
    for summation, published in reversed(THESIS_STEPS.items()):
        run = partial(weno_vortex.run, grid, 3, summation=summation, order=15, tolerance=1e-4)
        phi = report(f"WENO, {summation} (thesis {published})", run)
        assert abs(np.sum(phi < 0) / np.sum(reference() < 0) - 1) < 0.01
        assert distance(phi, reference()) < 1e-3


@cache
def reference() -> np.ndarray:
    """The thesis's reference: WENO with 3,000 steps of fourth-order Runge-Kutta."""
    return runge_kutta(weno_vortex.Vortex(128), 3000)


def report(label: str, run: Callable[[], tuple[np.ndarray, int]]) -> np.ndarray:
    started = process_time()
    phi, steps = run()
    seconds = process_time() - started
    print(
        f"{label}: {steps} steps, error {distance(phi, reference()):.1e}, "
        f"area {np.sum(phi < 0) / np.sum(reference() < 0):.1%} of the reference's, {seconds:.1f} s",
        flush=True,
    )
    return phi


def runge_kutta(grid: weno_vortex.Vortex, steps: int) -> np.ndarray:
    phi, dt = grid.circle, 3 / steps
    for _ in range(steps):
        slopes = [grid.rate(0, phi)]
        for fraction in (0.5, 0.5, 1):
            slopes.append(grid.rate(0, phi + fraction * dt * slopes[-1]))
        phi = phi + dt * np.average(slopes, axis=0, weights=(1, 2, 2, 1))
    return phi


def term_by_term(grid: weno_vortex.Vortex, residual: float) -> tuple[np.ndarray, int]:
    """The thesis's Eq. 4.8 read literally, at order 15: WENO is applied as if it were linear.

    `SeriesSolver` refuses that. A step ends where the last term's slope reaches the residual.
    """
    phi, left, steps = grid.circle, 3.0, 0
    while left > 0:
        terms = [phi]
        for k in range(1, 16):
            terms.append(grid.rate(0, terms[-1]) / k)
        dt = min(left, (residual / np.linalg.norm(15 * terms[-1])) ** (1 / 14))
        phi, left, steps = np.polynomial.polynomial.polyval(dt, terms), left - dt, steps + 1
    return phi, steps


def ideal_weights(a, b, c, d, e):
    """The linear fifth-order upwind derivative, which WENO becomes on smooth data."""
    return (2 * a - 13 * b + 47 * c + 27 * d - 3 * e) / 60


def distance(values: np.ndarray, reference: np.ndarray) -> float:
    return float(np.linalg.norm(values - reference) / np.linalg.norm(reference))


if __name__ == "__main__":
    checks = {check.__name__: check for check in (cavity, vortex, fixed_weights, weno_steps)}
    for name in sys.argv[1:] or checks:
        checks[name]()
