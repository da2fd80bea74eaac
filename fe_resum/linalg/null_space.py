"""A multiplier that is determined only up to a constant, like the pressure in a closed domain."""

from mpi4py import MPI

import numpy as np

from fe_resum.errors import OptionError
from fe_resum.linalg.matrix import Matrix

# Interpolation leaves a small net flux, as does a sliding wall that ends in a corner.
_NORMAL_SLACK, _TANGENTIAL_SLACK = 2e-3, 3e-2
# A dof's flux below this share of its reach is what cancellation leaves.
_NO_FLUX = 1e-8
# The share of the greatest slack so far that is always allowed.
_REMEMBERED_SLACK = 1e-6


class FreeConstant:
    """Pins one dof for the factorisation, and gives solutions mean zero instead.

    Args:
        members: Marks the multiplier's owned dofs.
        means: The mean of each basis function over the domain.
        comm: The ranks.

    Attributes:
        pinned: Marks the one dof.
    """

    def __init__(self, members: np.ndarray, means: np.ndarray, comm: MPI.Comm) -> None:
        self._comm = comm
        self._members = np.flatnonzero(members)
        self._means = means[members]
        self.pinned = np.zeros(len(members), dtype=bool)
        if comm.allgather(bool(members.any())).index(True) == comm.rank:
            self.pinned[self._members[0]] = True

    def balance(self, right_side: np.ndarray) -> None:
        """Spreads the net source evenly, so that the pinned dof does not get all of it."""
        right_side[self._members] -= self._means * self._total(right_side[self._members].sum())
        right_side[self.pinned] = 0

    def centre(self, solution: np.ndarray) -> None:
        """Removes the mean."""
        solution[self._members] -= self._total(self._means @ solution[self._members])

    def _total(self, value: float) -> float:
        return value if self._comm.size == 1 else sum(self._comm.allgather(value))


class FluxBalance:
    """Checks that what enters a closed domain leaves it.

    Args:
        divergence: The constraint's matrix.
        rows: Marks its rows that belong to the multiplier.
        fixed: Marks the dofs with Dirichlet data.
    """

    def __init__(self, divergence: Matrix, rows: np.ndarray, fixed: np.ndarray) -> None:
        self._comm = divergence.comm
        self._fixed = np.flatnonzero(fixed)
        self._greatest_slack = 0.0
        self._magnitude = divergence.absolute()
        self._rows = rows
        self._flux = divergence.transposed_product(rows)[fixed]
        reach = self._magnitude.transposed_product(rows)[fixed]
        along_wall = np.abs(self._flux) < _NO_FLUX * reach
        self._sliding_slack = _TANGENTIAL_SLACK * reach * along_wall
        self._slack = _NORMAL_SLACK * np.abs(self._flux) + _NO_FLUX * reach
        self._size = len(fixed)

    def check(self, velocity: np.ndarray, time: float, sources: np.ndarray | None = None) -> None:
        """Raises `OptionError` on every rank if the boundary values do not balance the sources."""
        values = velocity[self._fixed]
        local = np.array([self._flux @ values, self._slack @ np.abs(values)])
        if sources is not None:
            local += sources.sum(), _NORMAL_SLACK * np.abs(sources).sum()
        net, slack = np.sum(self._comm.allgather(local), axis=0)
        # Data that pass through zero are all rounding error, so earlier sizes count too.
        self._greatest_slack = max(self._greatest_slack, slack)
        excess = abs(net) - max(slack, _REMEMBERED_SLACK * self._greatest_slack)
        if excess > 0 and excess > self._corner_leak(values):
            raise OptionError(
                f"The domain is closed, but inflow and outflow differ by {abs(net):.3g} at or "
                f"just after t = {time:.6g}, so no incompressible flow exists. Balance the "
                "boundary velocities, or leave an outlet without a velocity condition."
            )

    def _corner_leak(self, values: np.ndarray) -> float:
        """The flux that may be put down to the ends of sliding walls. Collective."""
        sliding = np.zeros(self._size)
        sliding[self._fixed] = self._sliding_slack * np.abs(values)
        touched = (self._magnitude @ sliding > 0) & self._rows
        beside = self._magnitude.transposed_product(touched)[self._fixed] > 0
        local = np.abs(self._flux * values) @ beside, sliding.sum()
        return float(np.sum(self._comm.allgather(local), axis=0).min())
