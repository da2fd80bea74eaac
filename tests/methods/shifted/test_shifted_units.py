"""No result and no cost depends on the units of a field, an equation, length or time."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from linear_cases import dense, vector
from ufl import dx

import fe_resum as fr


class Pair:
    """Two fields on a graded line. A field's numbers are its `unit` times those in plain units.

    In plain units `a' = a_xx / 100 + back b_x + 1 - x` and `b' = b_xx + forth a_x`. A field of
    second order has `a''` in place of `a'`; beside one of first order it drives that by its rate.
    """

    def __init__(self, orders, forth, back, second_size, units=(1, 1, 1, 1, 1, 1), offset=0):
        *self.units, first_row, second_row, length, self.second = map(float, units)
        self.mesh = line = mesh.create_unit_interval(MPI.COMM_SELF, 40)
        line.geometry.x[:] = length * line.geometry.x**1.5
        P1 = basix.ufl.element("Lagrange", "interval", 1)
        self.W = W = fem.functionspace(line, basix.ufl.mixed_element([P1, P1]))
        self.w, self.t, self.orders = fem.Function(W), fem.Constant(line, 0.0), orders
        self.velocity = fem.Function(W) if 2 in orders else None
        self.fields = [np.ravel(W.sub(i).collapse()[1]) for i in range(2)]
        for i, size in enumerate((1, second_size)):
            unit = self.units[i]
            self.w.sub(i).interpolate(
                lambda x, a=size, b=unit: b * (offset + a * np.cos(np.pi * x[0] / length))
            )
        values = (*self.units, first_row, second_row, length, self.second, forth, back)
        self._constants = [fem.Constant(line, float(value)) for value in values]
        rate = fr.Dt(self.w)
        self.F = self.form(self.w, rate, fr.Dt(rate)) - self.source()

    def form(self, *levels):
        first, second, row, other_row, length, time, forth, back = self._constants
        a, b = (
            [level[i] / unit * time**k for k, level in enumerate(levels)]
            for i, unit in enumerate((first, second))
        )
        p, q = ufl.TestFunctions(self.W)
        m, n = self.orders
        one = (a[m] - back * length * b[0].dx(0)) * p + length**2 * a[0].dx(0) * p.dx(0) / 100
        two = b[n] * q + length**2 * b[0].dx(0) * q.dx(0)
        two += forth * length * a[m - n] * q.dx(0)
        return (row * one + other_row * two) * dx

    def source(self):
        row, length = self._constants[2], self._constants[4]
        x = ufl.SpatialCoordinate(self.mesh)[0] / length
        return row * (1 - x) * ufl.TestFunctions(self.W)[0] * dx

    def solved(self, **options):
        """Both fields at time 1 in plain units, and the solves."""
        options |= {"velocity": self.velocity, "summation": "shifted"}
        stepper = fr.Stepper(self.F, self.w, self.t, **options)
        for _ in stepper.steps(self.second):
            assert stepper.stats.solves < 5000
        values = [self.w.x.array[i] / unit for i, unit in zip(self.fields, self.units, strict=True)]
        return np.array(values), stepper.stats.solves

    def exact(self):
        """Both fields at time 1, by a matrix exponential. For plain units."""
        trial, zero = ufl.TrialFunction(self.W), fem.Constant(self.mesh, 0.0)
        K, C, M = (
            dense(self.form(*(trial if j == k else zero * trial for j in range(3))))
            for k in range(3)
        )
        size = len(K)
        swings = np.concatenate(
            [i[: len(i) * (m - 1)] for i, m in zip(self.fields, self.orders, strict=True)]
        )
        left = scipy.linalg.block_diag(C, np.eye(len(swings)), 1)
        right = np.zeros_like(left)
        left[:size, size:-1], right[:size, :size] = M[:, swings], -K
        right[:size, -1] = vector(self.source())
        left[size:-1], right[size:-1, size:-1] = np.eye(len(left))[swings], np.eye(len(swings))
        start = np.concatenate([self.w.x.array, np.zeros(len(swings)), [1]])
        end = scipy.linalg.expm(np.linalg.solve(left, right)) @ start
        return np.array([end[i] for i in self.fields])


def error(found, exact):
    return (np.linalg.norm(found - exact, axis=1) / np.linalg.norm(exact, axis=1)).max()


COUPLINGS = {
    "apart": (0, 0, 1),
    "one way": (1, 0, 1),
    "one way, from nothing": (1, 0, 0),
    "mutual": (0.05, -0.05, 1),
    "skew": (0.5, 0.5, 0),
    "faint return": (1, 1e-15, 1),
}
# Of the two fields, the two equations, length and time.
UNITS = [
    (1e21, 1, 1, 1, 1, 1),
    (1e-12, 1e21, 1e-12, 1e21, 1, 1),
    (1, 1e-12, 1e21, 1e-12, 1e-9, 1e-12),
    (1e-12, 1e-12, 1, 1e9, 1e21, 1e21),
]


@pytest.mark.parametrize("orders", [(1, 1), (2, 1), (2, 2)])
@pytest.mark.parametrize("name", COUPLINGS)
def test_units_change_neither_the_result_nor_the_cost(name, orders):
    plain = Pair(orders, *COUPLINGS[name])
    exact = plain.exact()
    found, usual = plain.solved(atol=0)
    assert error(found, exact) < 1e-5
    for units in UNITS:
        found, solves = Pair(orders, *COUPLINGS[name], units).solved(atol=0)
        assert error(found, exact) < 1e-5
        assert usual / 2 <= solves <= 2 * usual


@pytest.mark.parametrize("orders", [(1, 1), (2, 1), (2, 2)])
@pytest.mark.parametrize("offset", [293, 101325])
def test_an_offset_stalls_nothing(offset, orders):
    usual = Pair(orders, 0, 0.5, 1).solved()[1]
    problem = Pair(orders, 0, 0.5, 1, offset=offset)
    exact = problem.exact()
    found, solves = problem.solved()
    assert error(found, exact) < 1e-5
    assert solves <= 2 * usual


@pytest.mark.parametrize("atol", [None, 1e-6])
def test_a_field_stays_right_beside_one_of_1e21(atol):
    exact = Pair((1, 1), 0, 0, 1).exact()
    found, _ = Pair((1, 1), 0, 0, 1, (1e21, 500, 1, 1, 1, 1)).solved(atol=atol)
    assert error(found, exact) < 1e-5


@pytest.mark.parametrize("orders", [(1, 1), (2, 2)])
def test_the_data_of_a_small_field_are_not_lost_beside_those_of_a_large_one(orders):
    results = []
    for units in ((1, 1, 1, 1, 1, 1), (1e21, 1, 1e21, 1, 1, 1)):
        pair = Pair(orders, 0, 0, 1, units)
        x, t, (p, q) = ufl.SpatialCoordinate(pair.mesh)[0], pair.t, ufl.TestFunctions(pair.W)
        large = fem.Constant(pair.mesh, float(units[0]))
        pair.F -= (large * ufl.sin(x + t) * p + ufl.cos(40 * t + x) * q) * dx
        left = mesh.locate_entities_boundary(pair.mesh, 0, lambda x: x[0] == 0)
        bcs = [
            fr.dirichletbc(
                value, fem.locate_dofs_topological(pair.W.sub(i), 0, left), pair.W.sub(i)
            )
            for i, value in enumerate((large, ufl.cos(5 * t)))
        ]
        results.append(pair.solved(bcs=bcs, atol=0)[0])
    assert error(*results) < 1e-5
