"""Makes a failure on one rank a failure on all."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from fe_resum.errors import Error

if TYPE_CHECKING:
    from mpi4py import MPI


def on_any_rank(comm: "MPI.Comm", flag: bool | np.bool_) -> bool:
    """Whether the flag is set on any rank. Collective."""
    return bool(flag) if comm.size == 1 else comm.allreduce(int(flag)) > 0


@contextmanager
def raised_together(comm: "MPI.Comm") -> Iterator[None]:
    """Raises on every rank what the block raised on any. Collective.

    The block must make no collective call after a point where only some ranks can fail.
    """
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    if not on_any_rank(comm, failure is not None):
        return
    copies = comm.allgather(None if failure is None else _portable(failure))
    if failure is not None:
        raise failure
    rank, copy = next((rank, copy) for rank, copy in enumerate(copies) if copy is not None)
    copy.add_note(f"Raised on rank {rank}.")
    raise copy


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return Error(f"{type(error).__name__}: {error}")
