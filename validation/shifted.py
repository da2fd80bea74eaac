"""Validates `method="shifted"`: its solves on finer meshes, other linear forms and a beam."""

from pathlib import Path
from time import process_time

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.special
import ufl
from dolfinx import fem, mesh
from scipy.sparse.linalg import splu
from ufl import dot, dx, exp, grad, inner, sin

import fe_resum as fr
from fe_resum.numerics.statistics import Statistics

ROOT = Path(__file__).resolve().parent.parent
RTOL, TIMES = 1e-8, np.linspace(0.1, 1, 10)


class Square:
    """P1 on [-2, 2]^2, with the Gaussian hill of Tayeh 2022, 3.2.3, as the initial state."""

    def __init__(self, cells: int) -> None:
        domain = mesh.create_rectangle(MPI.COMM_SELF, [(-2, -2), (2, 2)], [cells, cells])
        self.V = V = fem.functionspace(domain, ("Lagrange", 1))
        self.u, self.v, self.t = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
        self.u.interpolate(lambda x: np.exp(-5 * x[0] ** 2 - 5 * x[1] ** 2))
        self.edge = fem.locate_dofs_geometrical(V, lambda x: np.abs(x).max(axis=0) > 2 - 1e-9)
        self.mass = self.matrix(ufl.TrialFunction(V) * self.v)

    def matrix(self, integrand: ufl.core.expr.Expr) -> scipy.sparse.csr_matrix:
        return fem.assemble_matrix(fem.form(integrand * dx)).to_scipy()

    def run(self, case: str, summation: str, rtol: float) -> tuple[np.ndarray, Statistics, float]:
        """The states at `TIMES`, the statistics, and the CPU seconds after construction."""
        u, v, t, x = self.u.copy(), self.v, self.t, ufl.SpatialCoordinate(self.V.mesh)
        t.value, velocity, boundary = 0.0, None, 0.0
        F = fr.Dt(u) * v + inner(grad(u), grad(v))
        if case == "rough data":
            u.x.array[:] = u.x.array > 0.1
        elif case == "source and boundary data":
            F -= sin(6 * t) * x[0] * v
            boundary = sin(3 * t) * x[1]
        elif case == "moving source":
            F -= exp(-5 * (x[0] - t) ** 2 - 5 * x[1] ** 2) * v
        elif case == "convection and diffusion":
            swirl = ufl.as_vector([-x[1], x[0] - 0.5])
            F = (fr.Dt(u) + dot(swirl, grad(u))) * v + 0.02 * inner(grad(u), grad(v))
        elif case == "wave":
            F, velocity = fr.Dt(fr.Dt(u)) * v + inner(grad(u), grad(v)), fem.Function(self.V)
        bcs = [fr.dirichletbc(boundary, self.edge, self.V)]
        options = {"velocity": velocity, "summation": summation, "rtol": rtol}
        stepper = fr.Stepper(F * dx(degree=2), u, t, bcs, **options)
        started = process_time()
        states = np.array([u.x.array.copy() for _ in stepper.sample(TIMES)])
        return states, stepper.stats, process_time() - started

    def exact_heat(self) -> np.ndarray:
        """The matrix exponential at `TIMES`, by its Chebyshev series."""
        free = np.setdiff1d(np.arange(self.mass.shape[0]), self.edge)
        stiffness = self.matrix(inner(grad(ufl.TrialFunction(self.V)), grad(self.v)))
        stiffness, mass = stiffness[free][:, free], splu(self.mass[free][:, free].tocsc())
        half = 18 / (self.mass.diagonal().max() * 2)  # of 36 / h^2, which bounds the spectrum
        states = np.zeros((len(TIMES), self.mass.shape[0]))
        term = self.u.x.array[free]
        earlier = term - mass.solve(stiffness @ term) / half
        for k in range(int(9 * np.sqrt(half))):
            states[:, free] += np.outer((2 if k else 1) * scipy.special.ive(k, half * TIMES), term)
            earlier, term = term, 2 * (term - mass.solve(stiffness @ term) / half) - earlier
        return states

    def error(self, states: np.ndarray, truth: np.ndarray) -> float:
        """The greatest relative L2 error over `TIMES`."""
        gap, size = (np.vecdot(rows, rows @ self.mass) for rows in (states - truth, truth))
        return float(np.sqrt(gap / size).max())


def meshes() -> None:
    """Gaussian heat. Beyond 120 x 120 the truth is a run at rtol 1e-12."""
    solves: dict[str, dict[int, int]] = {"shifted": {}, "pade": {}}
    for cells in (30, 60, 120, 240, 480):
        square = Square(cells)
        truth = square.exact_heat() if cells <= 120 else square.run("heat", "shifted", 1e-12)[0]
        for name in solves if cells <= 120 else ["shifted"]:
            states, stats, seconds = square.run("heat", name, RTOL)
            solves[name][cells], error = stats.solves, square.error(states, truth)
            print(f"{cells}^2, {name}: {stats.solves} solves, error {error:.1e}, {seconds:.2f} s")
            assert name == "pade" or (stats.solves <= 40 and error <= 10 * RTOL)
    figure, axes = plt.subplots(figsize=(5, 3), layout="constrained")
    for name, counts in solves.items():
        axes.loglog(list(counts), list(counts.values()), "o-", label=name)
    axes.set_xticks(list(solves["shifted"]), map(str, solves["shifted"]))
    axes.set_xticks([], minor=True)
    axes.set(xlabel="cells along each side", ylabel="solves", title="Heat to t = 1 at rtol 1e-8")
    axes.legend()
    figure.savefig(ROOT / "docs/images/shifted_solves.png", dpi=90)


