"""The methods worth trying for a matrix, from its traits, its size and the number of ranks."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from petsc4py import PETSc

from fe_resum.linalg.ldu.solver import DirectSolver
from fe_resum.linalg.petsc_solver import PetscOptions, PetscSolver
from fe_resum.linalg.structure import Structure

Kind = Literal["mass", "laplace", "general"]
type Method = DirectSolver | PetscSolver
type Candidate = Direct | Petsc

_LARGEST_REDUNDANT = 40_000
# By dimension. Factors solve faster than iterations at every size; their set-up sets the limits.
_MOST_NODES_PER_RANK = {1: np.inf, 2: 3_000_000, 3: 100_000}
_LARGEST_MUMPS = {1: np.inf, 2: 3_000_000, 3: 200_000}
# Half of a multiplier's neighbours nearly always give it a pivot, and with less fill than all.
_PATIENCES = (0.5, 1.0)
_TIGHT: PetscOptions = {"ksp_rtol": 1e-13, "ksp_atol": 1e-300}
# An iteration that needs more is better replaced by the next method.
_GRADIENTS: PetscOptions = {**_TIGHT, "ksp_type": "cg", "ksp_max_it": 1000}
# Delayed pivots may double the room that MUMPS's analysis foresaw.
_PIVOTING: PetscOptions = {
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 100,
}


@dataclass(frozen=True)
class Direct:
    """Our own factorisation. Equal candidates share an analysis, which symmetry does not affect."""

    components: int
    patience: float
    limit: float
    symmetric: bool = field(compare=False)

    def factorised(self, structure: Structure, earlier: Method | None = None) -> Method:
        """Refills what an equal candidate made earlier, or starts anew. May raise `TooLarge`."""
        if not isinstance(earlier, DirectSolver):
            earlier = DirectSolver(
                structure.rows,
                structure.comm,
                components=self.components,
                multipliers=structure.multipliers,
                patience=self.patience,
                limit=self.limit,
            )
        earlier.factorise(structure.rows.data, self.symmetric)
        return earlier


@dataclass(frozen=True)
class Petsc:
    """One of PETSc's methods."""

    prefix: str
    options: PetscOptions = field(hash=False)
    dimension: int

    def factorised(self, structure: Structure, earlier: Method | None = None) -> Method:
        """Refills what an equal candidate made earlier, or starts anew."""
        if not isinstance(earlier, PetscSolver):
            return PetscSolver(structure.matrix, self.prefix, self.options, self.dimension)
        earlier.factorise()
        return earlier


def candidates(
    structure: Structure, kind: Kind, options: PetscOptions | None, prefix: str, dimension: int
) -> Iterator[Candidate]:
    """Methods to try for the present values, the fastest first. Collective."""
    if options or _has_command_line_method(prefix):
        yield Petsc(prefix, _TIGHT | (options or {}), dimension)
        return
    traits = structure.traits()
    definite = kind != "general" and traits.full_diagonal and traits.symmetric
    ranks, size = structure.comm.size, structure.rows.shape[1]
    limit = _MOST_NODES_PER_RANK[dimension] if definite and not traits.cellwise else np.inf
    # A limit that cannot bind must not tell two candidates apart.
    limit = limit if size // traits.components > limit else np.inf
    for patience in _PATIENCES[:1] if traits.full_diagonal else _PATIENCES:
        yield Direct(traits.components, patience, limit, traits.symmetric)

    if definite and size > _LARGEST_REDUNDANT and kind == "mass":
        # Cut into ranks' blocks, incomplete factors no longer pay.
        for preconditioner in ["icc", "jacobi"] if ranks == 1 else ["jacobi"]:
            yield Petsc(prefix, {**_GRADIENTS, "pc_type": preconditioner}, dimension)
    elif definite and size > _LARGEST_MUMPS[dimension]:
        yield Petsc(prefix, {**_GRADIENTS, "pc_type": "gamg"}, dimension)

    for method in [_PIVOTING | {"pc_type": "cholesky"}, _PIVOTING] if definite else [_PIVOTING]:
        if ranks > 1 and size <= _LARGEST_REDUNDANT:
            method = {"pc_type": "redundant", **{f"redundant_{k}": v for k, v in method.items()}}
        yield Petsc(prefix, {"ksp_type": "preonly", **method}, dimension)


def _has_command_line_method(prefix: str) -> bool:
    database = PETSc.Options(prefix)
    return any(database.hasName(key) for key in ("ksp_type", "pc_type"))
