"""Each summation from `Stepper`, `NavierStokes` and `SeriesSolver`."""

import json

from mpi4py import MPI

import numpy as np
import pytest
import scipy
import stepper_cases
import ufl
from dolfinx import fem, mesh
from scipy.integrate import solve_ivp

import fe_resum as fr

NAMES = ["borel", "factorial", "meijer"]


@pytest.fixture(scope="module")
def exact():
    return stepper_cases.ExactHeat(10)


@pytest.mark.parametrize("summation", NAMES)
@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-10])
def test_heat_meets_the_tolerance_in_fewer_steps_than_taylor(exact, summation, rtol):
    error, stats = stepper_cases.run(exact, summation, rtol=rtol, order=18)
    assert error <= 10 * rtol
    assert stats.steps < 0.8 * stepper_cases.run(exact, "taylor", rtol=rtol, order=18)[1].steps


@pytest.mark.parametrize(
    "summation",
    [
        fr.Borel(degrees=(4, 6), points=20, noise=1e-12),
        fr.Borel(direction=0.6),
        fr.Factorial(spacing=0.2),
        fr.Factorial(direction=0.3),
        fr.Meijer(vector=False),
    ],
    ids=str,
)
def test_heat_with_options(summation):
    error, _ = stepper_cases.run(stepper_cases.ExactHeat(4), summation, rtol=1e-6, order=12)
    assert error <= 1e-5


def test_heat_on_two_ranks(mpirun, exact):
    found = json.loads(mpirun(2, stepper_cases.__file__, 2, 10).stdout)
    assert len(found) == 6
    assert max(error for error, _ in found.values()) <= 1e-6
    for name in NAMES:
        alone = stepper_cases.run(exact, name, rtol=1e-7)[1].steps
        assert abs(found[f"{name} 10"][1] - alone) <= 3


@pytest.mark.parametrize("summation", NAMES)
@pytest.mark.parametrize("projection", ["chorin", "darcy"])
def test_pulsing_channel_flow(summation, projection):
    square = mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
    V = fem.functionspace(square, ("Lagrange", 2, (2,)))
    u, p = fem.Function(V), fem.Function(fem.functionspace(square, ("Lagrange", 1)))
    t, y, nu = fem.Constant(square, 0.0), ufl.SpatialCoordinate(square)[1], 0.05
    walls = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[1] - 0.5) > 0.499)
    push = 3 * ufl.cos(3 * t) * y * (1 - y) + 2 * nu * ufl.sin(3 * t)
    fr.NavierStokes(
        u,
        p,
        t,
        nu=nu,
        bcs=[fem.dirichletbc(np.zeros(2), walls, V)],
        force=ufl.as_vector([push, 0]),
        projection=projection,
        summation=summation,
        rtol=1e-8,
    ).solve(1.5)
    heights = V.tabulate_dof_coordinates()[:, 1]
    expected = np.outer(np.sin(4.5) * heights * (1 - heights), [1, 0])
    np.testing.assert_allclose(u.x.array.reshape(-1, 2), expected, atol=2e-8)


@pytest.mark.parametrize("summation", [*NAMES, fr.Meijer(vector=True)], ids=str)
@pytest.mark.parametrize("rate", [lambda t, y: y * y, lambda t, y: np.exp(y - 1)])
def test_no_sum_steps_over_a_blow_up(summation, rate):
    solution = solve_ivp(rate, (0, 2), [1.0], method=fr.SeriesSolver, summation=summation)
    assert solution.status == -1
    assert "blows up" in solution.message
    assert solution.t[-1] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("summation", ["borel", "factorial"])
def test_errors_do_not_pile_up_over_many_stiff_steps(summation):
    cells, end, rtol = 200, 0.05, 1e-5
    matrix = scipy.sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (cells - 1, cells - 1)) * cells**2
    start = np.exp(-200 * (np.arange(1, cells) / cells - 0.4) ** 2)
    options = {"summation": summation, "order": 8, "rtol": rtol, "atol": 0}
    found = solve_ivp(lambda t, y: matrix @ y, (0, end), start, fr.SeriesSolver, **options).y[:, -1]
    expected = scipy.linalg.expm(end * matrix.toarray()) @ start
    assert np.linalg.norm(found - expected) <= 2 * rtol * np.linalg.norm(expected)
