"""What a summation adds to a Taylor series, on three problems with exact solutions.

Euler's divergent series (Tayeh 2022, section 2.1), then y' = -y^2 and the rotation
(Razafindralandy and Hamdouni 2013, section 3).
"""

import argparse
import warnings
from math import factorial

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import exp1

import fe_resum as fr

SUMMATIONS = ("taylor", "pade", "borel", "factorial")


def euler(axes: plt.Axes) -> dict[str, float]:
    """Greatest relative errors up to t = 50 of the sums of a series that converges nowhere."""
    series = [0] + [(-1) ** k * factorial(k) for k in range(10)]
    t = np.geomspace(0.05, 50, 40)
    exact = np.exp(1 / t) * exp1(1 / t)
    errors = {}
    for summation in (*SUMMATIONS, "meijer"):
        total = fr.resum(series[:6] if summation == "meijer" else series, summation)
        error = abs(total(t) / exact - 1)
        axes.loglog(t, error.clip(1e-16), label=summation)
        errors[summation] = error.max()
    axes.set(title="Euler's series", xlabel="t", ylabel="relative error", ylim=(3e-17, 1e2))
    return errors


def decay(axes: plt.Axes) -> dict[str, float]:
    """Steps for y' = -y^2 up to t = 10, at order 8 and a relative residual of 1e-2."""
    options = {"criterion": "residual", "order": 8, "rtol": 1e-2, "atol": 0}
    steps = {}
    for summation in SUMMATIONS:
        solution = solve_ivp(
            lambda t, y: -(y**2), (0, 10), [1], fr.SeriesSolver, summation=summation, **options
        )
        axes.plot(solution.t[1:], solution.y[0, 1:], "o", fillstyle="none", label=summation)
        steps[summation] = len(solution.t) - 1
    t = np.linspace(0, 10, 200)
    axes.plot(t, 1 / (1 + t), "k", linewidth=0.7)
    axes.set(title="y' = -y²: ends of steps", xlabel="t")
    return steps


def fewest_steps(error: float, summation: str | fr.Borel, order: int = 8) -> int:
    """The fewest equal steps that keep one turn of the unit circle within an error."""
    t = np.linspace(0, 2 * np.pi, 61)
    for steps in range(2, 100):
        solution = solve_ivp(
            lambda t, y: [-y[1], y[0]],
            (0, 2 * np.pi),
            [1, 0],
            fr.SeriesSolver,
            t_eval=t,
            summation=summation,
            order=order,
            fixed_step=2 * np.pi / steps,
            rtol=0,
            atol=error,
        )
        if solution.success and np.hypot(*(solution.y - [np.cos(t), np.sin(t)])).max() <= error:
            return steps
    raise RuntimeError(f"99 steps do not reach an error of {error}.")


def rotation(axes: plt.Axes) -> dict[str, float]:
    """Steps for one turn at order 8 and an error of 1e-6."""
    errors = [1e-2, 1e-3, 1e-4, 1e-6]
    with warnings.catch_warnings(action="ignore"):  # too long a step warns; that is the search
        steps = {name: [fewest_steps(error, name) for error in errors] for name in SUMMATIONS}
    for summation, counts in steps.items():
        axes.loglog(errors, counts, "o-", label=summation)
    axes.loglog(errors, [10, 17, 30, 96], "k:", label="RK4, as published")
    axes.set(title="One rotation", xlabel="error", ylabel="steps")
    return {summation: counts[-1] for summation, counts in steps.items()}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", default="ode_summations.png", help="file to draw into")
    options = parser.parse_args(arguments)
    figure, row = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    for case, axes in zip((euler, decay, rotation), row, strict=True):
        results = ", ".join(f"{name} {value:.3g}" for name, value in case(axes).items())
        print(f"{case.__doc__}\n  {results}")
        axes.legend(fontsize="small")
    figure.savefig(options.picture, dpi=85)


if __name__ == "__main__":
    main()