def forms() -> None:
    """Other linear problems on 120 x 120. The truth is "pade" at rtol 1e-11."""
    square = Square(120)
    for case in (
        "rough data",
        "source and boundary data",
        "moving source",
        "convection and diffusion",
        "wave",
    ):
        truth = square.run(case, "pade", 1e-11)[0]
        for name in ("shifted", "pade"):
            states, stats, seconds = square.run(case, name, RTOL)
            error = square.error(states, truth)
            print(
                f"{case}, {name}: {stats.solves} solves, {stats.factorizations} factorisations, "
                f"error {error:.1e}, {seconds:.2f} s",
                flush=True,
            )
            assert name == "pade" or error <= 10 * RTOL


def beam() -> None:
    """A steel cantilever of 1,200 free dofs at the default rtol, against all of its modes."""
    corners = [[0, 0, 0], [8, 0.1, 0.2]]
    box = mesh.create_box(MPI.COMM_SELF, corners, [8, 2, 2], mesh.CellType.hexahedron)
    V = fem.functionspace(box, ("Q", 2, (3,)))
    nodes = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    clamp = fem.dirichletbc(np.zeros(3), nodes, V)
    u, velocity, t = fem.Function(V), fem.Function(V), fem.Constant(box, 0.0)
    v, trial = ufl.TestFunction(V), ufl.TrialFunction(V)
    by_mass, by_stiffness, rise = (fem.Constant(box, 1.0) for _ in range(3))

    def inertia(a: ufl.core.expr.Expr) -> ufl.Form:
        return 7800 * inner(a, v) * dx

    def elastic(a: ufl.core.expr.Expr) -> ufl.Form:
        return 2e11 * inner(ufl.sym(grad(a)), grad(v)) * dx

    weight = -7800 * 9.81 * v[2]
    F = inertia(fr.Dt(u) * by_mass + fr.Dt(fr.Dt(u))) + elastic(u + by_stiffness * fr.Dt(u))
    F -= ufl.min_value(t / rise, 1) * weight * dx
    free = np.setdiff1d(np.arange(len(u.x.array)), clamp.dof_indices()[0])
    M, K = (
        fem.assemble_matrix(fem.form(form(trial))).to_dense()[np.ix_(free, free)]
        for form in (inertia, elastic)
    )
    inverses, modes = scipy.linalg.eigh(M, K)  # so that the lowest modes have every digit
    squares, modes = 1 / inverses, modes / np.sqrt(inverses)
    sag = modes.T @ fem.assemble_vector(fem.form(weight * dx)).array[free] / squares

    def ramped(time: float, drag: np.ndarray) -> np.ndarray:
        """Each mode's displacement and velocity under a load that goes on rising."""
        fast = -drag / 2 - np.sqrt(drag**2 / 4 - squares + 0j)
        slow, lag = squares / fast, drag / squares
        a, b = (-1 - lag * fast) / (slow - fast), (1 + lag * slow) / (slow - fast)
        a, b = a * np.exp(slow * time), b * np.exp(fast * time)
        return np.real([time - lag + a + b, 1 + a * slow + b * fast]) * sag / float(rise)

    for name, (by_mass.value, by_stiffness.value, rise.value) in {
        "undamped, load raised in 0.2 s": (0, 0, 0.2),
        "damped by mass, load raised in 0.2 s": (5, 0, 0.2),
        "damped by stiffness, load raised in 1 ms": (0, 1e-3, 1e-3),
        "undamped, load raised in 1 ms": (0, 0, 1e-3),
    }.items():
        t.value = u.x.array[:] = velocity.x.array[:] = 0
        drag, errors = float(by_mass) + float(by_stiffness) * squares, []
        stepper = fr.Stepper(F, u, t, [clamp], velocity=velocity, method="shifted")
        for time in stepper.sample(TIMES):
            truth = ramped(time, drag)
            if time > float(rise):
                truth -= ramped(time - float(rise), drag)
            found = np.array([u.x.array[free], velocity.x.array[free]]) @ M @ modes
            errors.append(np.linalg.norm(found - truth, axis=1) / np.linalg.norm(truth, axis=1))
        worst = np.max(errors, axis=0)
        print(f"{name}: {stepper.stats}, errors {worst[0]:.1e} and {worst[1]:.1e}", flush=True)
        assert worst.max() <= 1e-5
    print(f"frequencies from {squares.min() ** 0.5:.3g} to {squares.max() ** 0.5:.3g}")


if __name__ == "__main__":
    meshes()
    forms()
    beam()
