"""Validates `ReducedModel` on the cavity: its error on unseen states, and the series' steps."""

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
from scipy.integrate import RK45, solve_ivp  # noqa: E402

import fe_resum as fr  # noqa: E402

# The modes come from the flow at Re = 400 at these times, and no error is measured there.
TIMES = np.linspace(0.2, 20, 100)
BETWEEN, LATER = (TIMES[1:] + TIMES[:-1]) / 2, np.linspace(20.5, 40, 40)
OTHER_REYNOLDS = 500
# A quarter or so above the figures in docs/validation.md. The paper gives none.
GREATEST_ERROR = {
    4: {"between": 0.03, "later": 0.03, "other Re": 0.11},
    10: {"between": 1.6e-3, "later": 2e-3, "other Re": 0.085},
}
ERRORS, TOLERANCES = (1e-4, 1e-6, 1e-8), (1e-2, 1e-4, 1e-6)
# Razafindralandy and Hamdouni 2013, section 4: the share of the steps of an adaptive fifth-order
# Runge-Kutta method that Borel summation of order 10 saves, when both have the same tolerance.
PUBLISHED_SAVING = {4: 0.35, 10: 0.42}
METHODS: dict[str, dict[str, Any]] = {
    "RK45": {"method": "RK45"},
    "DOP853": {"method": "DOP853"},
    "borel, order 10": {"method": fr.SeriesSolver, "summation": "borel", "order": 10, "refine": 1},
    "taylor": {"method": fr.SeriesSolver, "summation": "taylor", "refine": 1},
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


def as_published(model: Any, start: np.ndarray, truth: np.ndarray, tolerance: float) -> np.ndarray:
    """Steps and final errors of RK45 and Borel under the paper's rules, its Eqs. 25 and 20."""
    options = {"summation": "borel", "order": 10, "criterion": "residual"}
    runge_kutta = RK45(model.rate, TIMES[0], start, TIMES[-1], rtol=1e-13, atol=tolerance)
    borel = fr.SeriesSolver(
        model.rate, TIMES[0], start, TIMES[-1], rtol=tolerance, atol=0, **options
    )
    results = []
    for solver in (runge_kutta, borel):
        steps = 0
        while solver.status == "running":
            if solver is runge_kutta:
                # SciPy weighs each entry by its own size, and the paper by the norm of them all.
                solver.atol = tolerance * np.sqrt(np.mean(solver.y**2))
            solver.step()
            steps += 1
        assert solver.status == "finished"
        results.append((steps, np.abs(solver.y - truth[:, -1]).max() / np.abs(truth).max()))
    return np.transpose(results)


def full_run(reynolds: float, times: np.ndarray) -> tuple[Any, dict[float, Any]]:
    cavity = reduced_cavity.Cavity(24, reynolds, {"summation": "pade", "rtol": 1e-7})
    times = np.sort(times)
    states = dict(zip(times, [cavity.u.copy() for _ in cavity.flow.sample(times)], strict=True))
    print(f"Full run, Re = {reynolds}, {cavity.u.x.array.size} unknowns: {cavity.flow.stats}")
    return cavity, states


def measured(model: Any, run: dict[float, Any], times: np.ndarray) -> list[np.ndarray]:
    """The errors at some times of the model, started from the run, and of the best projection."""
    start, states = model.project(run[TIMES[0]]), [run[time] for time in times]
    series = solve_ivp(model.rate, (TIMES[0], times[-1]), start, fr.SeriesSolver, times, rtol=1e-8)
    projected = np.transpose([model.project(state) for state in states])
    return [reduced_cavity.errors(model, a, states) for a in (series.y, projected)]


def compare_steps(model: Any, start: np.ndarray, truth: np.ndarray, published: float) -> None:
    for tolerance in TOLERANCES:
        steps, errors = as_published(model, start, truth, tolerance)
        saving = 1 - steps[1] / steps[0]
        print(
            f"  tolerance {tolerance:.0e}: RK45 {steps[0]:.0f} steps, error {errors[0]:.0e}"
            f"; borel {steps[1]:.0f} steps ({-saving:+.0%}), error {errors[1]:.0e}"
        )
        assert saving > 0.2 and errors[1] < errors[0] < tolerance
    # The paper does not state its tolerance, and the saving grows as that tightens.
    assert saving >= published
    costs = {name: work(model, start, truth, method) for name, method in METHODS.items()}
    savings = {name: 1 - steps / costs["RK45"][0] for name, (steps, _) in costs.items()}
    for name, (steps, seconds) in costs.items():
        cells = zip(ERRORS, steps, savings[name], seconds, strict=True)
        print(
            f"  {name:16}",
            *(f"{e:.0e}: {n:4.0f} steps ({-s:+4.0%}) {1e3 * c:5.1f} ms;" for e, n, s, c in cells),
        )
    # The paper makes no comparison at equal error, so these bounds are on our own figures.
    assert savings["borel, order 10"].min() > 0.3 and savings["taylor"].min() > 0.55


def main() -> None:
    cavity, run = full_run(400, np.concatenate([TIMES, BETWEEN, LATER]))
    second, other = full_run(OTHER_REYNOLDS, np.append(TIMES[0], BETWEEN))
    # A model takes Functions of its own space only. The two meshes are numbered alike.
    places = [c.u.function_space.tabulate_dof_coordinates() for c in (cavity, second)]
    assert np.array_equal(*places)
    for time, state in other.items():
        other[time] = cavity.u.copy()
        other[time].x.array[:] = state.x.array
    snapshots = [run[time] for time in TIMES]
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    for modes, colour in ((4, "C1"), (10, "C0")):
        cavity.nu.value = 1 / OTHER_REYNOLDS
        moved = cavity.reduced(snapshots, modes)
        cavity.nu.value = 1 / 400
        model = cavity.reduced(snapshots, modes)
        left_out = model.energies[modes:].sum() / model.energies.sum()
        print(f"{modes} modes: energy left out {left_out:.1e}")
        found = {
            "between": measured(model, run, BETWEEN),
            "later": measured(model, run, LATER),
            "other Re": measured(moved, other, BETWEEN),
        }
        for name, (errors, best) in found.items():
            print(f"  {name}: mean error {errors.mean():.1e}, of the projection {best.mean():.1e}")
            assert errors.mean() < GREATEST_ERROR[modes][name]
        ignored = measured(model, other, BETWEEN)[0].mean()
        print(f"  other Re, with the viscosity left as it was: {ignored:.1e}")

        projected = np.array([model.project(snapshot) for snapshot in snapshots]).T
        start = projected[:, 0]
        truth = solve_ivp(
            model.rate, TIMES[[0, -1]], start, "DOP853", TIMES, rtol=1e-13, atol=1e-15
        ).y
        compare_steps(model, start, truth, PUBLISHED_SAVING[modes])
        errors, best = found["between"]
        left.plot(TIMES, truth[:3].T, colour, linewidth=1)
        right.semilogy(BETWEEN, errors, colour, label=f"{modes} modes")
        right.semilogy(BETWEEN, best, colour, linestyle=":", label=f"projection on {modes}")
    left.plot(TIMES[::3], projected[:3, ::3].T, "k.", markersize=3)
    left.set(xlabel="t", title="First three amplitudes; dots: the full run")
    right.set(xlabel="t", title="Relative L2 error")
    right.legend(fontsize=8, ncols=2)
    figure.savefig(ROOT / "docs/images/reduced_cavity.png", dpi=90)


if __name__ == "__main__":
    main()
