"""How much an error of the state can grow when its mass term falls, as after melting."""

from mpi4py import MPI

import numpy as np

from fe_resum.assembly.residual import Jacobians
from fe_resum.numerics.rounding import LONG_SUM
from fe_resum.parallel import greatest

# A step's tolerance stays this many times above the rounding error of a sum.
_ABOVE_ROUNDING = 100


class CapacityGain:
    """The greatest ratio of an entry's mass to the least that it is known to take.

    What the equation keeps is the mass times the error. So an error made in the melting range
    comes out larger by that ratio, and the tolerance must be smaller by it.

    Args:
        jacobians: The mass term's constant part, where it has one, is the first least mass.
        comm: The ranks.
    """

    def __init__(self, jacobians: Jacobians, comm: MPI.Comm) -> None:
        self._jacobians, self._comm, self._gain = jacobians, comm, 1.0
        self._least: np.ndarray | None = None

    def observe(self, diagonal: np.ndarray) -> None:
        """Takes the diagonal of the present mass matrix. Collective."""
        if self._least is None:
            constant = self._jacobians.constant_diagonal(1)
            self._least = np.where(constant != 0, np.abs(constant), np.inf)
        present = np.isfinite(diagonal) & (diagonal != 0)
        np.minimum(self._least, np.abs(diagonal), out=self._least, where=present)
        self._gain = max(
            greatest(self._comm, np.abs(diagonal[present]) / self._least[present]), 1.0
        )

    def share(self, rtol: float) -> float:
        """The fraction of the tolerance that is left; all of it before the first `observe`."""
        return min(max(1 / self._gain, _ABOVE_ROUNDING * LONG_SUM / (rtol or 1.0)), 1.0)
