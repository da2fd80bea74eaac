"""Prints and checks the step counts behind docs/papers.md. Name some tables to run only those.

Every run's error is measured against a solution that fe_resum's steppers have no part in. Every
count must be near the figure that the page gives for it. Where that figure reproduces the paper's,
the count must be near the paper's too; a star marks the papers' figures that we do not reproduce.
"""

import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from time import process_time
from typing import Any

import fe_resum as fr

# isort: split
from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy.integrate import solve_ivp
from ufl import dx, inner, sin

ROOT = Path(__file__).resolve().parent.parent
sys.path[:0] = [str(ROOT / "demos"), str(ROOT / "tests")]
import ode_gallery  # noqa: E402
import ode_heat_burgers  # noqa: E402
import ode_summations  # noqa: E402
from problems import Heat  # noqa: E402
from references import LSHAPE_ENERGY  # noqa: E402

NAMES = ("taylor", "borel", "factorial", "pade")
# A figure is near another within this share of it. A count may also be off by one step.
NEAR = 0.1
failures: list[str] = []

# Takes a summation, and gives the figure for the table and the error of the run.
type Run = Callable[[Any], tuple[float, float]]
# A documented figure. Where rounding moves it, the least and greatest that were found when the
# initial values were changed in their last bits.
type Figure = float | tuple[float, float]


def row(label: str, cells: Iterable[object]) -> None:
    print("| " + " | ".join([label, *map(str, cells)]) + " |", flush=True)


def near(figure: float, wanted: Figure) -> bool:
    if isinstance(wanted, tuple):
        wanted = min(max(figure, wanted[0]), wanted[1])
    return abs(figure - wanted) <= max(NEAR * wanted, isinstance(wanted, int))


def check(
    label: str,
    run: tuple[float, float],
    documented: Figure,
    bound: float,
    published: float | None = None,
) -> str:
    """Notes what is wrong with a run's figure and error, and gives its cell of the table."""
    figure, error = run
    if not error <= bound:
        failures.append(f"{label}: the error is {error:.1e}, above {bound:.1e}")
    if not near(figure, documented):
        failures.append(f"{label}: {figure:.4g}, but we document {documented}")
    cell = f"{figure}" if isinstance(figure, int) else f"{figure:.2g}"
    if published is None:
        return cell
    spread = isinstance(documented, tuple)
    if not (near(published, documented) if spread else near(documented, published)):
        return f"{cell} ({published}*)"
    if not (spread or near(figure, published)):
        failures.append(f"{label}: {figure:.4g}, but the paper has {published}")
    return f"{cell} ({published})"


def beside(
    label: str,
    run: Run,
    documented: Sequence[Figure],
    bound: float,
    published: Sequence[float | None] = (),
    summations: Sequence[Any] = NAMES,
) -> None:
    """A row of each summation's figure, with the paper's in brackets, and the greatest error."""
    runs = [run(summation) for summation in summations]
    theirs = [*published, *[None] * (len(runs) - len(published))]
    cells = [
        check(f"{label.strip()}, column {i}", found, ours, bound, paper)
        for i, (found, ours, paper) in enumerate(zip(runs, documented, theirs, strict=True), 1)
    ]
    row(label, [*cells, f"error {max(error for _, error in runs):.1e}"])


def with_points(points: int) -> list[Any]:
    """The summations, with the paper's number of quadrature points for Borel's."""
    return [fr.Borel(points=points) if name == "borel" else name for name in NAMES]


def residual_steps(f: Any, start: list[float], exact: Any, **options: Any) -> Run:
    """Steps to t = 10, and the greatest error at their ends."""

    def run(summation: Any) -> tuple[int, float]:
        solution = solve_ivp(
            f, (0, 10), start, fr.SeriesSolver, summation=summation, criterion="residual", **options
        )
        assert solution.success, solution.message
        return len(solution.t) - 1, np.abs(solution.y - exact(solution.t)).max()

    return run


def unscaled_factorial(terms: np.ndarray, tolerance: Any) -> Any:
    """The thesis' spacing of 1 in `t`. Van der Pol's x' = y gives away the unit of the terms."""
    unit = terms[1, 0] / terms[0, 1] if terms[0, 1] else -terms[1, 1] / terms[0, 0]
    return fr.Factorial(spacing=unit)(terms, tolerance)


