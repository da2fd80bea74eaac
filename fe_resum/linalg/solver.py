"""Factorises a matrix once, by a method chosen from its size and the number of ranks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import Any, Literal

import numpy as np
from petsc4py import PETSc
from scipy.sparse.csgraph import connected_components

from fe_resum.errors import OptionError, StepFailure
from fe_resum.linalg.ldu.ordering import LARGEST_CELL_BLOCK
from fe_resum.linalg.ldu.solver import DirectSolver, TooLarge
from fe_resum.linalg.matrix import Matrix
from fe_resum.linalg.petsc_solver import PetscSolver
from fe_resum.numerics.statistics import Statistics
from fe_resum.parallel import greatest, on_any_rank

Kind = Literal["mass", "laplace", "general"]
type PetscOptions = dict[str, str | float | None]

_LARGEST_REDUNDANT = 40_000
# By dimension. Factors solve faster than iterations at every size; their set-up sets the limits.
_MOST_NODES_PER_RANK = {1: np.inf, 2: 3_000_000, 3: 100_000}
_LARGEST_MUMPS = {1: np.inf, 2: 3_000_000, 3: 200_000}
_FORWARD_ERROR, _BACKWARD_ERROR = 1e-5, 1e-11
_TIGHT = {"ksp_rtol": 1e-13, "ksp_atol": 1e-300}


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

    Attributes:
        method: The one that was chosen.
    """

    def __init__(
        self, matrix: Matrix, kind: Kind, settings: SolverSettings, name: str = ""
    ) -> None:
        self._stats = settings.stats
        if on_any_rank(matrix.comm, not np.isfinite(matrix.petsc.norm())):
            raise UnsolvableMatrix("has entries that are not finite")
        for make in _methods(matrix, kind, settings, settings.prefix + name):
            try:
                self.method = make()
            except TooLarge:
                continue
            self._stats.factorizations += 1
            trusted = isinstance(self.method, PetscSolver) and self.method.is_iterative
            if (trusted and settings.options) or _passes_test(self.method, matrix):
                return
            del self.method
        raise UnsolvableMatrix("is singular")

    def solve(self, right_side: np.ndarray) -> np.ndarray:
        """The solution, in an array that the next solve overwrites; NaN if the data are."""
        started = perf_counter()
        solution = self.method.solve(right_side)
        self._stats.solve_time += perf_counter() - started
        return solution


def _methods(
    matrix: Matrix, kind: Kind, settings: SolverSettings, prefix: str
) -> Iterator[Callable[[], DirectSolver | PetscSolver]]:
    """Methods to try, the fastest first."""
    comm, size = matrix.comm, matrix.petsc.getSize()[0]
    with_options = partial(partial, PetscSolver, matrix, prefix)
    if settings.options or _has_command_line_method(prefix):
        yield with_options(_TIGHT | (settings.options or {}))
        return
    symmetric, cellwise = _symmetry_and_cellwise(matrix)
    full_diagonal = not on_any_rank(comm, not matrix.petsc.getDiagonal().array.all())
    definite = kind != "general" and full_diagonal and symmetric
    limit = _MOST_NODES_PER_RANK[settings.dimension] if definite and not cellwise else np.inf
    for patience in (0.5,) if full_diagonal else (0.5, 1.0):
        yield partial(DirectSolver, matrix, symmetric=symmetric, patience=patience, limit=limit)

    gradients = _TIGHT | {"ksp_type": "cg", "ksp_max_it": 1000}
    if definite and size > _LARGEST_REDUNDANT and kind == "mass":
        # Cut into ranks' blocks, incomplete factors no longer pay.
        for preconditioner in ["icc", "jacobi"] if comm.size == 1 else ["jacobi"]:
            yield with_options(gradients | {"pc_type": preconditioner})
    elif definite and size > _LARGEST_MUMPS[settings.dimension]:
        yield with_options(gradients | {"pc_type": "gamg"})

    pivoting = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
    for method in [pivoting | {"pc_type": "cholesky"}, pivoting] if definite else [pivoting]:
        if comm.size > 1 and size <= _LARGEST_REDUNDANT:
            method = {"pc_type": "redundant"} | {f"redundant_{k}": v for k, v in method.items()}
        yield with_options({"ksp_type": "preonly"} | method)


def _has_command_line_method(prefix: str) -> bool:
    return any(PETSc.Options(prefix).hasName(key) for key in ("ksp_type", "pc_type"))


def _symmetry_and_cellwise(matrix: Matrix) -> tuple[bool, bool]:
    """Whether the matrix is symmetric, and whether it falls apart into small blocks."""
    rows, (first, end) = matrix.rows(), matrix.petsc.getOwnershipRange()
    vector = np.random.default_rng(matrix.comm.rank).uniform(1, 2, end - first)
    transposed = matrix.transposed_product(vector)
    uneven = (np.abs(matrix @ vector - transposed) > 1e-13 * abs(rows).sum(axis=1)).any()
    block = rows if matrix.comm.size == 1 else rows[:, first:end]
    count, parts = connected_components(block, connection="strong")
    # In unlike units, one field's hold on another can be as small as rounding error.
    one_way = count != connected_components(block, return_labels=False)
    large = np.bincount(parts).max(initial=0) > LARGEST_CELL_BLOCK or block.nnz < rows.nnz
    return not on_any_rank(matrix.comm, uneven or one_way), not on_any_rank(matrix.comm, large)


def _passes_test(method: DirectSolver | PetscSolver, matrix: Matrix) -> bool:
    """Whether a known solution comes back: singular matrices often factorise."""
    comm = matrix.comm
    right_side = np.random.default_rng(comm.rank).uniform(1, 2, matrix.petsc.getLocalSize()[0])
    try:
        # The known solution is itself solved for, so its fields have their natural units.
        known = method.solve(right_side).copy()
        right_side = (matrix @ known).copy()
        solution = method.solve(right_side)
    except (PETSc.Error, StepFailure):
        return False
    with np.errstate(invalid="ignore", over="ignore"):
        size = greatest(comm, np.abs(known))
        good = np.abs(solution - known).max(initial=0.0) < _FORWARD_ERROR * size
        if isinstance(method, DirectSolver):  # small pivots show in the residual
            allowed = _BACKWARD_ERROR * (matrix.absolute() @ np.abs(known) + np.abs(right_side))
            good &= (np.abs(matrix @ solution - right_side) <= allowed).all()
    return not on_any_rank(comm, not good)
