"""A PETSc solver that takes and gives NumPy arrays."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from fe_resum.errors import OptionError, StepFailure
from fe_resum.linalg import work as costs
from fe_resum.linalg.matrix import Matrix
from fe_resum.parallel import on_any_rank

type PetscOptions = dict[str, str | float | None]

# The squares in a norm of larger data overflow, which is no fault of the method.
_LARGEST_DATUM = 1e140
_FACTORISATIONS = ("lu", "cholesky")
# PETSc's error codes for an unknown type, and for a factorisation that its build lacks.
_MISSING = (86, 92)
_REASONS = {
    code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIV")
}


class PetscSolver:
    """A KSP set up from options. Those already in PETSc's database win. Collective."""

    def __init__(self, matrix: Matrix, prefix: str, options: PetscOptions, dimension: int) -> None:
        self._comm, self._matrix = matrix.comm, matrix
        self._prefix, self._options, self._dimension = prefix, options, dimension
        self._solution, self._right_side = matrix.petsc.createVecs()
        self.ksp = ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOperators(matrix.petsc)
        ksp.setOptionsPrefix(prefix)
        with options_in_database(self._prefix, self._options), self._refusing_what_is_missing():
            ksp.setFromOptions()
        self.factorise()

    def factorise(self) -> None:
        """Follows the matrix's values. PETSc sees that the pattern is the same. Collective."""
        # Otherwise the work is put off until the next solve.
        self.ksp.setOperators(self._matrix.petsc)
        with options_in_database(self._prefix, self._options), self._refusing_what_is_missing():
            self.ksp.setUp()
            # Block preconditioners read their parts' options only now.
            self.ksp.getPC().setUpOnBlocks()

    @contextmanager
    def _refusing_what_is_missing(self) -> Iterator[None]:
        try:
            yield
        except PETSc.Error as error:
            if error.ierr not in _MISSING:
                raise
            given = PETSc.Options(self._prefix).getAll()
            named = ", ".join(f"{key}={given[key]}" for key in sorted(given) if "type" in key)
            raise OptionError(
                f"This PETSc has no solver for {named} on {self._comm.size} rank(s). Check the "
                "spelling, and that it was built with the package; LU on several ranks needs MUMPS "
                "or SuperLU_DIST. Without petsc_options, a solver that it has is chosen."
            ) from error

    def work(self) -> costs.Work:
        """What the last set-up and its solves cost the slowest rank. Collective."""
        matrix, preconditioner, ranks = self._matrix.petsc, self.ksp.getPC(), self._comm.size
        size, name = matrix.getSize()[0], preconditioner.getType()
        given = matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
        entries = costs.guessed_entries(size, given, self._dimension)
        if name == "redundant":
            work = costs.of_package(size, given, entries, is_frontal=True, ranks=1)
        elif name in _FACTORISATIONS:
            package = preconditioner.getFactorSolverType()
            if package in ("mumps", "petsc"):  # not all of the others can tell
                stored = preconditioner.getFactorMatrix().getInfo(PETSc.Mat.InfoType.LOCAL)
                entries = stored["nz_used"] * (2 if name == "cholesky" else 1)
            work = costs.of_package(
                size, given, entries, package != "petsc", ranks, name == "cholesky"
            )
        else:
            iterations = self.ksp.getIterationNumber()
            work = costs.of_iteration(size, given, name, iterations, self._dimension, ranks)
        return costs.slowest(work, self._comm)

    def has_broken_down(self) -> bool:
        """Whether the preconditioner met a zero pivot or the like. Collective."""
        return on_any_rank(self._comm, self.ksp.getPC().getFailedReason() != 0)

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
            if not on_any_rank(self._comm, not (np.abs(right_side) < _LARGEST_DATUM).all()):
                raise StepFailure(
                    f"A linear solve failed with {_REASONS.get(reason, reason)} after "
                    f"{self.ksp.getIterationNumber()} iterations. Allow more iterations or choose "
                    "another method in petsc_options, or leave petsc_options out."
                )
            self._solution.set(np.nan)
        return self._solution.array


@contextmanager
def options_in_database(prefix: str, options: PetscOptions) -> Iterator[None]:
    """Lends PETSc's database the options that it does not have."""
    database = PETSc.Options(prefix)
    added = [key for key in options if not database.hasName(key)]
    for key in added:
        database[key] = options[key]
    try:
        yield
    finally:
        for key in added:
            del database[key]
