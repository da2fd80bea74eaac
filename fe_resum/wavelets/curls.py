"""The divergence-free wavelets as combinations of one-component wavelets."""

import numpy as np
from scipy import sparse

from fe_resum.wavelets.velocity_space import VelocitySpace

# Rounding must not break ties between wavenumbers, or coefficients would differ between machines.
_TIE = 1e-8


def curl_wavelets(space: VelocitySpace) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The maps from divergence-free wavelet coefficients to the space's own, and back.

    The one-component wavelets that share a multi-index have the same divergence, up to their
    wavenumbers. Cancelling each against the one with the greatest wavenumber gives the curl of a
    tensor-product wavelet. On the square these are all the curls. On the cube they are two out of
    every dependent three, and this choice keeps the basis well conditioned at every level.
    """
    shape = (space.dimension, *[space.tangential.size] * space.dimension)
    wavenumbers, positions = np.zeros(shape), np.zeros(shape, dtype=np.int64)
    total = space.dimension * space.normal.size * space.tangential.size ** (space.dimension - 1)
    for i, component in enumerate(space.split(np.arange(total))):
        wavenumbers[i][space.derivatives(i)] = space.spread(i, space.wavenumbers)
        positions[i][space.derivatives(i)] = component
    wavenumbers = wavenumbers.reshape(space.dimension, -1)
    positions = positions.reshape(space.dimension, -1)

    pivot = np.argmax(wavenumbers >= (1 - _TIE) * wavenumbers.max(axis=0), axis=0)
    index, axis = np.nonzero((wavenumbers.T > 0) & (pivot[:, None] != np.array(space.axes)))
    ratio = wavenumbers[axis, index] / wavenumbers[pivot[index], index]
    norm = np.hypot(1, ratio)

    def columns(values: np.ndarray, axes: np.ndarray) -> sparse.csr_array:
        entries = (positions[axes, index], np.arange(index.size))
        return sparse.csr_array((values, entries), shape=(total, index.size))

    expand = columns(1 / norm, axis) - columns(ratio / norm, pivot[index])
    return expand, columns(norm, axis).T.tocsr()
