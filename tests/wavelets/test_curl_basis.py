import subprocess
import sys

import numpy as np
import pytest

import fe_resum as fr
from fe_resum.wavelets import CurlBasis

CASES = [
    (cells, dimension, degree, walls)
    for cells, dimension, degree in [(32, 2, 3), (24, 2, 2), (28, 2, 6), (5, 2, 4), (12, 3, 2)]
    for walls in ("no-slip", "free-slip")
] + [(16, 3, 3, "no-slip")]


@pytest.fixture(params=CASES, ids=str)
def case(request):
    cells, dimension, degree, walls = request.param
    basis = CurlBasis(cells, dimension=dimension, degree=degree, walls=walls)
    return basis, np.random.default_rng(0).standard_normal(basis.size), request.param


def test_reconstruction_is_perfect(case):
    basis, coefficients, _ = case
    assert np.abs(basis.decompose(basis.reconstruct(coefficients)) - coefficients).max() < 1e-12


def test_divergence_is_zero_to_rounding(case):
    basis, coefficients, (_, dimension, _, _) = case
    points = np.random.default_rng(1).random((500, dimension))
    unit = np.eye(dimension, dtype=int)
    terms = np.array([u(points, nu=unit[i]) for i, u in enumerate(basis.reconstruct(coefficients))])
    assert np.abs(terms.sum(axis=0)).max() < 1e-13 * np.abs(terms).max()


def test_wall_conditions_hold(case):
    basis, coefficients, (_, dimension, _, walls) = case
    for axis in range(dimension):
        x = np.random.default_rng(2).random((dimension, 40))
        x[axis] = np.round(x[axis])
        u = basis.velocity(coefficients, x)
        assert np.abs(u[axis]).max() < 1e-11
        assert (np.abs(u).max() < 1e-11) == (walls == "no-slip")


def test_the_basis_is_complete(case):
    """Its size is that of the spline velocities less that of their divergences."""
    basis, _, (cells, dimension, degree, walls) = case
    n = cells + degree - (4 if walls == "no-slip" else 2)
    assert basis.size == dimension * n * (n + 1) ** (dimension - 1) - ((n + 1) ** dimension - 1)


def test_projection_keeps_the_basis_and_removes_gradients(case):
    basis, coefficients, _ = case

    def field(x):
        gradient_of_product = np.prod(x, axis=0) / x
        return basis.velocity(coefficients, x) + 50 * gradient_of_product

    assert np.abs(basis.project(field) - coefficients).max() < 1e-10


@pytest.mark.parametrize(("cells", "dimension"), [(12, 2), (4, 3)])
@pytest.mark.parametrize("walls", ["no-slip", "free-slip"])
def test_projection_and_norms_match_the_assembled_gram_matrix(cells, dimension, walls):
    basis = CurlBasis(cells, dimension=dimension, degree=2, walls=walls)
    nodes, weights = np.polynomial.legendre.leggauss(3)
    line = (np.arange(cells)[:, None] + (nodes + 1) / 2).ravel() / cells
    x = np.array(np.meshgrid(*[line] * dimension))
    root = np.sqrt(np.prod(np.meshgrid(*[np.tile(weights, cells) / 2 / cells] * dimension), axis=0))
    columns = np.array([(root * basis.velocity(unit, x)).ravel() for unit in np.eye(basis.size)]).T

    def field(x):
        return np.sin(3 * np.roll(x, 1, axis=0) + x**2)

    expected = np.linalg.lstsq(columns, (root * field(x)).ravel())[0]
    assert np.abs(basis.project(field) - expected).max() < 1e-12
    assert np.linalg.norm(columns, axis=0) == pytest.approx(1)
    assert basis.energy(expected) == pytest.approx(np.sum((columns @ expected) ** 2) / 2)
    vorticity = root * basis.vorticity(expected, x)
    assert basis.enstrophy(expected) == pytest.approx(np.sum(vorticity**2) / 2)


def test_vorticity_has_the_usual_sign():
    basis = CurlBasis(16, degree=5, walls="free-slip")

    def cell(x):
        (sin_x, sin_y), (cos_x, cos_y) = np.sin(np.pi * x), np.cos(np.pi * x)
        return sin_x * cos_y, -cos_x * sin_y

    assert basis.vorticity(basis.project(cell), [0.5, 0.5]) == pytest.approx(2 * np.pi, rel=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: CurlBasis(3), "cells"),
        (lambda _: CurlBasis(8.0), "cells"),
        (lambda _: CurlBasis(8, dimension=1), "dimension"),
        (lambda _: CurlBasis(8, degree=1), "degree"),
        (lambda _: CurlBasis(8, walls="periodic"), "walls"),
        (lambda b: b.project(lambda x: x[0]), "2 components"),
        (lambda b: b.project(lambda x: 1.0), "2 components"),
        (lambda b: b.project(lambda x: (x[0], x[0, 0])), "shaped like"),
        (lambda b: b.project(lambda x: (x[0], np.nan)), "finite"),
        (lambda b: b.energy(np.zeros((b.size, 2))), "coefficients"),
        (lambda b: b.velocity(np.zeros(b.size), np.zeros((7, 2))), "coordinates first"),
        (lambda b: b.velocity(np.zeros(b.size), [0.5, 1.1]), "outside"),
        (lambda b: b.decompose(CurlBasis(9).reconstruct(np.zeros(64))), "knots"),
        (
            lambda b: b.decompose(CurlBasis(8, walls="free-slip").reconstruct(np.ones(81))),
            "wall conditions",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(fr.OptionError, match=message):
        call(CurlBasis(8))


def test_needs_no_dolfinx():
    script = (
        "import sys; sys.modules.update(dict.fromkeys(['dolfinx', 'mpi4py', 'petsc4py', 'ufl']))\n"
        "from fe_resum.wavelets import CurlBasis, navier_stokes\n"
        "navier_stokes(CurlBasis(4), nu=1.0)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
