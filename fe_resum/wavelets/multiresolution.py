"""Two multiresolution analyses on the interval, linked by differentiation.

The first has Chui and Wang's spline wavelets, orthogonal between levels, and orthonormal ones at
the walls. The second has their derivatives (Kadri-Harouna and Perrier 2013).

Both transforms are banded, so they take time in proportion to the number of coefficients.
"""

from dataclasses import replace
from itertools import pairwise
from math import comb

import numpy as np
from scipy import linalg, sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import splu, spsolve

from fe_resum.wavelets.splines import Splines


class Multiresolution:
    """The fast transform between B-spline and wavelet coefficients, along an array's first axis.

    Wavelet coefficients run from the coarsest level to the finest.

    Args:
        coarsest: The coarsest level's functions, as columns of B-spline coefficients.
        two_scale: For each level, its B-splines and then its wavelets, as columns of the next
            level's B-spline coefficients.
    """

    def __init__(self, coarsest: np.ndarray, two_scale: list[sparse.csr_array]) -> None:
        self._stages = [sparse.csr_array(coarsest), *two_scale]
        self._factors = [splu(stage.tocsc()) for stage in self._stages]

    def reconstruct(self, wavelet_coefficients: np.ndarray) -> np.ndarray:
        """The B-spline coefficients."""
        result = np.array(wavelet_coefficients, dtype=float, order="C")
        for stage in self._stages:
            result[: stage.shape[0]] = stage @ result[: stage.shape[0]]
        return result

    def decompose(self, spline_coefficients: np.ndarray) -> np.ndarray:
        """The wavelet coefficients."""
        result = np.array(spline_coefficients, dtype=float)
        for factor in reversed(self._factors):
            result[: factor.shape[0]] = factor.solve(result[: factor.shape[0]])
        return result


def linked_analyses(space: Splines) -> tuple[Multiresolution, Multiresolution, np.ndarray]:
    """The analyses of a space that vanishes at the walls and of its derivatives, and the link.

    Every function has unit L2 norm. The derivative of the first analysis's function `k` is
    `wavenumbers[k]` times the second's function `k + 1`. The second's function 0 carries the mean.
    """
    levels = [space]
    # The wavelets at the two walls need this many cells to stay distinct.
    while levels[0].cells % 2 == 0 and levels[0].cells // 2 >= 2 * space.degree + space.vanishing:
        levels.insert(0, replace(space, cells=levels[0].cells // 2))
    coarsest, derived_coarsest, coarsest_wavenumbers = linked_modes(levels[0])
    two_scale, derived_two_scale, wavenumbers = [], [], [coarsest_wavenumbers]
    for coarse, fine in pairwise(levels):
        wavelets = _wavelets(coarse, fine)
        wavenumbers.append(_norms(wavelets, fine.stiffness()))
        derivatives = fine.derivative() @ wavelets @ sparse.diags_array(1 / wavenumbers[-1])
        two_scale.append(sparse.hstack([coarse.refinement(), wavelets], "csr"))
        derived_two_scale.append(sparse.hstack([coarse.derived.refinement(), derivatives], "csr"))
    return (
        Multiresolution(coarsest, two_scale),
        Multiresolution(derived_coarsest, derived_two_scale),
        np.concatenate(wavenumbers),
    )


def linked_modes(space: Splines) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The splines' counterparts of sines and cosines, and their wavenumbers.

    They are linked as in `linked_analyses`, but orthonormal and not local. Each is a column of
    B-spline coefficients.
    """
    sines, wavenumbers = _eigenfunctions(space, np.eye(space.size))
    integrals = space.derived.integrals()
    constant = spsolve(space.derived.mass().tocsc(), integrals)
    constant /= np.sqrt(constant @ integrals)
    return sines, np.column_stack([constant, space.derivative() @ sines / wavenumbers]), wavenumbers


def _eigenfunctions(space: Splines, span: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The orthonormal basis of the columns' span whose derivatives are orthogonal too."""
    squares, vectors = linalg.eigh(span.T @ space.stiffness() @ span, span.T @ space.mass() @ span)
    functions = span @ vectors
    # A sign convention makes coefficients mean the same with any LAPACK.
    return functions * np.where(functions[0] < 0, -1, 1), np.sqrt(squares)


def _wavelets(coarse: Splines, fine: Splines) -> sparse.csr_array:
    """A local basis of what `fine` adds to `coarse`, orthogonal to `coarse`."""
    degree, vanishing, mass = fine.degree, fine.vanishing, fine.mass()
    wavelets = sparse.lil_array((fine.size, coarse.cells))

    width = 4 * degree - vanishing
    overlaps = (coarse.refinement().T @ mass)[: width - degree, :width].toarray()
    overlaps /= np.linalg.norm(overlaps, axis=1, keepdims=True)
    span = np.eye(fine.size, width) @ linalg.svd(overlaps)[2][-degree:].T
    at_wall = _eigenfunctions(fine, span)[0][:width]
    wavelets[:width, :degree] = at_wall
    wavelets[-width:, -degree:] = at_wall[::-1, ::-1]

    autocorrelation = BSpline.basis_element(np.arange(2 * degree + 3))(np.arange(1, 2 * degree + 2))
    mask = np.convolve([comb(degree + 1, k) for k in range(degree + 2)], autocorrelation)
    mask[1::2] *= -1
    for shift in range(coarse.cells - 2 * degree):
        start = 2 * shift + degree - vanishing
        wavelets[start : start + mask.size, degree + shift] = mask
    wavelets = wavelets.tocsr()
    return wavelets @ sparse.diags_array(1 / _norms(wavelets, mass))


def _norms(functions: sparse.csr_array, gram: sparse.csr_array) -> np.ndarray:
    return np.sqrt((functions * (gram @ functions)).sum(axis=0))
