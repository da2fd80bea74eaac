"""Costs in nanoseconds on a typical core. They come from counts, so that runs repeat exactly."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

# All were fitted to finite element matrices in 1, 2 and 3 dimensions, on a core with AVX2.
# Our own factors. "Given" entries are the matrix's, and "values" one triangular factor's.
_ANALYSIS_CALL, _ANALYSIS_UNKNOWN, _ANALYSIS_VALUE = 1e6, 2200, 12
_ANALYSIS_GIVEN = 250
_FACTOR_CALL, _FACTOR_UNKNOWN, _FACTOR_VALUE, _FACTOR_PRODUCT = 12e3, 25, 3.0, 0.95
_SOLVE_CALL, _SOLVE_VALUE, _SOLVE_VALUE_OF_COMPONENT = 3.5e3, 0.65, 0.25
# The entries that fit into the cache, and the extra cost of each that does not.
_CACHED, _UNCACHED = 2e6, 0.4
# What surrounds a factorisation: finding the traits, and the test's products.
_FIRST_CALL, _FIRST_GIVEN = 1e6, 50
_REFILL_CALL, _REFILL_GIVEN = 130e3, 15
# Between ranks that share a node.
_COLLECTIVE, _SENT_NUMBER, _COLLECTIVES_IN_REFILL = 10e3, 10, 12
# An iteration with the diagonal: by entry of the matrix, and by unknown for orthogonalisation.
_ITERATION_CALL, _ITERATION_GIVEN, _ITERATION_UNKNOWN = 3e3, 0.9, 4
# An iteration with multigrid, or with any other preconditioner, in those; and multigrid's cycles.
_PASSES, _CYCLES = {True: 7.0, False: 2.3}, 17
_MULTIGRID, _DIAGONAL = ("gamg", "hypre", "mg", "ml"), ("jacobi", "none")
# A preconditioner's analysis, and again its values, by entry: multigrid, or any other.
_PRECONDITIONER_GIVEN = {True: 90, False: 8}
# Our own iteration. By entry of a block, with multigrid or incomplete factors: the three phases.
_BLOCK_CALL, _BLOCK_ENTRY = 2e6, {True: (250, 90, 4.5), False: (0, 35, 1.8)}
_GMRES_CALL, _GMRES_GIVEN, _GMRES_UNKNOWN, _COLLECTIVES_IN_GMRES = 40e3, 1.0, 20, 8
_SPLIT_ENTRY = 150
# Its test goes so far that a mode which the preconditioner misses shows, in the eigenvalues or in
# the error, although it holds only a thousandth of a random vector.
TEST_RESIDUAL = 1e-7
# Of nested dissection: the factors' entries by dimension, and the operations that they take.
_FILL, _OPERATIONS = {1: 7, 2: 2.3, 3: 4.3}, 1.7


class _Rates(NamedTuple):
    """Costs by call, by unknown, by entry of the factors, and by floating-point operation."""

    call: float
    unknown: float
    entry: float
    operation: float


# Factorisation and solve. Packages like MUMPS have fast dense kernels, but large overheads.
_FRONTAL = _Rates(100e3, 300, 14, 0.02), _Rates(40e3, 130, 1.4, 0)
_BUILT_IN = _Rates(30e3, 20, 5, 0.19), _Rates(5e3, 0, 0.8, 0)


@dataclass(frozen=True)
class Work:
    """The cost of a method's three phases."""

    analysis: float
    factorisation: float
    solve: float

    def __add__(self, other: "Work") -> "Work":
        return Work(
            self.analysis + other.analysis,
            self.factorisation + other.factorisation,
            self.solve + other.solve,
        )


class FactorCounts(NamedTuple):
    """The sizes of one of our own factorisations; panels.h explains them."""

    unknowns: int
    given: int
    rows: int
    values: int
    products: int
    sides: int
    components: int


def of_factor(counts: FactorCounts) -> Work:
    """One of our own factors."""
    entries = counts.sides * counts.values
    analysis = _ANALYSIS_UNKNOWN * counts.unknowns + _ANALYSIS_GIVEN * counts.given
    products = _FACTOR_PRODUCT * counts.sides * counts.products
    sweeps = counts.values * (_SOLVE_VALUE + _SOLVE_VALUE_OF_COMPONENT * (counts.components - 1))
    return Work(
        _ANALYSIS_CALL + analysis + _ANALYSIS_VALUE * entries,
        _FACTOR_CALL + _FACTOR_UNKNOWN * counts.unknowns + _FACTOR_VALUE * entries + products,
        _SOLVE_CALL + sweeps + _UNCACHED * max(entries - _CACHED, 0),
    )


