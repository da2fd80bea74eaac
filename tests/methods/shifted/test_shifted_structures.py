"""Vibrating structures against the solution from all their modes."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from linear_cases import dense, vector
from structures import CASES, Structure
from ufl import dx

import fe_resum as fr
from fe_resum.methods.shifted import galerkin


@pytest.mark.parametrize("name", CASES)
def test_displacement_and_velocity_are_within_tolerance(name):
    shape, values = CASES[name]
    problem = Structure(shape, cells=8 if shape == "beam" else 4, **values)
    exact, times = problem.exact(), problem.period * np.array([0.003, 0.6, 5])
    expected = [exact(time) for time in times]
    for rtol in (1e-3, 1e-6):
        problem.t.value = problem.u.x.array[:] = problem.velocity.x.array[:] = 0
        stepper = problem.stepper(rtol=rtol)
        for _, truth in zip(stepper.sample(times), expected, strict=True):
            assert problem.error(truth) < 10 * rtol
        assert stepper.stats.solves < 200


@pytest.mark.parametrize("free", [False, True])
def test_an_initial_velocity(free):
    problem = Structure("beam", cells=10, free=free)
    problem.velocity.interpolate(lambda x: np.array([0.1 * x[0], x[0] ** 2]))
    exact = problem.exact()
    problem.stepper(rtol=1e-4).solve(0.2)
    assert problem.error(exact(0.2)) < 1e-3


@pytest.mark.parametrize("cells", [40, 400])
def test_the_solves_do_not_grow_with_the_mesh(cells):
    stepper = Structure("beam", cells=cells, ramp=9.81, by_mass=20).stepper()
    stepper.solve(0.6)
    assert stepper.stats.solves < 150
    assert stepper.stats.factorizations == 1


def test_a_long_shaking_keeps_its_basis():
    problem = Structure("beam", cells=20, shake=5)
    exact, stepper = problem.exact(), problem.stepper(rtol=1e-3)
    stepper.solve(100 * problem.period)
    assert problem.error(exact(100 * problem.period)) < 1e-2
    assert stepper.stats.solves < 150


def test_a_structure_at_rest_under_its_weight_stays_at_rest():
    problem = Structure("beam", weight=9.81)
    K = dense(problem.stiffness(ufl.TrialFunction(problem.V)))
    free = np.setdiff1d(np.arange(len(K)), np.concatenate(problem.held))
    load = vector(problem.loads()(1, 0, 0))
    problem.u.x.array[free] = sag = np.linalg.solve(K[np.ix_(free, free)], load[free])
    stepper = problem.stepper()
    stepper.solve(10.0)
    assert np.abs(problem.u.x.array[free] - sag).max() < 1e-8 * np.abs(sag).max()
    assert stepper.stats.steps <= 2
    assert stepper.stats.solves < 60


class Bar:
    """A free bar of 200 cells, whose middle may be stiffer than the rest."""

    def __init__(self, middle):
        line = mesh.create_unit_interval(MPI.COMM_SELF, 200)
        V = fem.functionspace(line, ("Lagrange", 1))
        self.u, self.velocity, self.t = fem.Function(V), fem.Function(V), fem.Constant(line, 0.0)
        self.x, x = V.tabulate_dof_coordinates()[:, 0], ufl.SpatialCoordinate(line)[0]
        young = ufl.conditional(ufl.lt(abs(x - 0.5), 0.1), fem.Constant(line, middle), 1)
        v, trial = ufl.TestFunction(V), ufl.TrialFunction(V)
        self.F = (fr.Dt(fr.Dt(self.u)) * v + young * self.u.dx(0) * v.dx(0)) * dx
        self.F -= self.t * v * dx
        self.mass, stiffness = dense(trial * v * dx), dense(young * trial.dx(0) * v.dx(0) * dx)
        squares, self.modes = scipy.linalg.eigh(stiffness, self.mass)
        self.frequencies = np.sqrt(np.append(0, squares[1:]))

    def assert_velocity_follows(self, times, rtol):
        start = self.modes.T @ self.mass @ self.velocity.x.array
        options = {"velocity": self.velocity, "summation": "shifted", "rtol": rtol}
        stepper = fr.Stepper(self.F, self.u, self.t, **options)
        for time in stepper.sample(times):
            exact = self.modes @ (start * np.cos(self.frequencies * time)) + time**2 / 2
            gap = self.velocity.x.array - exact
            assert gap @ self.mass @ gap < (10 * rtol) ** 2 * (exact @ self.mass @ exact)
        return stepper.stats


@pytest.mark.parametrize("middle", [1e2, 1e6])
def test_faint_ringing_of_a_stiff_part_is_not_lumped_into_one_mode(middle):
    bar = Bar(middle)
    bar.velocity.x.array[:] = bar.modes[:, 1] + 1e-3 * bar.modes[:, -4:].sum(axis=1)
    bar.assert_velocity_follows([0.01, 0.5], 1e-5)


def test_early_times_that_no_one_basis_reaches(monkeypatch):
    monkeypatch.setattr(galerkin, "_MOST_ROWS", 0)
    monkeypatch.setattr(galerkin, "_FEWEST_ROWS", 10)
    bar = Bar(1.0)
    # The ripples count until the force has made the bar fast.
    bar.velocity.x.array[:] = 1e-3 * np.random.default_rng(0).normal(size=201)
    assert bar.assert_velocity_follows([0.2, 0.21, 0.3, 1000], 1e-4).steps == 1


def test_two_ranks_agree_with_all_the_modes_and_on_the_work(mpirun):
    assert "agreed" in mpirun(2, Path(__file__).with_name("structure_ranks.py")).stdout


def test_a_rough_error_in_the_displacement_does_not_ring_after_the_step():
    problem = Structure("beam", cells=10, ramp=9.81, spin=50)
    exact = problem.exact()
    problem.stepper().solve(0.3)
    assert problem.error(exact(0.3)) < 1e-5


@pytest.mark.parametrize("values", [{"by_mass": 5}, {"damper": 5}])
def test_small_cells_with_damping_by_stiffness_hide_no_other_damping(values):
    results = []
    for smallest in (1e-3, 1e-7):
        problem = Structure("beam", cells=8, ramp=9.81, by_stiffness=1e-3, **values)
        x = problem.mesh.geometry.x[:, 0]
        x[np.isclose(x, 0.25)] = smallest
        problem.stepper().solve(0.1)
        results.append(np.abs(problem.velocity.x.array).max())
    assert results[1] == pytest.approx(results[0], rel=2e-2)
