import numpy as np
import pytest
from scipy.interpolate import BSpline

from fe_resum.wavelets.multiresolution import linked_analyses
from fe_resum.wavelets.splines import Splines

SPACES = [Splines(64, degree, vanishing) for degree in range(2, 7) for vanishing in (1, 2)]
every_space = pytest.mark.parametrize("space", [*SPACES, Splines(40, 3, 2)], ids=str)


def functions(space, analysis):
    """Every function of an analysis, as one SciPy spline."""
    columns = analysis.reconstruct(np.eye(space.size))
    return BSpline(space.knots, np.pad(columns, [(space.vanishing,) * 2, (0, 0)]), space.degree)


def gram(space, spline):
    x, weights = space.quadrature(8)
    return spline(x).T @ (weights[:, None] * spline(x))


@every_space
def test_reconstruction_is_perfect(space):
    smooth, derived, _ = linked_analyses(space)
    for analysis, size in ((smooth, space.size), (derived, space.size + 1)):
        data = np.random.default_rng(0).standard_normal((size, 3))
        assert np.abs(analysis.reconstruct(analysis.decompose(data)) - data).max() < 1e-12
        assert np.abs(analysis.decompose(analysis.reconstruct(data)) - data).max() < 1e-12


@every_space
def test_the_analyses_are_linked_by_differentiation(space):
    smooth, derived, wavenumbers = linked_analyses(space)
    x = np.random.default_rng(1).random(300)
    slopes = functions(space, smooth)(x, nu=1) / wavenumbers
    assert np.abs(slopes - functions(space.derived, derived)(x)[:, 1:]).max() < 1e-11


@every_space
def test_levels_are_orthogonal_and_the_basis_is_well_conditioned(space):
    smooth, derived, _ = linked_analyses(space)
    products = gram(space, functions(space, smooth))
    derived_products = gram(space.derived, functions(space.derived, derived))
    finest = space.cells // 2
    assert np.abs(products[:-finest, -finest:]).max() < 1e-12
    for matrix in (products, derived_products):
        assert np.diag(matrix) == pytest.approx(1)
        assert np.linalg.cond(matrix) < 120


@every_space
def test_wavelets_are_local_and_those_inside_have_vanishing_moments(space):
    x, weights = space.quadrature(8)
    finest = functions(space, linked_analyses(space)[0])(x)[:, -space.cells // 2 :]
    assert np.count_nonzero(finest, axis=0).max() <= 8 * (4 * space.degree + 2)
    inside = finest[:, space.degree + space.vanishing : -space.degree - space.vanishing]
    moments = np.vander(x, space.degree + 1).T @ (weights[:, None] * inside)
    assert np.abs(moments).max() < 1e-13
