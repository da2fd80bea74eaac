"""Factorises one matrix after another on the same pattern, which is analysed once."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from time import perf_counter

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fe_resum.linalg.candidates import Candidate, Direct, Iterative, Method, Petsc
from fe_resum.linalg.checks import KnownSolution
from fe_resum.linalg.choice import REVIEW_GROWTH, Choice, Demand
from fe_resum.linalg.gathered import GatheredSolver, Singular
from fe_resum.linalg.hints import RowHints
from fe_resum.linalg.iterative.gmres import NotConverged
from fe_resum.linalg.iterative.solver import IterativeSolver
from fe_resum.linalg.ldu.solver import TooLarge
from fe_resum.linalg.matrix import RefillableMatrix
from fe_resum.linalg.petsc_solver import PetscSolver
from fe_resum.linalg.solver import SolverSettings, UnsolvableMatrix, is_trusted
from fe_resum.linalg.structure import Structure
from fe_resum.linalg.work import of_refill
from fe_resum.numerics.rounding import SOLVE
from fe_resum.parallel import on_any_rank

# The relative error of an iteration's usual solve. Order 5 amplifies it 63 times from step to step.
LOOSE = 3e-3
# That of a usual run of implicit steps.
USUAL_DEMAND = Demand(solves=25, factorisations=8)
# Newton's method corrects errors of this size at no extra cost.
_SOLVE_ERROR = 1e-6
# Nothing better follows those that pivot, so their test has only to expose a singular matrix.
_LAST_RESORT_ERROR = 1e-4
# A front that moves adds a few entries in every step. After so many analyses all are taken.
_SPARING_ANALYSES = 3
# The most factorisations for which a method that keeps failing is left out.
_LONGEST_REST = 32
# A shorter step usually suits an iteration that has failed. So the matrix is refused, at most so
# often in a row, until the refusals at this many iterated matrices each would have paid a factor.
_REFUSALS_IN_A_ROW, _REFUSAL_PRICE = 3, 10


class RefillableSolver:
    """Solves with a matrix whose values change. `factorise` and `solve` are collective.

    Args:
        pattern: This rank's rows, with global column numbers that are sorted and distinct, and
            with every diagonal position. The data are ignored; the indices must not change.
        comm: The ranks.
        settings: The user's options override the choice of method.
        name: Follows the options prefix.
        hints: Without them the matrix has one field.

    Attributes:
        method: The one that was chosen for the last values.
        solve_work: A `LOOSE` solve's nanoseconds, estimated from counts; the same on all ranks.
        factorisation_work: Likewise for a refill, with its test.
    """

    def __init__(
        self,
        pattern: scipy.sparse.csr_array,
        comm: MPI.Comm,
        settings: SolverSettings,
        name: str = "",
        hints: RowHints = (),
    ) -> None:
        self._starts, self._columns, self._shape = pattern.indptr, pattern.indices, pattern.shape
        self._comm, self._settings, self._prefix = comm, settings, settings.prefix + name
        self._test = KnownSolution(pattern.shape[0], comm.rank)
        self._needed = np.zeros(pattern.nnz, bool)
        self._multipliers = np.zeros(pattern.shape[0], bool)
        self._is_analysed = False
        self._hints = hints
        self._analyses = self._calls = self._refusals = self._refusals_in_a_row = 0
        self._all_solves = self._solves = self._next_review = 0.0
        self._made: dict[Candidate, Method] = {}
        self._too_large: set[Candidate] = set()
        self._defeats: Counter[Candidate] = Counter()
        self._rests_until: Counter[Candidate] = Counter()
        self.method: Method | None = None
        self.solve_work = self.factorisation_work = 0.0

    @property
    def loose_error(self) -> float:
        """The relative error that a `LOOSE` solve really leaves."""
        return LOOSE if isinstance(self.method, IterativeSolver) else 0.0

    def factorise(self, values: np.ndarray, inertia: np.ndarray | None = None) -> None:
        """Takes values in the order of the pattern's data, and keeps no reference to them.

        Args:
            values: Of the whole matrix.
            inertia: The part of its diagonal that comes from time derivatives.

        Raises:
            UnsolvableMatrix: On every rank, also to spare a factor that is out of all proportion.
                There is nothing to solve with until a call succeeds.
        """
        started, stats = perf_counter(), self._settings.stats
        self.method, self._solves, self._next_review = None, 0.0, 0.0
        self._calls += 1
        try:
            self._take(np.asarray(values, float))
            self._structure.inertia = inertia
            self._choice.look()
        finally:
            stats.factorization_time += perf_counter() - started
        self._choose([])

    def solve(self, right_side: np.ndarray, accuracy: float = SOLVE) -> np.ndarray:
        """The solution, in an array that the next call overwrites; NaN if the data are.

        An iteration leaves about `accuracy` of each field. If it fails or proves too dear, the next
        method takes over, which may raise `UnsolvableMatrix`.
        """
        if isinstance(self.method, IterativeSolver) and self._solves >= self._next_review:
            self._next_review = REVIEW_GROWTH * self._solves
            if next(self._attempts(self._current)) != self._current:
                self._choose([], self._current)
        if self.method is None:
            raise UnsolvableMatrix("has not been factorised")
        share = math.log(accuracy, LOOSE)
        self._solves, self._all_solves = self._solves + share, self._all_solves + share
        failed: list[Candidate] = []
        while True:
            started = perf_counter()
            try:
                if isinstance(self.method, IterativeSolver):
                    return self.method.solve(right_side, accuracy)
                return self.method.solve(right_side)
            except NotConverged:
                failed.append(self._current)
            finally:
                self._settings.stats.solve_time += perf_counter() - started
            self._choose(failed)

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
        self._structure: Structure = Structure(self._matrix, rows, self._hints)
        options, dimension = self._settings.options, self._settings.dimension
        self._choice = Choice(self._structure, "laplace", options, self._prefix, dimension, LOOSE)
        self._structure.multipliers |= self._multipliers
        self._analyses += 1
        self._is_analysed = True
        # petsc4py frees dropped parallel objects only when all ranks ask.
        PETSc.garbage_cleanup(self._comm)

    def _choose(self, failed: list[Candidate], ready: Candidate | None = None) -> None:
        """Factorises the present values by a method that has not failed on them."""
        started, stats = perf_counter(), self._settings.stats
        stats.factorizations += 1
        self.method = None
        try:
            self._current, self.method = self._chosen(failed, ready)
        finally:
            stats.factorization_time += perf_counter() - started
        method = self.method
        work = method.work(LOOSE) if isinstance(method, IterativeSolver) else method.work()
        self._choice.note(self._current, work)
        self.solve_work = work.solve
        self.factorisation_work = of_refill(
            work,
            self._structure.most_entries,
            self._comm.size,
            is_tested=not method.is_iterative,
        )

    def _chosen(self, spent: list[Candidate], ready: Candidate | None) -> tuple[Candidate, Method]:
        """The first method that passes the test."""
        failed = list(spent)
        for candidate in (c for c in self._attempts(ready) if c not in spent):
            if failed and all(isinstance(c, Iterative) for c in failed) and self._spares(candidate):
                raise UnsolvableMatrix("defeats the iterative solver")
            method = self._made[candidate] if candidate == ready else self._tried(candidate)
            if method is None:
                failed.append(candidate)
                continue
            # Failures count only now, since a singular matrix is no method's fault.
            for loser in set(failed):
                rest = min(2 ** self._defeats[loser] - 1, _LONGEST_REST)
                self._rests_until[loser] = self._calls + rest
                self._defeats[loser] += rest < _LONGEST_REST
            self._rests_until[candidate] = self._refusals_in_a_row = 0
            if not method.is_iterative:  # an iteration may pass its test, and fail in every run
                self._defeats[candidate] = 0
            self._multipliers = self._structure.multipliers
            return candidate, method
        # Zeros on a singular matrix's diagonal would spoil the order for all that follow.
        if on_any_rank(self._comm, (self._structure.multipliers != self._multipliers).any()):
            self._is_analysed = False
            self._analyses -= 1
        raise UnsolvableMatrix("is singular")

    def _spares(self, candidate: Candidate) -> bool:
        """Whether to refuse the matrix rather than make this factor; counts the refusal."""
        if isinstance(candidate, Iterative) or self._refusals_in_a_row == _REFUSALS_IN_A_ROW:
            return False
        if self._choice.factor_in_iterations(self._demand) <= _REFUSAL_PRICE * (self._refusals + 1):
            return False
        self._refusals += 1
        self._refusals_in_a_row += 1
        return True

    @property
    def _demand(self) -> Demand:
        """A run is expected to go on as it has so far, and a factor to serve for as long again."""
        usual = (USUAL_DEMAND.solves + self._all_solves) / self._calls
        return Demand(max(usual, self._solves), max(USUAL_DEMAND.factorisations, self._calls))

    def _attempts(self, ready: Candidate | None) -> Iterator[Candidate]:
        """The candidates, with those that have failed of late at the end."""
        resting = []
        for candidate in self._choice.ranked(self._demand, ready):
            if candidate in self._too_large:
                continue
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
        try:
            method = candidate.factorised(self._structure, self._made.pop(candidate, None))
        except TooLarge:
            self._too_large.add(candidate)
            return None
        except (NotConverged, Singular):
            return None
        if isinstance(method, IterativeSolver):  # it has tested itself
            self._made[candidate] = method
            return method
        if isinstance(method, GatheredSolver):
            allowed = _LAST_RESORT_ERROR if method.pivots else _SOLVE_ERROR
            return method if self._test.comes_back(method, self._matrix, allowed) else None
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
