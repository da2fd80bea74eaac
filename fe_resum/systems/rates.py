"""A cheap measure of how stiff a form is."""

import numpy as np

from fe_resum.assembly.state_layout import StateLayout
from fe_resum.linalg.matrix import Matrix
from fe_resum.parallel import greatest

# The skew part over the symmetric one from which transport counts: a cell Peclet number near 0.5.
_SKEW = 0.2


def fastest_rate(diagonals: dict[int, np.ndarray], layout: StateLayout) -> float:
    """The fastest rate at which one entry would change if all others were held. Collective.

    Args:
        diagonals: Those of the residual's derivatives by each time derivative of the unknown.
        layout: Of the state.
    """
    rates = np.zeros(layout.size)
    for order in diagonals.keys() & layout.by_order.keys():
        entries = layout.by_order[order]
        mass = np.abs(diagonals[order][entries])
        for lower in (count for count in diagonals if count < order):
            ratios = np.zeros_like(mass)
            np.divide(np.abs(diagonals[lower][entries]), mass, out=ratios, where=mass > 0)
            rates[entries] = np.maximum(rates[entries], ratios ** (1 / (order - lower)))
    return greatest(layout.comm, rates)


def is_mostly_skew(matrix: Matrix) -> bool:
    """Whether a matrix acts on the scale of the mesh as transport does, not as diffusion."""
    probe = np.random.default_rng(matrix.comm.rank).uniform(-1, 1, matrix.petsc.getLocalSize()[0])
    transposed = matrix.transposed_product(probe)
    product = matrix @ probe
    local = np.abs(product - transposed).sum(), np.abs(product + transposed).sum()
    skew, symmetric = np.sum(matrix.comm.allgather(local), axis=0)
    return bool(skew > _SKEW * symmetric)
