"""The nonlinear ODEs of Tayeh 2022, chapter 2, each against an exact solution or another method."""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import ellipj, ellipk, wrightomega

import fe_resum as fr

type Results = dict[str, float]


def step_count(solution: Any) -> int:
    return solution.sol.interpolants[0].stats.steps


def solve(f: Callable[..., Any], end: float, start: list[float], **options: Any) -> Any:
    defaults = {"method": fr.SeriesSolver, "rtol": 1e-10, "atol": 1e-12, "dense_output": True}
    solution = solve_ivp(f, (0, end), start, **(defaults | options))
    if not solution.success:
        raise RuntimeError(solution.message)
    return solution


def against_runge_kutta(
    axes: plt.Axes, f: Callable[..., Any], end: float, start: list[float], summation: str
) -> Results:
    """Draws the first component against the last."""
    t = np.linspace(0, end, 2000)
    solution = solve(f, end, start, summation=summation)
    reference = solve(f, end, start, method="DOP853", rtol=1e-13, atol=1e-13)
    y = solution.sol(t)
    axes.plot(y[0], y[-1], linewidth=0.6)
    return {"steps": step_count(solution), "error": abs(y - reference.sol(t)).max()}


def oscillator(mu: float, force: float = 0) -> Callable[..., Any]:
    return lambda t, y: [y[1], mu * (1 - y[0] ** 2) * y[1] - y[0] + force * np.cos(4 * t)]


def lorenz_equations(t: float, state: np.ndarray) -> list[float]:
    x, y, z = state
    return [10 * (y - x), x * (27 - z) - y, x * y - 8 / 3 * z]


def van_der_pol(axes: plt.Axes, summation: str) -> Results:
    return against_runge_kutta(axes, oscillator(2), 25, [1, 0], summation)


def forced_van_der_pol(axes: plt.Axes, summation: str) -> Results:
    return against_runge_kutta(axes, oscillator(2, force=17), 25, [1, 0], summation)


def lorenz(axes: plt.Axes, summation: str) -> Results:
    return against_runge_kutta(axes, lorenz_equations, 12, [5, 5, 4], summation)


def stiff_van_der_pol(axes: plt.Axes, summation: str) -> Results:
    """mu = 1000, through its second jump. The series gets there, but LSODA is the tool for this."""
    f, options = oscillator(1000), {"rtol": 1e-9, "dense_output": False}
    with warnings.catch_warnings(action="ignore", category=fr.StiffnessWarning):
        series = solve(f, 810, [1, 0], summation=summation, order=40, refine=1, **options)
    implicit = solve(f, 810, [1, 0], method="LSODA", **(options | {"rtol": 1e-12}))
    axes.plot(series.t, series.y[0])

    def jump(solution: Any) -> float:
        """When x last rises through zero."""
        i = np.flatnonzero(solution.y[0] < 0)[-1]
        return solution.t[i] - solution.y[0, i] / solution.y[1, i]

    return {
        "steps": len(series.t) - 1,
        "jump time": jump(series),
        "error": abs(series.y[:, -1] - implicit.y[:, -1]).max(),
    }


def combustion(axes: plt.Axes, summation: str) -> Results:
    """A flame of radius 1e-4 ignites near t = 1e4, and the equation is stiff from then on."""
    solution = solve(lambda t, y: y**2 * (1 - y), 2e4, [1e-4], summation=summation, atol=0)
    t = np.union1d(np.linspace(0, 2e4, 200), np.linspace(9990, 10030, 200))
    y = solution.sol(t)[0]
    exact = 1 / (1 + wrightomega(np.log(9999) + 9999 - t))  # Lambert's W of the exponential
    axes.plot(t, y)
    return {"steps": step_count(solution), "error": abs(y - exact).max()}


def hardening_spring(axes: plt.Axes, summation: str) -> Results:
    """Fifty periods of u'' + 100 (1 + 10 u^2) u = 0, whose solution is Jacobi's cn."""
    frequency, parameter = np.sqrt(2350), 1125 / 2350
    period = 4 * ellipk(parameter) / frequency
    solution = solve(
        lambda t, y: [y[1], -100 * (1 + 10 * y[0] ** 2) * y[0]],
        50 * period,
        [1.5, 0],
        summation=summation,
    )
    t = np.linspace(0, 50 * period, 4000)
    u, v = solution.sol(t)
    axes.plot(u, v, linewidth=0.6)
    error = abs(u - 1.5 * ellipj(frequency * t, parameter)[1]).max()
    return {"steps": step_count(solution), "period": period, "error": error}


def pendulum(axes: plt.Axes, summation: str, speed: float) -> Results:
    """So near the upright that an error in the speed shows millions of times in the period."""
    solution = solve(
        lambda t, y: [y[1], -np.sin(y[0])],
        70,
        [0, speed],
        summation=summation,
        rtol=1e-14,
        atol=1e-14,
        events=lambda t, y: np.sin(y[0] / 2),
    )
    t = np.linspace(0, 70, 500)
    axes.plot(t, solution.sol(t)[0])
    # It passes the bottom twice in a swing there and back, and twice in two turns.
    return {"steps": step_count(solution), "period": solution.t_events[0][2]}


def swinging_pendulum(axes: plt.Axes, summation: str) -> Results:
    return pendulum(axes, summation, 1.999999238456499)


def rotating_pendulum(axes: plt.Axes, summation: str) -> Results:
    return pendulum(axes, summation, 2.000000761543501)


CASES = {
    van_der_pol: ("x", "x'"),
    forced_van_der_pol: ("x", "x'"),
    stiff_van_der_pol: ("t", "x"),
    combustion: ("t", "y"),
    hardening_spring: ("u", "u'"),
    lorenz: ("x", "z"),
    swinging_pendulum: ("t", "angle"),
    rotating_pendulum: ("t", "angle"),
}


def main(arguments: list[str] | None = None) -> None:
    names = [case.__name__ for case in CASES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names, help="cases to run")
    parser.add_argument(
        "--summation", choices=["taylor", "pade", "borel", "factorial"], default="taylor"
    )
    parser.add_argument("--picture", default="ode_gallery.png", help="file to draw into")
    options = parser.parse_args(arguments)
    cases = [case for case in CASES if case.__name__ in options.only]
    rows, columns = (len(cases) + 3) // 4, min(len(cases), 4)
    figure = plt.figure(figsize=(3 * columns, 2.6 * rows), layout="constrained")
    for number, case in enumerate(cases, start=1):
        (x, y), title = CASES[case], case.__name__.replace("_", " ")
        axes = figure.add_subplot(rows, columns, number, title=title, xlabel=x, ylabel=y)
        results = case(axes, options.summation)
        print(f"{title}: " + ", ".join(f"{name} {value:.9g}" for name, value in results.items()))
    figure.savefig(options.picture, dpi=80)


if __name__ == "__main__":
    main()
