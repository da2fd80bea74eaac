"""Tells a residual from the rounding error of its terms."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from fe_resum.numerics.rounding import SOLVE


def has_drifted(
    residual: np.ndarray,
    scale: np.ndarray,
    comm: MPI.Comm,
    level: float = SOLVE,
    fields: Sequence[np.ndarray | slice] = (slice(None),),
) -> bool:
    """Whether a residual is more than the rounding error of terms of a given size. Collective.

    The rows of each of `fields` have units of their own, and are judged apart.
    """
    local = [[part[rows].max(initial=0.0) for rows in fields] for part in (np.abs(residual), scale)]
    largest, size = np.max([local] if comm.size == 1 else comm.allgather(local), axis=0)
    return bool((largest > level * size).any())
