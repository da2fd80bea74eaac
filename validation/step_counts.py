"""Prints the tables of docs/choosing-a-summation.md. Name some tables to print only those."""

import sys
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from time import process_time
from typing import Any

import fe_resum as fr

# isort: split
from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from scipy.integrate import solve_ivp
from ufl import TestFunction, dx, grad, inner, sin

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT / "demos"))
import ode_gallery  # noqa: E402
import ode_heat_burgers  # noqa: E402
import ode_summations  # noqa: E402

NAMES = ("taylor", "borel", "factorial", "pade")


def row(label: str, cells: Iterable[object]) -> None:
    print("| " + " | ".join([label, *map(str, cells)]) + " |", flush=True)


def beside(label: str, ours: Callable[[Any], Any], published: list[Any], points: int) -> None:
    """Each summation's figure, with the paper's in brackets. Borel uses the paper's points."""
    figures = [ours(fr.Borel(points=points) if name == "borel" else name) for name in NAMES]
    theirs = published + [None] * (len(NAMES) - len(published))
    row(label, (f"{a} ({b})" if b else a for a, b in zip(figures, theirs, strict=True)))


def residual_steps(f: Any, start: list[float], **options: Any) -> Callable[[Any], int]:
    def steps(summation: Any) -> int:
        solution = solve_ivp(
            f, (0, 10), start, fr.SeriesSolver, summation=summation, criterion="residual", **options
        )
        assert solution.success, solution.message
        return len(solution.t) - 1

    return steps


def unscaled_factorial(terms: np.ndarray, tolerance: Any) -> Any:
    """The thesis' spacing of 1 in `t`. Van der Pol's x' = y gives away the unit of the terms."""
    unit = terms[1, 0] / terms[0, 1] if terms[0, 1] else -terms[1, 1] / terms[0, 0]
    return fr.Factorial(spacing=unit)(terms, tolerance)


def odes() -> None:
    """Steps."""
    for order, published in ((8, [6, 2]), (15, [5, 1])):
        steps = residual_steps(lambda t, y: -y * y, [1], order=order, rtol=1e-2, atol=0)
        beside(f"y' = -y^2, order {order}", steps, published, 6)
        print(f"  borel with 32 points: {steps(fr.Borel(points=32))}")
    for error, count in ((1e-2, 3), (1e-3, 4), (1e-4, 5), (1e-6, 9)):
        with warnings.catch_warnings(action="ignore"):
            label = f"rotation, error {error:.0e}"
            beside(label, lambda s, e=error: ode_summations.fewest_steps(e, s), [None, count], 6)
    for atol, published in ((1e-2, [24, 21, 55]), (1e-3, [30, 26, 79]), (1e-4, [36, 33, 99])):
        steps = residual_steps(ode_gallery.oscillator(2), [1, 0], order=15, rtol=0, atol=atol)
        beside(f"Van der Pol, residual {atol:.0e}", steps, published, 8)
        lower = residual_steps(ode_gallery.oscillator(2), [1, 0], order=14, rtol=0, atol=atol)
        summations = "taylor", fr.Borel(points=8), unscaled_factorial
        row("  at order 14, factorial spacing 1 in t", map(lower, summations))


def lines() -> None:
    """Step lengths on 16 points at a relative residual of 1e-2: first; median of 20."""
    for equation, start, order, published in (
        ("heat", "sin x", 10, "1.4; 0.096"),
        ("heat", "sin x", 20, "1.8; 0.19"),
        ("heat", "1/(1 - x)", 10, None),
        ("Burgers", "1/(1 - x)", 10, None),
    ):
        line = ode_heat_burgers.Line(equation, start, 16)

        def lengths(summation: Any, line: Any = line, order: int = order) -> str:
            found = line.run(summation, order, residual=1e-2)[0]
            return f"{found[0]:.2g}; {np.median(found):.2g}"

        beside(f"{equation} from {start}, order {order}", lengths, [None, published], 32)


