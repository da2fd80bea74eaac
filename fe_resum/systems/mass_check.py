"""Finds a mass matrix singular where that is plain without a factorisation."""

import numpy as np

from fe_resum.assembly.residual import Jacobians
from fe_resum.assembly.state_layout import StateLayout
from fe_resum.linalg.solver import UnsolvableMatrix
from fe_resum.parallel import on_any_rank
from fe_resum.systems.drift import has_drifted


def check_plainly(layout: StateLayout, jacobians: Jacobians, free: np.ndarray) -> None:
    """Raises `UnsolvableMatrix` for an empty row, or if constants have no mass. Collective."""
    matrices = jacobians.constant_matrices(len(layout.functions))
    probe = np.random.default_rng(0).uniform(1, 2, layout.size)
    reach, level = (
        sum(np.abs(matrices[k] @ (values * (layout.orders == k))) for k in layout.by_order)
        for values in (probe, free.astype(float))
    )
    if on_any_rank(layout.comm, not np.isfinite(reach).all()):
        raise UnsolvableMatrix("has entries that are not finite")
    if on_any_rank(layout.comm, not np.all(reach, where=free)) or (
        on_any_rank(layout.comm, free.any())
        and not has_drifted(free * level, free * reach, layout.comm, fields=layout.rows_by_field())
    ):
        raise UnsolvableMatrix("is singular")
