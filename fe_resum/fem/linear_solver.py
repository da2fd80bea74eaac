"""Factorises a matrix once, by a method chosen from its size and the number of ranks."""

from collections.abc import Iterator
from dataclasses import dataclass
from time import perf_counter
from typing import Any, Literal

import numpy as np
from petsc4py import PETSc

from fe_resum.errors import OptionError, StepFailure
from fe_resum.fem.matrices import Matrix
from fe_resum.parallel import on_any_rank
from fe_resum.stepping.statistics import Statistics

Kind = Literal["mass", "laplace", "general"]

_LARGEST_REDUNDANT = 40_000
_LARGEST_DIRECT = {1: np.inf, 2: 1_500_000, 3: 60_000}
_TEST_ACCURACY = 1e-5
_REASONS = {
    code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIV")
}


class UnsolvableMatrix(Exception):
    """No method solves with the matrix. Raised on every rank; the caller names the remedy."""


@dataclass(frozen=True)
class SolverSettings:
    """The user's options, and what else all of a stepper's solvers share."""

    options: dict[str, Any] | None
    prefix: str
    dimension: int
    stats: Statistics


def solver_settings(
    u: Any, options: dict[str, Any] | None, prefix: str, stats: Statistics
) -> SolverSettings:
    """The settings for a new stepper of an unknown. Collective."""
    if not isinstance(options, dict | None) or not isinstance(prefix, str):
        raise OptionError("petsc_options must be a dict, and petsc_options_prefix a string.")
    mesh = u.function_space.mesh
    # petsc4py frees the parallel objects of dropped steppers only when all ranks ask.
    PETSc.garbage_cleanup(mesh.comm)
    return SolverSettings(options, prefix, mesh.topology.dim, stats)


class LinearSolver:
    """Solves with one matrix many times. All methods are collective.

    Args:
        matrix: With the identity in the rows and columns of fixed dofs.
        kind: "mass" and "laplace" say how the matrix is conditioned, if it proves symmetric.
        settings: The user's options override the choice of method.
        name: Follows the options prefix.
    """

    def __init__(
        self, matrix: Matrix, kind: Kind, settings: SolverSettings, name: str = ""
    ) -> None:
        self._stats = settings.stats
        self._comm = matrix.comm
        self._solution, self._right_side = matrix.petsc.createVecs()
        diagonal = matrix.petsc.getDiagonal().array
        if on_any_rank(self._comm, not np.isfinite(matrix.petsc.norm())):
            raise UnsolvableMatrix("has entries that are not finite")
        for options in _methods(matrix, diagonal, kind, settings):
            self._ksp = _configured(matrix, options, settings.prefix + name)
            self._stats.factorizations += 1
            spent = self._stats.solve_time
            with np.errstate(invalid="ignore"):
                passed = self._passes_test(matrix, trusted=bool(settings.options))
            self._stats.solve_time = spent
            if passed:
                return
            self._ksp.destroy()
        raise UnsolvableMatrix("is singular")

    def solve(self, right_side: np.ndarray) -> np.ndarray:
        """The solution, in an array that the next solve overwrites; NaN if the data are."""
        started = perf_counter()
        self._right_side.array[:] = right_side
        self._ksp.solve(self._right_side, self._solution)
        self._stats.solve_time += perf_counter() - started
        reason = self._ksp.getConvergedReason()
        if reason < 0:
            if not on_any_rank(self._comm, not (np.abs(right_side) < 1e140).all()):
                raise StepFailure(
                    f"A linear solve failed with {_REASONS.get(reason, reason)} after "
                    f"{self._ksp.getIterationNumber()} iterations. Allow more iterations or choose "
                    "another method in petsc_options, or leave petsc_options out."
                )
            self._solution.set(np.nan)
        return self._solution.array

    def _passes_test(self, matrix: Matrix, *, trusted: bool) -> bool:
        """Whether a known solution comes back: singular matrices often factorise."""
        if trusted and self._ksp.getType() != "preonly":
            return True
        right_side = np.random.default_rng(self._comm.rank).uniform(1, 2, len(self._solution.array))
        try:
            # The known solution is itself solved for, so its fields have their natural units.
            known = self.solve(right_side).copy()
            error = np.abs(self.solve(matrix @ known) - known).max(initial=0.0)
        except (PETSc.Error, StepFailure):
            return False
        size = max(self._comm.allgather(np.abs(known).max(initial=0.0)))
        return not on_any_rank(self._comm, not error < _TEST_ACCURACY * size)


def _methods(
    matrix: Matrix, diagonal: np.ndarray, kind: Kind, settings: SolverSettings
) -> Iterator[dict[str, Any]]:
    """PETSc options to try, the fastest first."""
    tight = {"ksp_rtol": 1e-13, "ksp_atol": 1e-300}
    if settings.options:
        yield tight | settings.options
        return
    comm, size = matrix.comm, matrix.petsc.getSize()[0]
    full_diagonal = not on_any_rank(comm, not diagonal.all())
    definite = kind != "general" and full_diagonal and _is_symmetric(matrix)
    if definite and size > _LARGEST_DIRECT[settings.dimension]:
        yield tight | {"ksp_type": "cg", "pc_type": "jacobi" if kind == "mass" else "gamg"}
    pivoting = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
    methods: list[dict[str, Any]] = [pivoting]
    small = size <= _LARGEST_REDUNDANT
    if definite:
        own = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
        methods.insert(0, own if small or comm.size == 1 else pivoting | {"pc_type": "cholesky"})
    for method in methods:
        if comm.size > 1 and small:
            method = {"pc_type": "redundant"} | {f"redundant_{k}": v for k, v in method.items()}
        yield {"ksp_type": "preonly"} | method


def _is_symmetric(matrix: Matrix) -> bool:
    vector = np.random.default_rng(matrix.comm.rank).uniform(1, 2, matrix.petsc.getLocalSize()[0])
    transposed = matrix.transposed_product(vector)
    difference = np.abs(matrix @ vector - transposed)
    return not on_any_rank(
        matrix.comm, (difference > 1e-12 * (abs(matrix.rows()).sum(axis=1))).any()
    )


def _configured(matrix: Matrix, options: dict[str, Any], prefix: str) -> PETSc.KSP:
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix.petsc)
    ksp.setOptionsPrefix(prefix)
    database = PETSc.Options(prefix)
    # Options already there, as from the command line, win.
    added = [key for key in options if not database.hasName(key)]
    for key in added:
        database[key] = options[key]
    try:
        ksp.setFromOptions()
        ksp.setUp()
    finally:
        for key in added:
            del database[key]
    return ksp
