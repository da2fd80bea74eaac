"""Makes the ranks agree: on a flag, a size, a failure or a warning.

A decision that leads to a collective call must rest on values that all ranks have alike, and code
that can fail on one rank alone runs inside `raised_together`.
"""

import os
import pickle
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import TYPE_CHECKING

import numpy as np

from fe_resum.errors import Error

if TYPE_CHECKING:
    from mpi4py import MPI


_PATIENCE = 10.0  # seconds for the other ranks to fail too
_PACKAGE = os.path.dirname(__file__) + os.sep


def on_any_rank(comm: "MPI.Comm", flag: bool | np.bool_) -> bool:
    """Whether the flag is set on any rank. Collective."""
    return bool(flag) if comm.size == 1 else comm.allreduce(int(flag)) > 0


def greatest(comm: "MPI.Comm", values: np.ndarray) -> float:
    """The greatest of every rank's values, or 0 if that is more. Collective."""
    local = values.max(initial=0.0)
    return float(local if comm.size == 1 else np.max(comm.allgather(local)))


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


def warn_at_users_line(message: str, category: type[Warning] = UserWarning) -> None:
    """Warns on this rank, and names the nearest caller outside the package."""
    warnings.warn(message, category, stacklevel=2, skip_file_prefixes=(_PACKAGE,))


def warn_together(
    comm: "MPI.Comm | None", message: str, category: type[Warning] = UserWarning
) -> None:
    """Warns on rank 0. If the user's filter makes that an error, all ranks raise it. Collective."""
    if comm is None:
        warn_at_users_line(message, category)
        return
    with raised_together(comm):
        if comm.rank == 0:
            warn_at_users_line(message, category)


class LoneFailureGuard:
    """Ends the job when an exception that nothing catches has hit only some ranks.

    An exception in the body of the user's own loop passes through none of our code, and the
    other ranks would wait for ever in the next step. One of our own errors that all share is
    reported once.
    """

    def __init__(self, comm: "MPI.Comm") -> None:
        self._comm, self._report = comm.Dup(), sys.excepthook

    @classmethod
    def install(cls, comm: "MPI.Comm") -> None:
        """Guards these ranks, unless any is guarded already. Collective."""
        if comm.size > 1 and not on_any_rank(comm, isinstance(sys.excepthook, cls)):
            sys.excepthook = cls(comm)

    def __call__(
        self, kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        arrival, deadline = self._comm.Ibarrier(), time.monotonic() + _PATIENCE
        while not (shared := arrival.Test()) and time.monotonic() < deadline:
            time.sleep(0.01)
        if self._comm.rank == 0 or not shared or not isinstance(error, Error):
            self._report(kind, error, trace)
        if not shared:
            print("Not every rank met this error, so the job is aborted.", file=sys.stderr)
            sys.stdout.flush()
            self._comm.Abort(1)


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return Error(f"{type(error).__name__}: {error}")
