"""A PETSc solver that takes and gives NumPy arrays."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from fe_resum.errors import StepFailure
from fe_resum.linalg.matrix import Matrix
from fe_resum.parallel import on_any_rank

_REASONS = {
    code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIV")
}


class PetscSolver:
    """A KSP set up from options. Those already in PETSc's database win. Collective."""

    def __init__(self, matrix: Matrix, prefix: str, options: dict[str, Any]) -> None:
        self._comm = matrix.comm
        self._solution, self._right_side = matrix.petsc.createVecs()
        self.ksp = ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOperators(matrix.petsc)
        ksp.setOptionsPrefix(prefix)
        database = PETSc.Options(prefix)
        added = [key for key in options if not database.hasName(key)]
        for key in added:
            database[key] = options[key]
        try:
            ksp.setFromOptions()
            ksp.setUp()
            # Block preconditioners read their parts' options only now.
            ksp.getPC().setUpOnBlocks()
        finally:
            for key in added:
                del database[key]

    @property
    def is_iterative(self) -> bool:
        """Whether PETSc itself checks the residual."""
        return self.ksp.getType() != "preonly"

    def solve(self, right_side: np.ndarray) -> np.ndarray:
        """The solution, in an array that the next solve overwrites; NaN if the data are."""
        self._right_side.array[:] = right_side
        self.ksp.solve(self._right_side, self._solution)
        reason = self.ksp.getConvergedReason()
        if reason < 0:
            if not on_any_rank(self._comm, not (np.abs(right_side) < 1e140).all()):
                raise StepFailure(
                    f"A linear solve failed with {_REASONS.get(reason, reason)} after "
                    f"{self.ksp.getIterationNumber()} iterations. Allow more iterations or choose "
                    "another method in petsc_options, or leave petsc_options out."
                )
            self._solution.set(np.nan)
        return self._solution.array
