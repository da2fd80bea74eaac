"""Makes the installed PETSc answer like a build with fewer packages."""

from contextlib import contextmanager

import pytest
from petsc4py import PETSc

SPACK = ("mumps",)
BARE = ("mumps", "superlu_dist", "metis")


@contextmanager
def without(packages):
    has = PETSc.Sys.hasExternalPackage

    class Build(PETSc.Sys):
        @staticmethod
        def hasExternalPackage(name):
            return name not in packages and has(name)

    class Database(PETSc.Options):
        def __setitem__(self, key, value):
            super().__setitem__(key, f"hidden_{value}" if value in packages else value)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(PETSc, "Sys", Build)
        patch.setattr(PETSc, "Options", Database)
        yield
