import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import fe_resum as fr
from fe_resum.wavelets import CurlBasis, navier_stokes

ExactFlow = runpy.run_path(Path(__file__).parents[2] / "validation/_exact_flow.py")["ExactFlow"]


def advance(rate, start, end, **options):
    options = {"method": fr.SeriesSolver, "rtol": 1e-8, "atol": 1e-11} | options
    solution = solve_ivp(rate, (0, end), start, **options)
    assert solution.success, solution.message
    return solution.y[:, -1]


@pytest.mark.parametrize(
    ("dimension", "degree", "cells", "points_per_cell"),
    [
        (2, 2, 16, None),
        (2, 3, 16, None),
        (2, 3, 16, 2),
        (2, 4, 12, None),
        (2, 5, 12, None),
        (3, 3, 6, None),
    ],
)
def test_the_order_on_an_exact_no_slip_flow_is_the_degree(
    dimension, degree, cells, points_per_cell
):
    flow = ExactFlow(dimension, nu=0.005)

    def error(cells):
        basis = CurlBasis(cells, dimension=dimension, degree=degree)
        rate = navier_stokes(basis, nu=flow.nu, force=flow.force, points_per_cell=points_per_cell)
        state = advance(rate, basis.project(lambda x: flow.velocity(0, x)), 0.2)
        return flow.relative_error(0.2, lambda x: basis.velocity(state, x))

    assert np.log2(error(cells) / error(2 * cells)) == pytest.approx(degree + 0.2, abs=0.3)


def test_a_free_slip_cell_decays_at_the_exact_rate():
    basis = CurlBasis(16, degree=5, walls="free-slip")
    start = basis.project(lambda x: np.sin(np.pi * x) * np.cos(np.pi * x[::-1]) * [[[1]], [[-1]]])
    state = advance(navier_stokes(basis, nu=0.01), start, 1.0)
    assert basis.energy(state) == pytest.approx(np.exp(-0.04 * np.pi**2) / 4, rel=1e-7)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("walls", ["no-slip", "free-slip"])
@pytest.mark.parametrize("nu", [0, 0.3])
def test_energy_falls_at_the_dissipation_rate_in_any_state(dimension, walls, nu):
    basis = CurlBasis(8, dimension=dimension, walls=walls)
    state = np.random.default_rng(0).standard_normal(basis.size)
    rate = navier_stokes(basis, nu=nu, points_per_cell=2)(0, state)
    # The energy is quadratic, so a central difference is exact.
    slope = (basis.energy(state + 1e-3 * rate) - basis.energy(state - 1e-3 * rate)) / 2e-3
    assert slope == pytest.approx(-2 * nu * basis.enstrophy(state), rel=1e-10, abs=1e-8)


@pytest.mark.parametrize("summation", ["pade", "borel", "taylor"])
def test_the_series_agrees_with_runge_kutta(summation):
    basis = CurlBasis(16)
    start = np.random.default_rng(1).standard_normal(basis.size) / basis.size
    rate = navier_stokes(basis, nu=0.002, force=lambda t, x: (np.sin(3 * t) * x[1], 0))
    expected = advance(rate, start, 0.5, method="DOP853", rtol=1e-11, atol=1e-14)
    error = advance(rate, start, 0.5, summation=summation) - expected
    assert np.linalg.norm(error) < 1e-7 * np.linalg.norm(expected)


@pytest.mark.parametrize(
    "force", [lambda t, x: (0, -9.81), lambda t, x: (t, 0), lambda t, x: np.cos(t) * x[::-1]]
)
def test_a_gradient_force_moves_nothing(force):
    basis = CurlBasis(8)
    state = advance(navier_stokes(basis, nu=0.01, force=force), np.zeros(basis.size), 1.0)
    assert np.abs(state).max() < 1e-12


def test_agrees_with_finite_elements():
    from mpi4py import MPI

    from dolfinx import fem, mesh

    flow, basis = ExactFlow(2, nu=0.01), CurlBasis(24, degree=5)
    start = basis.project(lambda x: flow.velocity(0, x))
    state = advance(navier_stokes(basis, nu=flow.nu), start, 0.3)

    square = mesh.create_unit_square(MPI.COMM_SELF, 16, 16)
    V = fem.functionspace(square, ("Lagrange", 3, (2,)))
    u, p = fem.Function(V), fem.Function(fem.functionspace(square, ("Lagrange", 2)))
    u.interpolate(lambda x: flow.velocity(0, x[:2]))
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.5 - 1e-9)
    walls, t = fem.dirichletbc(np.zeros(2), dofs, V), fem.Constant(square, 0.0)
    fr.NavierStokes(u, p, t, nu=flow.nu, bcs=[walls], projection="darcy").solve(0.3)
    expected = basis.velocity(state, V.tabulate_dof_coordinates().T).T.ravel()
    assert np.linalg.norm(u.x.array - expected) < 1e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nu": -1}, "nu"),
        ({"nu": np.nan}, "nu"),
        ({"nu": 1, "force": (0, 1)}, "function"),
        ({"nu": 1, "force": lambda t, x: t * x[0]}, "2 components"),
        ({"nu": 1, "force": lambda t, x: t}, "2 components"),
        ({"nu": 1, "points_per_cell": 1}, "points_per_cell"),
    ],
)
def test_bad_options_are_named(options, message):
    basis = CurlBasis(8)
    with pytest.raises(fr.OptionError, match=message):
        advance(navier_stokes(basis, **options), np.zeros(basis.size), 1.0)


def test_coefficients_of_another_basis_are_refused():
    with pytest.raises(fr.OptionError, match="49 coefficients"):
        advance(navier_stokes(CurlBasis(8), nu=1), np.zeros(64), 1.0)
