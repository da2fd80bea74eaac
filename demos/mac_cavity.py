"""The lid-driven cavity on a staggered (MAC) grid, stepped by `SeriesSolver`.

The right-hand side is plain NumPy. Its pressure solve is a fixed linear map, so `fr.linear` applies
it to each term of the series (Tayeh 2022, section 3.4.8).
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import fft
from scipy.integrate import solve_ivp

import fe_resum as fr


class Cavity:
    """The state is `u` on the inner vertical faces, then `v` on the inner horizontal ones."""

    def __init__(self, cells: int, reynolds: float) -> None:
        self.cells, self.nu, self.h = cells, 1 / reynolds, 1 / cells
        self.at_rest = np.zeros(2 * cells * (cells - 1))
        line = 2 * np.cos(np.pi * np.arange(cells) / cells) - 2
        self.eigenvalues = line[:, None] + line
        self.eigenvalues[0, 0] = np.inf  # the mean pressure is free
        self.project = fr.linear(self.remove_divergence)

    def faces(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`u` and `v` on all their faces, indexed by x and then y."""
        n, wall = self.cells, np.zeros((1, self.cells))
        u, v = state[: n * (n - 1)].reshape(n - 1, n), state[n * (n - 1) :].reshape(n, n - 1)
        return np.concatenate([wall, u, wall]), np.concatenate([wall.T, v, wall.T], axis=1)

    def remove_divergence(self, state: np.ndarray) -> np.ndarray:
        """Subtracts the pressure gradient, found by cosine transforms."""
        u, v = self.faces(state)
        divergence = np.diff(u, axis=0) + np.diff(v, axis=1)
        p = fft.idctn(fft.dctn(divergence) / self.eigenvalues)
        return state - np.concatenate([np.diff(p, axis=0).ravel(), np.diff(p, axis=1).ravel()])

    def rate(self, t: float, state: np.ndarray) -> np.ndarray:
        u, v = self.faces(state)
        viscous = self.nu / self.h
        # Momentum fluxes at the cell centres ...
        uu = ((u[1:] + u[:-1]) / 2) ** 2 - viscous * (u[1:] - u[:-1])
        vv = ((v[:, 1:] + v[:, :-1]) / 2) ** 2 - viscous * (v[:, 1:] - v[:, :-1])
        # ... and at the corners, where mirror values set the speed of the walls and the lid.
        u = np.concatenate([-u[:, :1], u, 2 - u[:, -1:]], axis=1)
        v = np.concatenate([-v[:1], v, -v[-1:]])
        carried = (u[:, 1:] + u[:, :-1]) * (v[1:] + v[:-1]) / 4
        uv = (carried - viscous * (u[:, 1:] - u[:, :-1]))[1:-1]
        vu = (carried - viscous * (v[1:] - v[:-1]))[:, 1:-1]
        du = uu[:-1] - uu[1:] + uv[:, :-1] - uv[:, 1:]
        dv = vv[:, :-1] - vv[:, 1:] + vu[:-1] - vu[1:]
        return self.project(np.concatenate([du.ravel(), dv.ravel()]) / self.h)

    def centre_lines(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Positions `s` from wall to wall, `u(0.5, s)` and `v(s, 0.5)`."""
        u, v = self.faces(state)
        middle = [self.cells // 2, (self.cells + 1) // 2]
        positions = np.r_[0, (np.arange(self.cells) + 0.5) * self.h, 1]
        return positions, np.r_[0, u[middle].mean(0), 1], np.r_[0, v[:, middle].mean(1), 0]

    def draw(self, axes: plt.Axes, state: np.ndarray) -> None:
        """Streamlines, red where they turn against the main vortex."""
        stream = np.pad(np.cumsum(self.faces(state)[0], axis=1) * self.h, [(0, 0), (1, 0)])
        line = np.linspace(0, 1, self.cells + 1)
        main = stream.min() * np.array([0.98, 0.85, 0.7, 0.55, 0.4, 0.25, 0.1, 0.01])
        axes.contour(line, line, stream.T, main, colors="k", linestyles="-", linewidths=0.7)
        axes.contour(line, line, stream.T, [1e-6, 1e-4, 5e-4, 2e-3], colors="r", linewidths=0.7)
        axes.set(aspect="equal", xlabel="x", ylabel="y")


def run(cavity: Cavity, end: float, *, rtol: float = 1e-6) -> tuple[np.ndarray, int]:
    """The state at the end, and the number of steps."""
    solution = solve_ivp(
        cavity.rate,
        (0, end),
        cavity.at_rest,
        method=fr.SeriesSolver,
        refine=1,
        summation="pade",
        order=16,
        rtol=rtol,
        atol=rtol / 10,
    )
    if not solution.success:
        raise RuntimeError(solution.message)
    return solution.y[:, -1], solution.t.size - 1


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=64)
    parser.add_argument("--reynolds", type=float, default=100)
    parser.add_argument("--end", type=float, default=20)
    parser.add_argument("--picture", type=Path, default=Path("output/mac_cavity.png"))
    options = parser.parse_args(arguments)
    options.picture.parent.mkdir(parents=True, exist_ok=True)
    cavity = Cavity(options.cells, options.reynolds)
    state, steps = run(cavity, options.end)
    print(f"{steps} steps; least u on the centre line {cavity.centre_lines(state)[1].min():.4f}")
    figure, axes = plt.subplots(layout="constrained")
    cavity.draw(axes, state)
    figure.savefig(options.picture)
    print(f"Picture: {options.picture}")


if __name__ == "__main__":
    main()
