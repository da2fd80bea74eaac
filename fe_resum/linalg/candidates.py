"""The ways to solve with a matrix, before they are made."""

from dataclasses import dataclass, field

from fe_resum.linalg.gathered import GatheredSolver, Singular
from fe_resum.linalg.iterative.solver import IterativeSolver
from fe_resum.linalg.ldu.solver import DirectSolver
from fe_resum.linalg.petsc_solver import PetscOptions, PetscSolver
from fe_resum.linalg.structure import Structure

type Method = DirectSolver | GatheredSolver | IterativeSolver | PetscSolver
type Candidate = Direct | Gathered | Iterative | Petsc


@dataclass(frozen=True)
class Direct:
    """Our own factorisation. Equal candidates share an analysis, which symmetry does not affect."""

    components: int
    patience: float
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
            )
        earlier.factorise(structure.rows.data, self.symmetric)
        return earlier


@dataclass(frozen=True)
class Gathered:
    """See `GatheredSolver`."""

    pivots: bool

    def factorised(self, structure: Structure, earlier: Method | None = None) -> Method:
        """Starts anew, since the pivots depend on the values. May raise `Singular`."""
        return GatheredSolver(structure, self.pivots)


@dataclass(frozen=True)
class Iterative:
    """See `IterativeSolver`."""

    by_multigrid: bool
    budget: float = field(compare=False)

    def factorised(self, structure: Structure, earlier: Method | None = None) -> Method:
        """Refills what an equal candidate made earlier, or starts anew; or `NotConverged`."""
        if not isinstance(earlier, IterativeSolver):
            earlier = IterativeSolver(structure, self.by_multigrid)
        earlier.factorise(self.budget)
        return earlier


@dataclass(frozen=True)
class Petsc:
    """One of PETSc's methods."""

    prefix: str
    options: PetscOptions = field(hash=False)
    dimension: int

    def factorised(self, structure: Structure, earlier: Method | None = None) -> Method:
        """Refills what an equal candidate made earlier, or starts anew. May raise `Singular`."""
        # SuperLU_DIST would print its complaint, and then go on without scaling.
        if "superlu_dist" in self.options.values() and structure.has_empty_line():
            raise Singular
        if not isinstance(earlier, PetscSolver):
            return PetscSolver(structure.matrix, self.prefix, self.options, self.dimension)
        earlier.factorise()
        return earlier
