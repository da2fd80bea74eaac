"""The heat and Burgers equations in 1D by finite differences: the step against order and grid.

Steps end where the relative residual reaches the tolerance, and are shown as multiples of explicit
Euler's limit h^2 / 2 (Razafindralandy and Hamdouni 2013, section 5).
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import fe_resum as fr

SUMMATIONS = ("taylor", "pade", "borel", "factorial")
STARTS = {"sin x": (np.pi, np.sin), "1/(1 - x)": (0.5, lambda x: 1 / (1 - x))}


class Line:
    """The values at the inner points of a grid whose two ends keep their initial values."""

    def __init__(self, equation: str, start: str, points: int) -> None:
        length, profile = STARTS[start]
        self.h = length / (points + 1)
        self.euler_step = self.h**2 / 2
        self.initial = profile(np.linspace(0, length, points + 2))
        self.burgers = equation == "Burgers"

    def rate(self, t: float, inner: np.ndarray) -> np.ndarray:
        u = np.concatenate([self.initial[:1], inner, self.initial[-1:]])
        diffusion = np.diff(u, 2) / self.h**2
        return diffusion - inner * (u[2:] - u[:-2]) / (2 * self.h) if self.burgers else diffusion

    def run(
        self, summation: str | fr.Borel, order: int, *, residual: float = 1e-4, steps: int = 20
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lengths of the first steps, and the state after them."""
        solver = fr.SeriesSolver(
            self.rate,
            0,
            self.initial[1:-1],
            np.inf,
            summation=summation,
            order=order,
            criterion="residual",
            rtol=residual,
            atol=0,
        )
        lengths = []
        for _ in range(steps):
            if message := solver.step():
                raise RuntimeError(message)
            lengths.append(solver.step_size)
        return np.array(lengths), solver.y

    def gain(self, summation: str, order: int) -> float:
        """The median of the first 20 steps over explicit Euler's limit."""
        return float(np.median(self.run(summation, order)[0])) / self.euler_step


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--orders", type=int, nargs="+", default=[5, 10, 15, 20, 30, 40])
    parser.add_argument("--points", type=int, nargs="+", default=[16, 32, 64, 128, 256])
    parser.add_argument("--picture", default="ode_heat_burgers.png", help="file to draw into")
    options = parser.parse_args(arguments)
    figure, grid = plt.subplots(2, 4, figsize=(12, 5.4), layout="constrained", sharey=True)
    cases = [(equation, start) for equation in ("heat", "Burgers") for start in STARTS]
    for case, (upper, lower) in zip(cases, grid.T, strict=True):
        for summation in SUMMATIONS:
            by_order = [Line(*case, 64).gain(summation, order) for order in options.orders]
            by_grid = [Line(*case, points).gain(summation, 10) for points in options.points]
            upper.semilogy(options.orders, by_order, "o-", label=summation)
            lower.loglog(options.points, by_grid, "o-")
            print(
                *case, summation, "by order", np.round(by_order, 1), "by grid", np.round(by_grid, 1)
            )
        upper.set(title=" from ".join(case), xlabel="order, on 64 points")
        lower.set_xlabel("points, at order 10")
        lower.set_xticks(options.points, options.points)
        lower.set_xticks([], minor=True)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.supylabel("step / Euler's limit")
    figure.savefig(options.picture, dpi=80)


if __name__ == "__main__":
    main()
