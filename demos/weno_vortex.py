"""A circle wound up by a vortex, as a level set with fifth-order HJ-WENO differences.

`SeriesSolver` traces the whole scheme, so WENO's nonlinear weights are expanded in time too, and
the result converges to the one that Runge-Kutta gives (Tayeh 2022, section 4.3.1).
"""

import argparse
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import fe_resum as fr


def weno(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray, e: np.ndarray) -> np.ndarray:
    """The derivative from five one-sided differences, most upwind first (Jiang and Peng 2000)."""
    roughness = (
        13 / 12 * (a - 2 * b + c) ** 2 + (a - 4 * b + 3 * c) ** 2 / 4,
        13 / 12 * (b - 2 * c + d) ** 2 + (b - d) ** 2 / 4,
        13 / 12 * (c - 2 * d + e) ** 2 + (3 * c - 4 * d + e) ** 2 / 4,
    )
    left, middle, right = (
        ideal / (1e-6 + rough) ** 2 for ideal, rough in zip((0.1, 0.6, 0.3), roughness, strict=True)
    )
    blend = (
        left * (2 * a - 7 * b + 11 * c) + middle * (5 * c - b + 2 * d) + right * (2 * c + 5 * d - e)
    )
    return blend / (6 * (left + middle + right))


class Vortex:
    """The state is the level set on a square of points, flattened."""

    def __init__(self, points: int, derivative: Callable[..., np.ndarray] = weno) -> None:
        self.h, self.derivative = 1 / (points - 1), derivative
        index = np.indices((points, points))
        self.x = x, y = index * self.h
        self.circle = (np.hypot(x - 0.5, y - 0.75) - 0.15).ravel()
        u = -(np.sin(np.pi * x) ** 2) * np.sin(2 * np.pi * y)
        v = np.sin(2 * np.pi * x) * np.sin(np.pi * y) ** 2
        self.speeds = np.abs(u).ravel(), np.abs(v).ravel()
        # The velocity is steady, and so is each upwind stencil. Clipping repeats the wall's value.
        downstream = np.sign(u).astype(int), np.sign(v).astype(int)
        i, j = index
        self.stencils = [
            [
                np.ravel_multi_index((i + k * di, j + k * dj), x.shape, mode="clip").ravel()
                for k in range(-3, 3)
            ]
            for di, dj in ((downstream[0], 0), (0, downstream[1]))
        ]

    def rate(self, t: float, phi: np.ndarray) -> np.ndarray:
        total = 0
        for speed, stencil in zip(self.speeds, self.stencils, strict=True):
            values = [phi[points] for points in stencil]
            differences = [(after - before) / self.h for before, after in pairwise(values)]
            total = total - speed * self.derivative(*differences)
        return total

    def draw(self, axes: plt.Axes, phi: np.ndarray, colour: str = "k", width: float = 1) -> None:
        """The interface."""
        axes.contour(*self.x, phi.reshape(self.x[0].shape), [0], colors=colour, linewidths=width)
        axes.set(aspect="equal", xlabel="x", ylabel="y")


def run(
    vortex: Vortex,
    end: float,
    *,
    summation: str = "borel",
    order: int = 6,
    tolerance: float = 1e-4,
) -> tuple[np.ndarray, int]:
    """The level set at the end, and the number of steps."""
    solution = solve_ivp(
        vortex.rate,
        (0, end),
        vortex.circle,
        method=fr.SeriesSolver,
        refine=1,
        summation=summation,
        order=order,
        rtol=tolerance,
        atol=tolerance / 10,
    )
    if not solution.success:
        raise RuntimeError(solution.message)
    return solution.y[:, -1], solution.t.size - 1


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=128)
    parser.add_argument("--end", type=float, default=3)
    parser.add_argument("--picture", type=Path, default=Path("output/weno_vortex.png"))
    options = parser.parse_args(arguments)
    options.picture.parent.mkdir(parents=True, exist_ok=True)
    vortex = Vortex(options.points)
    phi, steps = run(vortex, options.end)
    print(f"{steps} steps; area {np.mean(phi < 0):.4f}, at first {np.mean(vortex.circle < 0):.4f}")
    figure, axes = plt.subplots(layout="constrained")
    vortex.draw(axes, phi)
    figure.savefig(options.picture)
    print(f"Picture: {options.picture}")


if __name__ == "__main__":
    main()
