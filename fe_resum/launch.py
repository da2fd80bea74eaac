"""Prepares the process for MPI, before NumPy, DOLFINx or PETSc is loaded."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from fe_resum.errors import Error

_DOLFINX_SERIES = "0.11"
_REMEDY = (
    f"Use an environment with DOLFINx {_DOLFINX_SERIES} and petsc4py for real double precision "
    "(conda, Spack, Docker), or install fe_resum with its [dolfinx] extra into a new one."
)


class UnsupportedInstallation(Error, ImportError):
    """DOLFINx is missing, or is not a build that fe_resum works with."""


class _MpiLoader:
    """Loads MPI just before DOLFINx or PETSc, whose wheels cannot find its library themselves.

    Any earlier, a process that needs no MPI would start it. That fails in a child of a rank.
    """

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> None:
        # Their submodules, since a package is also looked up merely to see if it is installed.
        if name.startswith(("dolfinx.", "petsc4py.")) and find_spec("mpi4py"):
            import_module("mpi4py.MPI")


def prepare() -> None:
    """Sets defaults that suit a parallel run, and has MPI loaded when DOLFINx is."""
    ranks_here = os.environ.get("MPI_LOCALNRANKS") or os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE")
    if ranks_here and int(ranks_here) > 1:
        os.environ.setdefault("OMP_NUM_THREADS", "1")
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        if int(ranks_here) > (cores or 1):
            # A waiting MPICH rank otherwise spins on the core that the busy one needs.
            os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    sys.meta_path.insert(0, _MpiLoader())


def require_dolfinx() -> None:
    """Raises an ImportError that names the remedy unless a supported DOLFINx can be loaded."""
    dolfinx = _import("dolfinx")
    version = getattr(dolfinx, "__version__", "of unknown version")
    if version.split(".")[:2] != _DOLFINX_SERIES.split("."):
        raise UnsupportedInstallation(f"fe_resum does not support DOLFINx {version}. {_REMEDY}")
    _import("petsc4py")


def _import(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError as error:
        raise UnsupportedInstallation(
            f"This part of fe_resum needs {name}, which cannot be imported ({error}). {_REMEDY}"
        ) from error
