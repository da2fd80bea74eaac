"""Factorises a matrix once, by a method chosen from its size and the number of ranks."""

from dataclasses import dataclass
from time import perf_counter
from typing import TYPE_CHECKING

import numpy as np
from petsc4py import PETSc

from fe_resum.errors import OptionError
from fe_resum.linalg.checks import solves_to_rounding
from fe_resum.linalg.choice import Kind, Method, candidates
from fe_resum.linalg.ldu.solver import DirectSolver, TooLarge
from fe_resum.linalg.matrix import Matrix
from fe_resum.linalg.petsc_solver import PetscOptions, PetscSolver
from fe_resum.linalg.structure import Structure
from fe_resum.linalg.work import of_first_factorisation
from fe_resum.numerics.statistics import Statistics
from fe_resum.parallel import on_any_rank

if TYPE_CHECKING:
    from dolfinx.fem import Function


class UnsolvableMatrix(Exception):
    """No method solves with the matrix. Raised on every rank; the caller names the remedy."""


@dataclass(frozen=True)
class SolverSettings:
    """The user's options, and what else all of a stepper's solvers share."""

    options: PetscOptions | None
    prefix: str
    dimension: int
    stats: Statistics


def solver_settings(
    u: "Function", options: PetscOptions | None, prefix: str, stats: Statistics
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

    Attributes:
        method: The one that was chosen.
        solve_work: A solve's cost in nanoseconds, estimated from counts; the same on all ranks.
        factorisation_work: Likewise for making this solver, with its analysis and its test.
    """

    def __init__(
        self, matrix: Matrix, kind: Kind, settings: SolverSettings, name: str = ""
    ) -> None:
        self._stats = settings.stats
        if on_any_rank(matrix.comm, not np.isfinite(matrix.petsc.norm())):
            raise UnsolvableMatrix("has entries that are not finite")
        structure, prefix = Structure(matrix, matrix.rows()), settings.prefix + name
        for candidate in candidates(structure, kind, settings.options, prefix, settings.dimension):
            try:
                self.method: Method = candidate.factorised(structure)
            except TooLarge:
                continue
            self._stats.factorizations += 1
            if isinstance(self.method, DirectSolver):
                self.method.freeze()
            if is_trusted(self.method, settings) or solves_to_rounding(self.method, matrix):
                work = self.method.work()
                self.solve_work = work.solve
                self.factorisation_work = of_first_factorisation(work, structure.most_entries)
                return
            del self.method
        raise UnsolvableMatrix("is singular")

    def solve(self, right_side: np.ndarray) -> np.ndarray:
        """The solution, in an array that the next solve overwrites; NaN if the data are."""
        started = perf_counter()
        solution = self.method.solve(right_side)
        self._stats.solve_time += perf_counter() - started
        return solution


def is_trusted(method: Method, settings: SolverSettings) -> bool:
    """Whether the method is the user's own iteration, whose accuracy is theirs to choose."""
    return bool(settings.options) and isinstance(method, PetscSolver) and method.is_iterative
