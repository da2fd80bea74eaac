"""Neither results nor costs depend on units, and fields of pure rounding error stall nothing."""

from contextlib import nullcontext
from functools import partial

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.sparse
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import fe_resum as fr
from fe_resum.linalg.matrix import Matrix
from fe_resum.linalg.solver import LinearSolver, SolverSettings, UnsolvableMatrix
from fe_resum.numerics.statistics import Statistics

METHODS = ["auto", "series", "shifted", "bdf"]
# With a power of two, units of 1 would make the arithmetic exact and leave no noise.
RTOL, CELLS = 1e-6, 7
# A run that takes more steps has stalled.
MOST_STEPS = 800
# Runs this cheap differ by a step or two, as rounding errors happen to vanish or not.
FEW_SOLVES = 60


class Pair:
    """Two fields on an interval. The forms see numbers of order 1, and the stepper does not."""

    def __init__(self, units, comm=MPI.COMM_SELF):
        *self.units, first_row, second_row, self.second, length = units
        self.mesh = mesh.create_interval(comm, CELLS, [0, length])
        element = basix.ufl.element("Lagrange", "interval", 1)
        self.space = fem.functionspace(self.mesh, basix.ufl.mixed_element([element] * 2))
        self.w, self.velocity = fem.Function(self.space), None
        self.time, self.length = self.constant(0), self.constant(length)
        self.tick = self.constant(self.second)
        self.t = self.time / self.tick
        self.a, self.b = (self.w[i] / self.constant(self.units[i]) for i in (0, 1))
        rows = zip(ufl.TestFunctions(self.space), (first_row, second_row), strict=True)
        self.p, self.q = (test * self.constant(row) for test, row in rows)

    def constant(self, value):
        return fem.Constant(self.mesh, float(value))

    def dt(self, field):
        return self.tick * fr.Dt(field)

    def dx(self, field):
        return self.length * field.dx(0)

    def wave(self, x, number=1):
        return np.cos(np.pi * number * x[0] / self.length.value)

    def set(self, field, values):
        self.w.sub(field).interpolate(lambda x: self.units[field] * (values(x) + 0 * x[0]))

    def run(self, integrand, end, method, bcs=()):
        """The solves taken, and both fields at the left end."""
        form = integrand * dx
        stepper = fr.Stepper(form, self.w, self.time, bcs, velocity=self.velocity, method=method)
        for _ in stepper.steps(end * self.second):
            assert stepper.stats.steps < MOST_STEPS
        values = [fr.Probe(self.w.sub(i), [0.0])() / self.units[i] for i in (0, 1)]
        return stepper.stats.solves, values


# With every mode present, no step depends on which of them rounding happens to excite.
MODES = np.arange(1, CELLS + 1)
EIGENVALUES = 6 * CELLS**2 * (3 / (2 + np.cos(np.pi * MODES / CELLS)) - 1)


def decays(coupling, s, method):
    """The second field is the faster one, so only its own tolerance keeps it accurate."""
    s.set(0, s.wave)
    s.set(1, s.wave)
    second = s.dt(s.b) + 5 * s.b - s.constant(coupling) * s.a
    solves, values = s.run((s.dt(s.a) + s.a) * s.p + second * s.q, 2, method)
    exact = np.exp(-2), coupling / 4 * np.exp(-2) + (1 - coupling / 4) * np.exp(-10)
    assert values == pytest.approx(exact, rel=10 * RTOL)
    return solves


def oscillators(s, method):
    s.velocity = fem.Function(s.space)
    s.set(0, s.wave)
    first, second = s.dt(s.dt(s.a)) + s.a, s.dt(s.dt(s.b)) + 9 * s.b - 8 * s.a
    solves, values = s.run(first * s.p + second * s.q, 2, method)
    assert values == pytest.approx([np.cos(2), np.cos(2) - np.cos(6)], abs=20 * RTOL)
    slope = fr.Probe(s.velocity.sub(1), [0.0])() * s.second / s.units[1]
    assert slope == pytest.approx(3 * np.sin(6) - np.sin(2), abs=60 * RTOL)
    return solves