def odes() -> None:
    """Steps, and the greatest absolute error."""
    for order, documented, published, with_32 in (
        (8, [7, 3, 1, 1], [6, 2], 3),
        (15, [5, 3, 1, 1], [5, 1], 2),
    ):
        options = {"order": order, "rtol": 1e-2, "atol": 0}
        run = residual_steps(lambda t, y: -y * y, [1], lambda t: 1 / (1 + t), **options)
        beside(f"y' = -y^2, order {order}", run, documented, 1e-2, published, with_points(6))
        beside("  borel with 32 points", run, [with_32], 1e-2, summations=[fr.Borel(points=32)])

    for error, documented, published in (
        (1e-2, [3, 5, 3, 3], 3),
        (1e-3, [4, 6, 4, 4], 4),
        (1e-4, [6, 8, 6, 5], 5),
        (1e-6, [9, 15, 9, 8], 9),
    ):
        # The search measures the error against the circle. On a sine the paper's method never
        # leaves the Taylor series, so its count stands for both.
        def fewest(summation: Any, error: float = error) -> tuple[int, float]:
            with warnings.catch_warnings(action="ignore"):
                return ode_summations.fewest_steps(error, summation), error

        label = f"rotation, error {error:.0e}"
        beside(label, fewest, documented, error, [published] * 2, with_points(6))

    f = ode_gallery.oscillator(2)
    exact = solve_ivp(f, (0, 10), [1, 0], "DOP853", dense_output=True, rtol=1e-12, atol=1e-12).sol
    for atol, documented, published, at_14 in (
        (1e-2, [22, 18, 19, 11], [24, 21, 55], [23, 20, 37]),
        (1e-3, [26, 22, 22, 13], [30, 26, 79], [27, 24, 54]),
        (1e-4, [30, 27, 26, 15], [36, 33, 99], [31, 29, 73]),
    ):
        run = residual_steps(f, [1, 0], exact, order=15, rtol=0, atol=atol)
        beside(
            f"Van der Pol, residual {atol:.0e}",
            run,
            documented,
            10 * atol,
            published,
            with_points(8),
        )
        run = residual_steps(f, [1, 0], exact, order=14, rtol=0, atol=atol)
        summations = "taylor", fr.Borel(points=8), unscaled_factorial
        beside(
            "  at order 14, factorial spacing 1 in t", run, at_14, 30 * atol, published, summations
        )


def lines() -> None:
    """Step lengths on 16 points at a relative residual of 1e-2, and the relative error."""
    for equation, start, order, firsts, medians, published in (
        (
            "heat",
            "sin x",
            10,
            [0.64, (1.0, 1.6), (1.1, 1.4), 0.97],
            [0.043, (0.12, 0.14), 0.12, (0.3, 0.35)],
            (1.4, 0.096),
        ),
        (
            "heat",
            "sin x",
            20,
            [0.3, (1.8, 2.0), 1.9, (1.1, 2.1)],
            [0.076, 0.22, 0.23, (0.3, 0.34)],
            (1.8, 0.19),
        ),
        ("heat", "1/(1 - x)", 10, [77e-5, 14e-4, 16e-4, 3e-3], [11e-4, 35e-4, 34e-4, 74e-4], None),
        (
            "Burgers",
            "1/(1 - x)",
            10,
            [83e-5, 16e-4, 18e-4, 34e-4],
            [11e-4, 36e-4, 33e-4, 85e-4],
            None,
        ),
    ):
        line = ode_heat_burgers.Line(equation, start, 16)
        for name, steps, documented, paper in zip(
            ("first", "median of 20"),
            (1, 20),
            (firsts, medians),
            published or (None, None),
            strict=True,
        ):

            def run(
                summation: Any, line: Any = line, order: int = order, steps: int = steps
            ) -> tuple[float, float]:
                lengths, state = line.run(summation, order, residual=1e-2, steps=steps)
                span, initial = (0, lengths.sum()), line.initial[1:-1]
                exact = solve_ivp(line.rate, span, initial, "LSODA", rtol=1e-10, atol=1e-14).y[
                    :, -1
                ]
                return np.median(lengths), np.linalg.norm(state - exact) / np.linalg.norm(exact)

            label = f"{equation} from {start}, order {order}, {name}"
            bound = 3e-2 if start == "sin x" else 1e-4
            beside(label, run, documented, bound, [None, paper], with_points(32))


def heat() -> None:
    """Steps to t = 1 on 30 x 30, and the relative L2 distance from the matrix exponential."""
    exact = Heat(30).exact()
    for order, atol, documented, published, with_default in (
        (5, 2.2e-3, [445, 224, 164, 262], [417, 266, 512], None),
        (10, 2.2e-3, [283, 93, 101, 32], [285, 79, 293], None),
        (15, 2.2e-3, [207, 86, 65, 16], [208, 79, 196], None),
        (20, 2.2e-3, [163, 76, 57, 10], [164, 25, 137], 56),
        (25, 2.2e-3, [135, 74, 45, (10, 14)], [136, 70, 92], 46),
        (20, 2.2e-5, [163, 77, 51, 15], [], None),
    ):

        def run(summation: Any, order: int = order, atol: float = atol) -> tuple[int, float]:
            problem = Heat(30)
            stepper = problem.stepper(
                summation=summation, order=order, criterion="residual", rtol=0, atol=atol
            )
            stepper.solve(1.0)
            return stepper.stats.steps, exact.error(1.0, problem.u)

        label = f"2D heat, order {order}, residual {atol:.1e}"
        beside(label, run, documented, 3 * atol, published, with_points(6))
        if with_default:
            beside(
                "  borel with its default points",
                run,
                [with_default],
                3 * atol,
                summations=["borel"],
            )


