"""Factorises one matrix after another on the same pattern, which is analysed once."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from time import perf_counter

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fe_resum.linalg.checks import KnownSolution
from fe_resum.linalg.choice import Candidate, Direct, Method, Petsc, candidates
from fe_resum.linalg.ldu.solver import TooLarge
from fe_resum.linalg.matrix import RefillableMatrix
from fe_resum.linalg.petsc_solver import PetscSolver
from fe_resum.linalg.solver import SolverSettings, UnsolvableMatrix, is_trusted
from fe_resum.linalg.structure import Structure
from fe_resum.linalg.work import of_refill
from fe_resum.parallel import on_any_rank

# Newton's method corrects errors of this size at no extra cost.
_SOLVE_ERROR = 1e-6
# Nothing better follows PETSc's methods, so their test has only to expose a singular matrix.
_LAST_RESORT_ERROR = 1e-4
# A front that moves adds a few entries in every step. After so many analyses all are taken.
_SPARING_ANALYSES = 3
# The most factorisations for which a method that keeps failing is left out.
_LONGEST_REST = 32


class RefillableSolver:
    """Solves with a matrix whose values change. `factorise` and `solve` are collective.

    Args:
        pattern: This rank's rows, with global column numbers that are sorted and distinct, and
            with every diagonal position. The data are ignored; the indices must not change.
        comm: The ranks.
        settings: The user's options override the choice of method.
        name: Follows the options prefix.

    Attributes:
        method: The one that was chosen for the last values.
        solve_work: A solve's cost in nanoseconds, estimated from counts; the same on all ranks.
        factorisation_work: Likewise for a refill, with its test.
    """

    def __init__(
        self,
        pattern: scipy.sparse.csr_array,
        comm: MPI.Comm,
        settings: SolverSettings,
        name: str = "",
    ) -> None:
        self._starts, self._columns, self._shape = pattern.indptr, pattern.indices, pattern.shape
        self._comm, self._settings, self._prefix = comm, settings, settings.prefix + name
        self._test = KnownSolution(pattern.shape[0], comm.rank)
        self._needed = np.zeros(pattern.nnz, bool)
        self._multipliers = np.zeros(pattern.shape[0], bool)
        self._is_analysed = False
        self._analyses = self._calls = 0
        self._made: dict[Candidate, Method] = {}
        self._too_large: set[Candidate] = set()
        self._defeats: Counter[Candidate] = Counter()
        self._rests_until: Counter[Candidate] = Counter()
        self.method: Method | None = None
        self.solve_work = self.factorisation_work = 0.0

    def factorise(self, values: np.ndarray) -> None:
        """Takes values in the order of the pattern's data, and keeps no reference to them.

        Raises:
            UnsolvableMatrix: On every rank. There is nothing to solve with until a call succeeds.
        """
        started, stats = perf_counter(), self._settings.stats
        self.method = None
        self._calls += 1
        stats.factorizations += 1
        try:
            self._take(np.asarray(values, float))
            self.method = self._chosen()
            work = self.method.work()
            self.solve_work = work.solve
            self.factorisation_work = of_refill(
                work,
                self._structure.most_entries,
                self._comm.size,
                is_tested=not is_trusted(self.method, self._settings),
            )
        finally:
            stats.factorization_time += perf_counter() - started

    def solve(self, right_side: np.ndarray) -> np.ndarray:
        """The solution, in an array that the next call overwrites; NaN if the data are."""
        if self.method is None:
            raise UnsolvableMatrix("has not been factorised")
        started = perf_counter()
        solution = self.method.solve(right_side)
        self._settings.stats.solve_time += perf_counter() - started
        return solution

    def _take(self, values: np.ndarray) -> None:
        """Puts the values into the matrix, which is made anew if they do not fit."""
        misshapen = values.shape != self._needed.shape
        flags = np.array([misshapen, not np.isfinite(values).all(), not self._is_analysed])
        if self._is_analysed and not misshapen:
            flags[2] = (
                np.greater(values != 0, self._needed).any()
                or not (values[self._diagonal].astype(bool) | self._structure.multipliers).all()
            )
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, flags, MPI.LOR)
        misshapen, not_finite, grown = flags
        if misshapen:
            raise ValueError("The values must match this rank's pattern.")
        if not_finite:
            raise UnsolvableMatrix("has entries that are not finite")
        if grown:
            self._grow(values)
        data = self._structure.rows.data
        if len(data) == len(values):
            data[:] = values
        else:
            np.take(values, self._sources, out=data, mode="clip")  # "raise" would copy twice
        self._matrix.refill(data)

    def _grow(self, values: np.ndarray) -> None:
        """Starts again with the entries, and the zeros on the diagonal, that were ever seen."""
        height = self._shape[0]
        first = sum(self._comm.allgather(height)[: self._comm.rank])
        owners = np.repeat(np.arange(first, first + height), np.diff(self._starts))
        self._diagonal = np.flatnonzero(self._columns == owners)
        if on_any_rank(self._comm, len(self._diagonal) != height):
            raise ValueError("The pattern must hold every diagonal position once.")
        self._needed |= values != 0 if self._analyses < _SPARING_ANALYSES else True
        self._needed[self._diagonal] = True
        self._made.clear()
        self._too_large.clear()
        self._rests_until.clear()
        self._sources = sources = np.flatnonzero(self._needed)
        starts = np.searchsorted(sources, self._starts).astype(self._columns.dtype)
        rows = scipy.sparse.csr_array(
            (values[sources], self._columns[sources], starts), self._shape
        )
        self._matrix = RefillableMatrix(rows, self._comm)
        self._structure: Structure = Structure(self._matrix, rows)
        self._structure.multipliers |= self._multipliers
        self._analyses += 1
        self._is_analysed = True
        # petsc4py frees dropped parallel objects only when all ranks ask.
        PETSc.garbage_cleanup(self._comm)

    def _chosen(self) -> Method:
        """The first method that passes the test."""
        failed: list[Candidate] = []
        for candidate in self._attempts():
            method = self._tried(candidate)
            if method is None:
                failed.append(candidate)
                continue
            # Failures count only now, since a singular matrix is no method's fault.
            for loser in set(failed):
                rest = min(2 ** self._defeats[loser] - 1, _LONGEST_REST)
                self._rests_until[loser] = self._calls + rest
                self._defeats[loser] += rest < _LONGEST_REST
            self._defeats[candidate] = self._rests_until[candidate] = 0
            self._multipliers = self._structure.multipliers
            return method
        # Zeros on a singular matrix's diagonal would spoil the order for all that follow.
        if on_any_rank(self._comm, (self._structure.multipliers != self._multipliers).any()):
            self._is_analysed = False
            self._analyses -= 1
        raise UnsolvableMatrix("is singular")

    def _attempts(self) -> Iterator[Candidate]:
        """The candidates, with those that have failed of late at the end."""
        options, dimension = self._settings.options, self._settings.dimension
        resting = []
        for candidate in candidates(self._structure, "laplace", options, self._prefix, dimension):
            if self._rests_until[candidate] >= self._calls:
                resting.append(candidate)
                continue
            is_refill = candidate in self._made
            yield candidate
            if isinstance(candidate, Direct) and candidate.symmetric:
                # In unlike units, a lack of symmetry can pass for rounding error.
                yield replace(candidate, symmetric=False)
            elif isinstance(candidate, Petsc) and is_refill:
                # MUMPS bases its order and its scaling on the first values.
                yield candidate
        yield from resting

    def _tried(self, candidate: Candidate) -> Method | None:
        """The candidate's factorisation, if it passes the test."""
        if candidate in self._too_large:
            return None
        try:
            method = candidate.factorised(self._structure, self._made.pop(candidate, None))
        except TooLarge:
            self._too_large.add(candidate)
            return None
        if not isinstance(method, PetscSolver):
            self._made[candidate] = method
            return method if self._test.comes_back(method, self._matrix, _SOLVE_ERROR) else None
        if not method.has_broken_down() and (
            is_trusted(method, self._settings)
            or self._test.comes_back(method, self._matrix, _LAST_RESORT_ERROR)
        ):
            self._made[candidate] = method
            return method
        del method  # PETSc's methods remember a failure
        PETSc.garbage_cleanup(self._comm)
        return None