def excess_temperature(amplitude, s, method):
    """A field without a time derivative, which is a small difference or none at all."""
    s.set(0, lambda x: 293 + amplitude * sum(s.wave(x, number) for number in MODES))
    heat = (s.dt(s.a) - ufl.cos(s.t)) * s.p + s.dx(s.a) * s.dx(s.p) / 10
    solves, values = s.run(heat + s.b * s.q - s.dx(s.a) * s.dx(s.q), 1, method)
    left = amplitude * np.exp(-EIGENVALUES / 10)
    assert values[0] == pytest.approx(293 + np.sin(1) + left.sum(), rel=10 * RTOL)
    assert values[1] == pytest.approx(EIGENVALUES @ left, rel=10 * RTOL, abs=1e-8)
    return solves


def driven_by_a_vanishing_flux(s, method):
    s.set(0, lambda x: 101325)
    first = (s.dt(s.a) - 1e4 * ufl.cos(s.t)) * s.p + s.dx(s.a) * s.dx(s.p) / 10
    solves, values = s.run(first + s.dt(s.b) * s.q - s.dx(s.a) * s.dx(s.q), 1, method)
    assert values[0] == pytest.approx(101325 + 1e4 * np.sin(1), rel=10 * RTOL)
    assert abs(values[1]) < 1e-6
    return solves


def idle_multiplier(s, method):
    """The constraint asks for what the equation would do anyway."""
    s.set(0, lambda x: 293)
    first = (s.dt(s.a) - ufl.cos(s.t) + s.b) * s.p + s.dx(s.a) * s.dx(s.p)
    solves, values = s.run(first + (s.a - 293 - ufl.sin(s.t)) * s.q, 1, method)
    assert values == pytest.approx([293 + np.sin(1), 0], rel=10 * RTOL, abs=1e-6)
    return solves


def preloaded(s, method):
    """Two bars hang at rest, until a uniform force moves one of them as a whole."""
    s.velocity = fem.Function(s.space)
    integrand = -ufl.conditional(ufl.gt(s.t, 1), 1, 0) * s.p
    for index, (field, test) in enumerate([(s.a, s.p), (s.b, s.q)]):
        s.set(index, lambda x: (x[0] / s.length.value) ** 2 / 2)
        strain = s.dx(field) - ufl.SpatialCoordinate(s.mesh)[0] / s.length
        integrand += s.dt(s.dt(field)) * test + strain * s.dx(test)
    solves, values = s.run(integrand, 2, method)
    assert values == pytest.approx([0.5, 0], abs=10 * RTOL)
    return solves


CASES = {
    "uncoupled": partial(decays, 0),
    "coupled": partial(decays, 1),
    "oscillators": oscillators,
    "algebraic": partial(excess_temperature, 1),
    "algebraic noise": partial(excess_temperature, 0),
    "integrated noise": driven_by_a_vanishing_flux,
    "idle multiplier": idle_multiplier,
    "preloaded": preloaded,
}


def some_units(name):
    """Of two fields, two equations, time and length: ones, both extremes, and random ones."""
    random = np.random.default_rng(list(CASES).index(name))
    extremes = [[21, -12, -12, 21, 21, -12], [-12, 21, -12, 21, -12, 21]]
    return 10.0 ** np.array([[0] * 6, *extremes, random.uniform(-12, 21, 6)])


