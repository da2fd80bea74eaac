"""POD and the Galerkin system against dense algebra and full runs."""

import json
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.integrate import solve_ivp
from ufl import dx

import fe_resum as fr

DEMO = Path(__file__).parents[2] / "demos/reduced_cavity.py"


class Burgers:
    """On a graded mesh, where the mass inner product is far from the Euclidean one."""

    def __init__(self, cells=8, weight=2.0):
        domain = mesh.create_unit_interval(MPI.COMM_SELF, cells)
        domain.geometry.x[:] **= 1.5
        self.V = V = fem.functionspace(domain, ("Lagrange", 1))
        self.u, self.v, self.t = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
        u, v, c = self.u, self.v, fem.Constant(domain, weight)
        self.F = ((c * fr.Dt(u) + u * u.dx(0) - 1) * v + 0.05 * u.dx(0) * v.dx(0)) * dx
        self.left = fem.locate_dofs_geometrical(V, lambda x: x[0] == 0)
        self.bcs = [fem.dirichletbc(0.5, self.left, V)]
        self.mass = fem.assemble_matrix(fem.form(ufl.TrialFunction(V) * v * dx)).to_dense()

    def random_snapshots(self, count, size=1.0):
        snapshots, random = [fem.Function(self.V) for _ in range(count)], np.random.default_rng(1)
        for snapshot in snapshots:
            snapshot.x.array[:] = size * random.normal(size=len(self.mass))
            snapshot.x.array[self.left] = 0.5
        return snapshots

    def solved(self, end):
        """The full system with a weight of 1, from the present `u`, by DOLFINx and SciPy alone."""
        u, v, start = self.u, self.v, self.u.x.array.copy()
        load = fem.form(((1 - u * u.dx(0)) * v - 0.05 * u.dx(0) * v.dx(0)) * dx)
        free = np.setdiff1d(np.arange(len(start)), self.left)

        def rate(t, y):
            u.x.array[free] = y
            return np.linalg.solve(
                self.mass[np.ix_(free, free)], fem.assemble_vector(load).array[free]
            )

        start[free] = solve_ivp(rate, (0, end), start[free], "DOP853", rtol=1e-12, atol=1e-12).y[
            :, -1
        ]
        return start

    def model(self, snapshots, modes):
        return fr.ReducedModel(self.F, self.u, self.t, self.bcs, snapshots=snapshots, modes=modes)


def test_modes_are_the_singular_vectors_in_the_mass_inner_product():
    problem = Burgers()
    snapshots = problem.random_snapshots(7)
    model = problem.model(snapshots, 3)
    rows, root = np.array([s.x.array for s in snapshots]), np.linalg.cholesky(problem.mass)
    _, values, directions = np.linalg.svd((rows - rows.mean(axis=0)) @ root)
    assert model.energies == pytest.approx(values**2 / 7, abs=1e-14)
    modes = np.array([mode.x.array for mode in model.modes])
    assert np.abs(modes @ root @ directions[:3].T) == pytest.approx(np.eye(3), abs=1e-12)
    assert model.project(model.reconstruct([1.0, -2.0, 3.0])) == pytest.approx([1, -2, 3])
    assert problem.u.x.array == pytest.approx(model.mean.x.array + [1, -2, 3] @ modes)


@pytest.mark.parametrize("weight", [2.0, 1e-9, 1e9])
def test_with_every_mode_it_is_the_full_model(weight):
    problem = Burgers(weight=weight)
    model = problem.model(problem.random_snapshots(12), 8)
    problem.u.interpolate(lambda x: 0.5 + np.sin(3 * x[0]))
    start = model.project(problem.u)
    reduced = solve_ivp(model.rate, (0, weight), start, fr.SeriesSolver, rtol=1e-10, atol=1e-12)
    found = model.reconstruct(reduced.y[:, -1], fem.Function(problem.V))
    assert found.x.array == pytest.approx(problem.solved(1.0), abs=1e-8)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda p: 1e-3 * p.u**3, "quadratic in u"),
        (lambda p: p.u * fr.Dt(p.u), "constant mass"),
        (lambda p: ufl.sin(p.t), "no term in t"),
        (lambda p: fr.Dt(fr.Dt(p.u)), "second time derivative"),
    ],
)
def test_other_forms_are_refused(term, message):
    problem = Burgers()
    problem.F += term(problem) * problem.v * dx
    with pytest.raises(fr.UnsupportedFormError, match=message):
        problem.model(problem.random_snapshots(5), 3)


def test_bad_snapshots_are_refused():
    problem = Burgers()
    good, moving = problem.random_snapshots(4), problem.random_snapshots(4)
    moving[0].x.array[problem.left] = 0
    for snapshots, modes, message in (
        (good, 4, "vary in 3"),
        (good, 0, "Ask for 1"),
        (good[:1] * 3, 1, "must be a copy"),
        (good[:1], 1, "two or more"),
        ([s.x.array for s in good], 1, "Expected a Function"),
        (moving, 2, "Dirichlet boundary"),
    ):
        with pytest.raises(fr.OptionError, match=message):
            problem.model(snapshots, modes)
    with pytest.raises(fr.OptionError, match="2 numbers"):
        problem.model(good, 2).reconstruct([1.0])


def test_the_reduced_cavity_follows_the_full_one_on_any_ranks(mpirun, tmp_path):
    options = "--cells 6 --reynolds 100 --end 4 --frames 40 --modes 6 --output out --no-picture"
    errors = []
    for ranks in (1, 2):
        mpirun(ranks, DEMO, *options.split())
        summary = json.loads((tmp_path / f"out/run-00{ranks}/summary.json").read_text())
        errors.append(summary["mean error"])
    assert errors[0] < 2e-3
    assert errors[1] == pytest.approx(errors[0], rel=0.02)