def lshape() -> None:
    """Steps to t = 2, and the relative error of the kinetic energy."""
    data = fr.read_mesh(ROOT / "meshes" / "lshape.msh", MPI.COMM_WORLD)
    V = fem.functionspace(data.mesh, ("Lagrange", 2, (2,)))
    Q = fem.functionspace(data.mesh, ("Lagrange", 1))
    print(f"  {2 * V.dofmap.index_map.size_global + Q.dofmap.index_map.size_global} dofs")
    walls = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, data.facets("walls")), V)
    for order, documented, published in (
        (5, [139, 94, 106, 83], [4084, 1604, 5233]),
        (10, [89, 42, 33, 22], [4125, 1604]),
        (20, [51, 25, 17, 10], [4134, 1604]),
    ):

        def run(summation: Any, order: int = order) -> tuple[int, float]:
            u, p, t = fem.Function(V), fem.Function(Q), fem.Constant(data.mesh, 0.0)
            ends = [(data.facets("inlet"), sin(3 * t)), (data.facets("outlet"), 0.0)]
            options = {"summation": summation, "order": order, "criterion": "residual"}
            flow = fr.NavierStokes(
                u,
                p,
                t,
                nu=0.01,
                bcs=[walls],
                open_boundaries=ends,
                projection="chorin",
                rtol=0,
                atol=1e-4,
                **options,
            )
            flow.solve(2.0)
            energy = fem.assemble_scalar(fem.form(inner(u, u) / 2 * dx))
            return flow.stats.steps, abs(energy / LSHAPE_ENERGY["lshape.msh"] - 1)

        beside(f"L-shape, order {order}", run, documented, 1e-4, published, with_points(6))


def speed() -> None:
    """Steps, CPU time over DOP853's (least of seven, tracing included), and error at the end."""
    line = ode_heat_burgers.Line("Burgers", "sin x", 256)
    methods = [{"method": name} for name in ("DOP853", "LSODA")]
    methods += [{"method": fr.SeriesSolver, "summation": name, "refine": 1} for name in NAMES]
    lorenz, oscillator = ode_gallery.lorenz_equations, ode_gallery.oscillator
    # Each bound is ten times the greatest error that the page gives for a summation in that row.
    for label, f, end, start, tolerance, documented, bound in (
        ("Lorenz", lorenz, 10, [5, 5, 4], 1e-6, [106, 102, 94, 70], 4e-2),
        ("Lorenz", lorenz, 10, [5, 5, 4], 1e-12, [187, 192, 170, 122], 2e-8),
        ("Van der Pol", oscillator(2), 50, [1, 0], 1e-6, [153, 131, 123, 80], 7e-5),
        ("Van der Pol", oscillator(2), 50, [1, 0], 1e-12, [274, 243, 230, 139], 1e-10),
        ("Van der Pol, mu = 1000", oscillator(1000), 2, [2, 0], 1e-9, [682, 241, 238, 271], 1e-9),
        (
            "Burgers, 256 points",
            line.rate,
            0.5,
            line.initial[1:-1],
            1e-9,
            [1516, 574, 521, 91],
            3e-8,
        ),
    ):
        exact = solve_ivp(f, (0, end), start, "DOP853", rtol=2.3e-14, atol=1e-16).y[:, -1]
        results = [(0, np.inf, 0.0)] * len(methods)
        for i, method in list(enumerate(methods)) * 7:
            started = process_time()
            with warnings.catch_warnings(action="ignore", category=fr.StiffnessWarning):
                found = solve_ivp(f, (0, end), start, rtol=tolerance, atol=tolerance, **method)
            time = min(results[i][1], process_time() - started)
            results[i] = len(found.t) - 1, time, abs(found.y[:, -1] - exact).max()
        cells = (f"{n}; {time / results[0][1]:.2g}; {error:.0e}" for n, time, error in results)
        row(f"{label}, {tolerance:.0e}", cells)
        for name, (steps, _, error), ours in zip(NAMES, results[2:], documented, strict=True):
            check(f"{label}, {tolerance:.0e}, {name}", (steps, error), ours, bound)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (odes, lines, heat, lshape, speed)}
    for name in sys.argv[1:] or tables:
        print(f"\n{name}: {tables[name].__doc__}")
        row("", ("DOP853", "LSODA", *NAMES) if name == "speed" else NAMES)
        tables[name]()
    assert not failures, "\n".join(["", *failures])