def check(name, method, comm=MPI.COMM_SELF):
    solves = [CASES[name](Pair(units, comm), method) for units in some_units(name)]
    assert max(solves) <= max(2 * min(solves), FEW_SOLVES), solves


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", CASES)
def test_units_change_neither_result_nor_cost(name, method, request):
    if (name, method) == ("idle multiplier", "shifted"):
        reason = "its step may collapse if the constraints leave nothing free"
        request.applymarker(pytest.mark.xfail(reason=reason, raises=fr.StepFailure))
    check(name, method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("ramped", [False, True])
def test_a_fluid_stays_at_rest_under_gravity(ramped, method):
    solves = []
    for speed, pressure, second in [(1, 1, 1), (1e-12, 1e21, 1e7), (1e9, 1e-12, 1e-9)]:
        domain = mesh.create_unit_square(MPI.COMM_SELF, 3, 3)
        vector = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
        scalar = basix.ufl.element("Lagrange", "triangle", 1)
        space = fem.functionspace(domain, basix.ufl.mixed_element([vector, scalar]))
        w, wall = fem.Function(space), fem.Function(space.sub(0).collapse()[0])
        edge = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
        dofs = fem.locate_dofs_topological((space.sub(0), wall.function_space), 1, edge)
        t, *units = (fem.Constant(domain, float(x)) for x in (0, speed, pressure, second))
        (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(space)
        u, p, tick = u / units[0], p / units[1], units[2]
        gravity = 9.81 * (ufl.sin(t / tick) if ramped else 1)
        stresses = inner(grad(u), grad(v)) / 100 - p * div(v) - div(u) * q
        form = (tick * inner(fr.Dt(u), v) + stresses + gravity * v[1]) * dx
        stepper = fr.Stepper(form, w, t, [fem.dirichletbc(wall, dofs, space.sub(0))], method=method)
        for _ in stepper.steps(2 * second):
            assert stepper.stats.steps < 150
        exact = 9.81 * 0.3 * (np.sin(2) if ramped else 1)
        assert fr.Probe(w.sub(1), [0.4, 0.2])() / pressure == pytest.approx(exact, rel=10 * RTOL)
        assert np.abs(fr.Probe(w.sub(0), [0.4, 0.2])()).max() / speed < 1e-10
        solves.append(stepper.stats.solves)
    assert max(solves) <= max(2 * min(solves), FEW_SOLVES), solves


def test_a_kink_in_a_vanishing_flux_is_noise():
    s = Pair(some_units("coupled")[1])
    s.set(0, lambda x: 293)
    first = (s.dt(s.a) - ufl.cos(s.t)) * s.p + s.dx(s.a) * s.dx(s.p) / 10
    solves, values = s.run(first + (s.dt(s.b) - abs(s.dx(s.a))) * s.q, 1, "series")
    assert values == pytest.approx([293 + np.sin(1), 0], rel=10 * RTOL, abs=1e-8)
    assert solves < 500


@pytest.mark.parametrize("singular", [False, True])
def test_a_singular_field_is_refused_in_any_units(singular):
    random = np.random.default_rng(0)
    mass = 4 * np.eye(20) + np.eye(20, k=1) + np.eye(20, k=-1)
    springs = np.diag(random.uniform(1, 2, 19), 1)
    springs += springs.T
    second = np.diag(springs.sum(axis=1)) - springs if singular else mass
    for coupling in [0, 1] * 10:
        rows, columns = np.repeat(10 ** random.uniform(-12, 21, (2, 2)), 20, axis=1)
        dense = (
            rows[:, np.newaxis] * np.block([[mass, 0 * mass], [coupling * mass, second]]) / columns
        )
        matrix = Matrix(scipy.sparse.csr_array(dense), len(dense), MPI.COMM_SELF)
        with pytest.raises(UnsolvableMatrix) if singular else nullcontext():
            LinearSolver(matrix, "general", SolverSettings(None, "units_", 1, Statistics()))


def test_on_two_ranks(mpirun):
    assert "passed" in mpirun(2, __file__, timeout=100).stdout


if __name__ == "__main__":
    for case in [("algebraic noise", "bdf"), ("preloaded", "series")]:
        check(*case, MPI.COMM_WORLD)
    print("passed")
