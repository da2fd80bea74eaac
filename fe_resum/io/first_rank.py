"""Long serial work inside a parallel run."""

import time
from collections.abc import Callable

from mpi4py import MPI

from fe_resum.parallel import raised_together

_NAP = 0.005  # seconds; short beside the work, yet long enough to leave the core free


def on_first_rank[Result](comm: MPI.Comm, work: Callable[[], Result]) -> Result | None:
    """Runs `work` on rank 0 alone, and raises its error on every rank. Collective.

    The other ranks sleep: waiting inside MPI, they would spin on the cores that rank 0 may need.
    """
    with raised_together(comm):
        try:
            return work() if comm.rank == 0 else None
        finally:
            done = comm.Ibarrier()
            while not done.Test():
                time.sleep(_NAP)