def of_exchanges(numbers: int) -> Work:
    """Gathering an interface's rows and complements, and summing its right-hand side."""
    return Work(_ANALYSIS_CALL, 2 * _COLLECTIVE + _SENT_NUMBER * numbers, _COLLECTIVE)


def of_package(
    size: int, given: float, entries: float, is_frontal: bool, ranks: int, halves: bool = False
) -> Work:
    """A factorisation through PETSc, with so many entries in both triangles together."""
    operations = guessed_operations(size, entries) / (2 if halves else 1)
    factorisation, solve = (
        rates.call
        + (rates.unknown * size + rates.entry * entries + rates.operation * operations) / ranks
        for rates in (_FRONTAL if is_frontal else _BUILT_IN)
    )
    return Work(_ANALYSIS_UNKNOWN * size + _ANALYSIS_GIVEN * given, factorisation, solve)


def guessed_entries(size: int, given: float, dimension: int, thickness: float = math.inf) -> float:
    """The size of factors that cannot be asked for it, in a body so many unknowns thick."""
    growth = {1: 1.0, 2: math.log2(size + 1), 3: min(math.cbrt(size), thickness)}[dimension]
    return _FILL[dimension] * growth * math.sqrt(size * given)


def guessed_operations(size: int, entries: float) -> float:
    """What it takes to make factors of that size."""
    return _OPERATIONS * entries**2 / max(size, 1)


def of_iteration(
    size: int, given: float, preconditioner: str, iterations: int, dimension: int, ranks: int
) -> Work:
    """A Krylov method. With no `iterations` to go by, it takes as many as the mesh is wide."""
    is_multigrid = preconditioner in _MULTIGRID
    passes = 1.0 if preconditioner in _DIAGONAL else _PASSES[is_multigrid]
    iterations = iterations or (_CYCLES if is_multigrid else math.ceil(size ** (1 / dimension)))
    one = _ITERATION_CALL + (_ITERATION_GIVEN * given + _ITERATION_UNKNOWN * size) / ranks
    set_up = _BUILT_IN[0].call + _PRECONDITIONER_GIVEN[is_multigrid] * given / ranks
    return Work(set_up, set_up, iterations * one * passes)


def of_block(entries: float, is_multigrid: bool) -> Work:
    """A preconditioner and one application of it, for so many entries on all its levels."""
    analysis, factorisation, solve = _BLOCK_ENTRY[is_multigrid]
    return Work(analysis * entries, _BLOCK_CALL + factorisation * entries, solve * entries)


def of_split(entries: float) -> Work:
    """The products with a divergence of so many entries, and with its gradient."""
    return Work(0, _SPLIT_ENTRY * entries, 2 * _GMRES_GIVEN * entries)


def of_gmres(size: float, given: float, ranks: int) -> Work:
    """One iteration without its preconditioner, for so many unknowns and entries on a rank."""
    call = _GMRES_CALL + (_COLLECTIVES_IN_GMRES * _COLLECTIVE if ranks > 1 else 0)
    one = call + _GMRES_GIVEN * given + _GMRES_UNKNOWN * size
    return Work(0, _BLOCK_CALL + _REFILL_GIVEN * given, one)


def of_tested_iteration(one: Work, tested: int, residual: float) -> Work:
    """Solves down to a residual, given one iteration's work and how many the test took."""
    iterations = 1 + tested * math.log(residual, TEST_RESIDUAL)
    return Work(one.analysis, one.factorisation + tested * one.solve, iterations * one.solve)


def of_first_factorisation(work: Work, given: float) -> float:
    """Making a solver, whose test takes two solves, for so many entries on a rank."""
    return _FIRST_CALL + _FIRST_GIVEN * given + work.analysis + work.factorisation + 2 * work.solve


def of_refill(work: Work, given: float, ranks: int, is_tested: bool) -> float:
    """Refilling a solver, for so many entries on a rank."""
    agreement = _COLLECTIVES_IN_REFILL * _COLLECTIVE if ranks > 1 else 0
    test = work.solve if is_tested else 0
    return _REFILL_CALL + _REFILL_GIVEN * given + agreement + work.factorisation + test


def slowest(work: Work, comm: MPI.Comm) -> Work:
    """The greatest of the ranks' costs. Collective."""
    if comm.size == 1:
        return work
    costs = np.array([work.analysis, work.factorisation, work.solve], float)
    comm.Allreduce(MPI.IN_PLACE, costs, MPI.MAX)
    return Work(*costs.tolist())