def heat() -> None:
    """Steps to t = 1 on 30 x 30."""
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [(-2, -2), (2, 2)], [30, 30])
    V = fem.functionspace(domain, ("Lagrange", 1))
    domain.topology.create_connectivity(1, 2)
    edge = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
    for order, atol, published in (
        (5, 2.2e-3, [417, 266, 512]),
        (10, 2.2e-3, [285, 79, 293]),
        (15, 2.2e-3, [208, 79, 196]),
        (20, 2.2e-3, [164, 25, 137]),
        (25, 2.2e-3, [136, 70, 92]),
        (20, 2.2e-5, []),
    ):

        def steps(summation: Any, order: int = order, atol: float = atol) -> int:
            u, v, t = fem.Function(V), TestFunction(V), fem.Constant(domain, 0.0)
            u.interpolate(lambda x: np.exp(-5 * x[0] ** 2 - 5 * x[1] ** 2))
            F = (fr.Dt(u) * v + inner(grad(u), grad(v))) * dx
            options = {"summation": summation, "order": order, "rtol": 0, "atol": atol}
            bcs = [fem.dirichletbc(0.0, edge, V)]
            stepper = fr.Stepper(F, u, t, bcs, criterion="residual", **options)
            stepper.solve(1.0)
            return stepper.stats.steps

        beside(f"2D heat, order {order}, residual {atol:.1e}", steps, published, 6)
        print(f"  borel with its default points: {steps('borel')}")


def lshape() -> None:
    """Steps to t = 2, and the relative error of the kinetic energy."""
    data = fr.read_mesh(ROOT / "meshes" / "lshape.msh", MPI.COMM_WORLD)
    V = fem.functionspace(data.mesh, ("Lagrange", 2, (2,)))
    Q = fem.functionspace(data.mesh, ("Lagrange", 1))
    print(f"  {2 * V.dofmap.index_map.size_global + Q.dofmap.index_map.size_global} dofs")
    walls = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, data.facets("walls")), V)

    def run(**options: Any) -> tuple[int, float]:
        u, p, t = fem.Function(V), fem.Function(Q), fem.Constant(data.mesh, 0.0)
        ends = [(data.facets("inlet"), sin(3 * t)), (data.facets("outlet"), 0.0)]
        flow = fr.NavierStokes(u, p, t, nu=0.01, bcs=[walls], open_boundaries=ends, **options)
        flow.solve(2.0)
        return flow.stats.steps, fem.assemble_scalar(fem.form(inner(u, u) * dx))

    converged, errors = run(rtol=1e-9)[1], []
    for order, published in ((5, [4084, 1604, 5233]), (10, [4125, 1604]), (20, [4134, 1604])):

        def steps(summation: Any, order: int = order) -> int:
            count, energy = run(
                summation=summation, order=order, criterion="residual", rtol=0, atol=1e-4
            )
            errors.append(abs(energy / converged - 1))
            return count

        beside(f"L-shape, order {order}", steps, published, 6)
    print(f"  greatest relative error of the kinetic energy: {max(errors):.1e}")


def speed() -> None:
    """Steps, CPU time over DOP853's (least of seven, tracing included), and error at the end."""
    line = ode_heat_burgers.Line("Burgers", "sin x", 256)
    methods = [{"method": name} for name in ("DOP853", "LSODA")]
    methods += [{"method": fr.SeriesSolver, "summation": name} for name in NAMES]
    for label, f, end, start, tolerance in (
        ("Lorenz", ode_gallery.lorenz_equations, 10, [5, 5, 4], 1e-6),
        ("Lorenz", ode_gallery.lorenz_equations, 10, [5, 5, 4], 1e-12),
        ("Van der Pol", ode_gallery.oscillator(2), 50, [1, 0], 1e-6),
        ("Van der Pol", ode_gallery.oscillator(2), 50, [1, 0], 1e-12),
        ("Van der Pol, mu = 1000", ode_gallery.oscillator(1000), 2, [2, 0], 1e-9),
        ("Burgers, 256 points", line.rate, 0.5, line.initial[1:-1], 1e-9),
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


if __name__ == "__main__":
    tables = {table.__name__: table for table in (odes, lines, heat, lshape, speed)}
    for name in sys.argv[1:] or tables:
        print(f"\n{name}: {tables[name].__doc__}")
        row("", ("DOP853", "LSODA", *NAMES) if name == "speed" else NAMES)
        tables[name]()
