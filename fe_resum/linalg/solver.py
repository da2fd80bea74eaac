"""Factorises a matrix once, by the method that is cheapest for the solves to come."""

import math
from dataclasses import dataclass
from time import perf_counter
from typing import TYPE_CHECKING

import numpy as np
from petsc4py import PETSc

from fe_resum.errors import OptionError, StepFailure
from fe_resum.linalg.candidates import Candidate, Method
from fe_resum.linalg.checks import solves_to_rounding
from fe_resum.linalg.choice import REVIEW_GROWTH, Choice, Demand, Kind
from fe_resum.linalg.gathered import Singular
from fe_resum.linalg.hints import RowHints
from fe_resum.linalg.iterative.gmres import NotConverged
from fe_resum.linalg.iterative.solver import IterativeSolver
from fe_resum.linalg.ldu.solver import DirectSolver, TooLarge
from fe_resum.linalg.matrix import Matrix
from fe_resum.linalg.petsc_solver import PetscOptions, PetscSolver
from fe_resum.linalg.structure import Structure
from fe_resum.linalg.work import of_first_factorisation
from fe_resum.numerics.rounding import SOLVE
from fe_resum.numerics.statistics import Statistics
from fe_resum.parallel import on_any_rank

if TYPE_CHECKING:
    from dolfinx.fem import Function

# Two steps of the series, or a run of "shifted".
_USUAL_SOLVES = 40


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

    It expects as many solves again as it has made. So it gives up an iteration for a factor once
    that would have paid, and also if the iteration fails.

    Args:
        matrix: With the identity in the rows and columns of fixed dofs.
        kind: "mass" and "laplace" say how the matrix is conditioned, if it proves symmetric.
        settings: The user's options override the choice of method.
        name: Follows the options prefix.
        hints: Without them the matrix has one field, and a "general" one is not iterated.
        inertia: The part of the diagonal that comes from time derivatives.
        may_factorise: If not, only iterations are tried.

    Attributes:
        method: The one that was chosen.
        solve_work: A solve's cost in nanoseconds, estimated from counts; the same on all ranks.
        factorisation_work: Likewise for making this solver, with its analysis and its test.
    """

    method: Method

    def __init__(
        self,
        matrix: Matrix,
        kind: Kind,
        settings: SolverSettings,
        name: str = "",
        *,
        hints: RowHints = (),
        inertia: np.ndarray | None = None,
        may_factorise: bool = True,
    ) -> None:
        self._settings, self._stats = settings, settings.stats
        if on_any_rank(matrix.comm, not np.isfinite(matrix.petsc.norm())):
            raise UnsolvableMatrix("has entries that are not finite")
        structure = Structure(matrix, matrix.rows(), hints)
        structure.inertia = matrix.petsc.getDiagonal().array.copy() if kind == "mass" else inertia
        prefix, dimension = settings.prefix + name, settings.dimension
        choice = Choice(structure, kind, settings.options, prefix, dimension, SOLVE, may_factorise)
        choice.look()
        self._choice: Choice | None = choice
        self._current: Candidate | None = None
        self._failed: set[Candidate] = set()
        self._solves, self._next_review = 0, _USUAL_SOLVES
        self._choose(choice)

    @property
    def is_iterative(self) -> bool:
        """Whether an iteration has been chosen, and not named by the user."""
        return self._choice is not None

    def solve(self, right_side: np.ndarray) -> np.ndarray:
        """The solution, in an array that the next solve overwrites; NaN if the data are."""
        self._solves += 1
        if self._choice is not None and self._solves > self._next_review:
            self._next_review = math.ceil(REVIEW_GROWTH * self._solves)
            self._choose(self._choice)
        started = perf_counter()
        try:
            return self.method.solve(right_side)
        except (NotConverged, StepFailure):
            if self._choice is None or self._current is None:
                raise
            self._failed.add(self._current)
        finally:
            self._stats.solve_time += perf_counter() - started
        try:
            self._choose(self._choice)
        except UnsolvableMatrix:
            raise StepFailure(
                "A linear solve has not converged, and no other method takes its matrix. Look for "
                "very flat cells or a coefficient of the wrong sign, or name one in petsc_options."
            ) from None
        return self.solve(right_side)

    def _choose(self, choice: Choice) -> None:
        """Changes to the cheapest method that passes its test."""
        structure, demand = choice.structure, Demand(max(self._solves, _USUAL_SOLVES))
        ranked = choice.ranked(demand, self._current)
        if self._current is not None and self._current not in ranked:
            ranked.append(self._current)
        for candidate in (c for c in ranked if c not in self._failed):
            if candidate == self._current:
                return
            if (method := self._tried(candidate, structure)) is None:
                self._failed.add(candidate)
                continue
            work = method.work()
            choice.note(candidate, work)
            self.method, self._current, self.solve_work = method, candidate, work.solve
            self.factorisation_work = of_first_factorisation(work, structure.most_entries)
            if not method.is_iterative or choice.is_given:
                self._choice = None  # it holds two copies of the matrix
            return
        raise UnsolvableMatrix("is singular")

    def _tried(self, candidate: Candidate, structure: Structure) -> Method | None:
        try:
            method = candidate.factorised(structure)
        except (TooLarge, NotConverged, Singular):
            return None
        self._stats.factorizations += 1
        if isinstance(method, DirectSolver):
            method.freeze()
        is_tested = isinstance(method, IterativeSolver) or is_trusted(method, self._settings)
        return method if is_tested or solves_to_rounding(method, structure.matrix) else None


def is_trusted(method: Method, settings: SolverSettings) -> bool:
    """Whether the method is the user's own iteration, whose accuracy is theirs to choose."""
    return bool(settings.options) and isinstance(method, PetscSolver) and method.is_iterative
