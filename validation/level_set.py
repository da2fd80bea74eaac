"""Validates `LevelSet` on four flows, with 129 x 129 unknowns. Name some to run only those."""

import sys
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT / "demos"))
import level_set as demo  # noqa: E402

# isort: split
import matplotlib.pyplot as plt  # noqa: E402
import numpy as np  # noqa: E402
import ufl  # noqa: E402
from dolfinx import fem  # noqa: E402
from scipy.integrate import solve_ivp  # noqa: E402

import fe_resum as fr  # noqa: E402

CELLS = 64
LOOKS = {
    "reversed": (1.0, 2.0),
    "compression": (0.5, 1.0),
    "vortex": (1.0, 3.0),
    "deformation": (0.25, 1.0),
}
# Filaments are then thinner than the mesh, so these figures are shown but have no target.
UNRESOLVED = {("vortex", 3.0), ("deformation", 1.0)}


def markers(case: str, time: float) -> np.ndarray:
    """The exact interface, as particles."""
    turn = np.exp(1j * np.linspace(0, 2 * np.pi, 4001))
    if case == "compression":
        circle = 0.5 + 0.5j + 0.4 * np.exp(-min(time, 1 - time)) * turn
        return np.array([circle.real, circle.imag])

    def velocity(t: float, points: np.ndarray) -> np.ndarray:
        x, y = np.pi * points.reshape(2, -1)
        if case == "deformation":
            return np.ravel([np.sin(4 * x) * np.sin(4 * y), np.cos(4 * x) * np.cos(4 * y)])
        swirl = np.ravel([-(np.sin(x) ** 2) * np.sin(2 * y), np.sin(2 * x) * np.sin(y) ** 2])
        return swirl * (np.cos(np.pi * t / 2) if case == "reversed" else 1)

    circle = 0.5 + 0.75j + 0.15 * turn
    start = np.concatenate([circle.real, circle.imag])
    return solve_ivp(velocity, (0, time), start, rtol=1e-9, atol=1e-9).y[:, -1].reshape(2, -1)


def slope_errors(phi: fem.Function) -> np.ndarray:
    """`| |grad phi| - 1 |` at those of 16 points in each cell that are within a node of 0."""
    domain, along = phi.function_space.mesh, (np.arange(4) + 0.5) / 4
    points = np.array(np.meshgrid(along, along)).reshape(2, -1).T.copy()
    slope = ufl.sqrt(ufl.dot(ufl.grad(phi), ufl.grad(phi)))
    expression = fem.Expression(ufl.as_vector([phi, slope]), points)
    values = expression.eval(domain, np.arange(CELLS**2, dtype=np.int32)).reshape(-1, 2)
    return np.abs(values[np.abs(values[:, 0]) < 0.5 / CELLS, 1] - 1)


def run(case: str, reinitialize: bool, panels: dict[float, Any]) -> None:
    phi, t, flow = demo.problem(case, CELLS, demo.END_TIMES[case])
    level_set = fr.LevelSet(phi, t, **flow, reinitialize=reinitialize, rtol=1e-5)
    for time in LOOKS[case]:
        level_set.solve(time)
        x, y = markers(case, time)
        area, length = abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2, np.hypot(*np.diff([x, y])).sum()
        area_error, slopes = level_set.inside_measure() / area - 1, slope_errors(phi)
        print(
            f"{case}, reinitialize={reinitialize}, t = {time}: {level_set.stats.steps} steps, area "
            f"{area_error:+.3%}, length {level_set.interface_measure() / length - 1:+.2%}, slope "
            f"off by {slopes.max():.1%} at most, by over 10% at {(slopes > 0.1).mean():.1%}",
            flush=True,
        )
        axes, nodes = panels[time], phi.function_space.tabulate_dof_coordinates().T
        if not reinitialize:
            axes.fill(x, y, "0.85", edgecolor="0.6", linewidth=0.3)
        colour = "C3" if reinitialize else "C0"
        axes.tricontour(*nodes[:2], phi.x.array, [0], colors=colour, linewidths=0.7)
        axes.set(title=f"{case}, t = {time:g}", aspect=1, xticks=[], yticks=[])
        if abs(area_error) >= 0.01 and (case, time) not in UNRESOLVED:
            MISSED.append(f"area: {case}, {reinitialize=}, t = {time}")
        returned = case == "compression" or (case, time) == ("reversed", 2.0)
        # At a tip sharper than the mesh, the distance's own ridge is among the points.
        slope_error = np.quantile(slopes, 1.0 if returned else 0.99)
        if reinitialize and case in ("reversed", "compression") and slope_error >= 0.1:
            MISSED.append(f"slope: {case}, t = {time}")


MISSED: list[str] = []

if __name__ == "__main__":
    figure, grid = plt.subplots(2, 4, figsize=(10.5, 5.6), layout="constrained")
    places = iter(grid.T.ravel())
    for name, looks in LOOKS.items():
        chosen = {time: next(places) for time in looks}
        for option in (False, True) if name in (sys.argv[1:] or LOOKS) else ():
            run(name, option, chosen)
    if not sys.argv[1:]:
        figure.savefig(ROOT / "docs/images/level_set.png", dpi=100)
    assert not MISSED, MISSED
