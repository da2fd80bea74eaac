"""A cheap measure of how stiff a form is."""

import numpy as np

from fe_resum.assembly.state_layout import StateLayout
from fe_resum.parallel import greatest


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
