"""Validates `ReducedModel` on the cavity: its error, and the series' steps against RK45's."""

import sys
from pathlib import Path
from time import process_time
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT / "demos"))
import reduced_cavity  # noqa: E402

# isort: split
import matplotlib.pyplot as plt  # noqa: E402
import numpy as np  # noqa: E402
from scipy.integrate import solve_ivp  # noqa: E402

import fe_resum as fr  # noqa: E402

TIMES = np.linspace(0.2, 20, 100)
ERRORS = (1e-4, 1e-6, 1e-8)
# Razafindralandy and Hamdouni 2013, section 4: the share of Runge-Kutta's steps that is saved.
PUBLISHED_SAVING = {4: 0.35, 10: 0.42}
METHODS: dict[str, dict[str, Any]] = {
    "RK45": {"method": "RK45"},
    "DOP853": {"method": "DOP853"},
    "borel, order 10": {"method": fr.SeriesSolver, "summation": "borel", "order": 10},
    "default": {"method": fr.SeriesSolver},
}


def work(model: Any, start: np.ndarray, truth: np.ndarray, method: dict[str, Any]) -> np.ndarray:
    """Steps and CPU seconds at each of `ERRORS`, interpolated between runs at many tolerances."""
    runs = []
    for tolerance in 10.0 ** np.arange(-2, -11.5, -0.5):
        started = process_time()
        solution = solve_ivp(
            model.rate,
            TIMES[[0, -1]],
            start,
            dense_output=True,
            rtol=tolerance,
            atol=tolerance * np.abs(truth).max(),
            **method,
        )
        spent = process_time() - started
        error = np.abs(solution.sol(TIMES) - truth).max() / np.abs(truth).max()
        runs.append((error, len(solution.t) - 1, spent))
    error, *costs = np.log(sorted(runs)).T
    assert error[0] < np.log(min(ERRORS))
    return np.exp([np.interp(np.log(ERRORS), error, cost) for cost in costs])


def main() -> None:
    cavity = reduced_cavity.Cavity(24, 400, {"rtol": 1e-7})
    snapshots = [cavity.u.copy() for _ in cavity.flow.sample(TIMES)]
    print(f"Full run, Re = 400, {cavity.u.x.array.size} velocity unknowns: {cavity.flow.stats}")
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    for modes, colour, greatest_error in ((4, "C1", 0.1), (10, "C0", 0.01)):
        model = cavity.reduced(snapshots, modes)
        projected = np.array([model.project(snapshot) for snapshot in snapshots]).T
        start = projected[:, 0]
        truth = solve_ivp(
            model.rate, TIMES[[0, -1]], start, "DOP853", TIMES, rtol=1e-13, atol=1e-15
        ).y
        series = solve_ivp(model.rate, TIMES[[0, -1]], start, fr.SeriesSolver, TIMES, rtol=1e-8).y
        errors, best = (reduced_cavity.errors(model, a, snapshots) for a in (series, projected))
        left_out = model.energies[modes:].sum() / model.energies.sum()
        print(
            f"{modes} modes: energy left out {left_out:.1e}"
            f"; error against the full run: mean {errors.mean():.1e}, at the end {errors[-1]:.1e}"
            f"; of the projection itself: mean {best.mean():.1e}"
        )
        assert errors.mean() < greatest_error
        costs = {name: work(model, start, truth, method) for name, method in METHODS.items()}
        for name, (steps, seconds) in costs.items():
            saving = 1 - steps / costs["RK45"][0]
            cells = zip(ERRORS, steps, saving, seconds, strict=True)
            print(
                f"  {name:16}",
                *(
                    f"{e:.0e}: {n:4.0f} steps ({-s:+4.0%}) {1e3 * c:5.1f} ms;"
                    for e, n, s, c in cells
                ),
            )
        assert (1 - costs["default"][0] / costs["RK45"][0] >= PUBLISHED_SAVING[modes]).all()
        left.plot(TIMES, series[:3].T, colour, linewidth=1)
        right.semilogy(TIMES, errors, colour, label=f"{modes} modes")
        right.semilogy(TIMES, best, colour, linestyle=":", label=f"projection on {modes}")
    left.plot(TIMES[::3], projected[:3, ::3].T, "k.", markersize=3)
    left.set(xlabel="t", title="First three amplitudes; dots: the full run")
    right.set(xlabel="t", title="Relative L2 error")
    right.legend(fontsize=8, ncols=2)
    figure.savefig(ROOT / "docs/images/reduced_cavity.png", dpi=90)


if __name__ == "__main__":
    main()
