"""Prepares the process for MPI, before NumPy, DOLFINx or PETSc is loaded."""

import os
from importlib.util import find_spec


def prepare() -> None:
    """Sets defaults that suit a parallel run, and loads MPI if DOLFINx is installed."""
    ranks_here = os.environ.get("MPI_LOCALNRANKS") or os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE")
    if ranks_here and int(ranks_here) > 1:
        os.environ.setdefault("OMP_NUM_THREADS", "1")
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        if int(ranks_here) > (cores or 1):
            # A waiting MPICH rank otherwise spins on the core that the busy one needs.
            os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    if find_spec("dolfinx") and find_spec("mpi4py"):
        from mpi4py import MPI  # noqa: F401
