"""Validates `SeriesSolver` on finite differences. Name some checks to run only those."""

import sys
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
    """The level-set vortex on 128 x 128 to t = 3, against the thesis's Runge-Kutta run."""
    grid = weno_vortex.Vortex(128)
    reference = runge_kutta(grid, 3000)
    print(f"RK4, 3000 steps: area {np.mean(reference < 0):.4f}")

    def report(label: str, run) -> np.ndarray:
        started = process_time()
        phi, steps = run()
        print(
            f"{label}: {steps} steps, error {distance(phi, reference):.1e}, "
            f"area {np.mean(phi < 0):.4f}, {process_time() - started:.1f} s",
            flush=True,
        )
        return phi

    report("RK4", lambda: (runge_kutta(grid, 400), 400))
    for summation, order, tolerance in (
        *((summation, 15, 1e-4) for summation in THESIS_STEPS),
        ("borel", 6, 1e-6),
        ("borel", 6, 1e-4),
    ):
        options = {"summation": summation, "order": order, "tolerance": tolerance}
        series = report(f"WENO, {options}", lambda o=options: weno_vortex.run(grid, 3, **o))
        assert distance(series, reference) < 10 * tolerance
    report("weights on each term, 1e-2", lambda: term_by_term(grid, 1e-2))
    shortcut = report("weights on each term, 1e-4", lambda: term_by_term(grid, 1e-4))

    linear = weno_vortex.Vortex(128, derivative=ideal_weights)
    linear_reference = runge_kutta(linear, 1000)
    for summation, published in THESIS_STEPS.items():
        phi, steps = weno_vortex.run(linear, 3, summation=summation, order=15, tolerance=1e-4)
        error = distance(phi, linear_reference)
        print(f"fixed weights, {summation}: {steps} steps (thesis {published}), error {error:.1e}")
        assert error < 1e-3

    figure, panels = plt.subplots(1, 2, figsize=(7.4, 3.8), layout="constrained")
    titles = "series of the scheme", "weights on each term"
    for axes, phi, title in zip(panels, (series, shortcut), titles, strict=True):
        grid.draw(axes, reference, "0.75", 3)
        grid.draw(axes, phi, "r", 0.8)
        axes.set_title(f"{title} (red), RK4 (grey)", fontsize=10)
    figure.savefig(ROOT / "docs/images/weno-vortex.png", dpi=80)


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
    for name in sys.argv[1:] or ("cavity", "vortex"):
        {"cavity": cavity, "vortex": vortex}[name]()
