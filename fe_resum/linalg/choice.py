"""Ranks the methods for a matrix by what they would cost for the solves that are expected.

Our own `L D U` wins in 1D and 2D, on small or thin bodies in 3D, and wherever a matrix serves very
many solves. MUMPS wins at middle sizes in 3D with few solves, on many ranks, and where pivoting is
needed. Iterations win in 3D from about ten thousand unknowns on.

No optional package is required. Without MUMPS, SuperLU_DIST takes the large matrices, and SciPy's
SuperLU on the first rank takes whatever is left.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal, NamedTuple

from petsc4py import PETSc

from fe_resum.linalg import guesses
from fe_resum.linalg.candidates import Candidate, Direct, Gathered, Iterative, Petsc
from fe_resum.linalg.ldu.ordering import USUAL_PATIENCE
from fe_resum.linalg.petsc_solver import PetscOptions
from fe_resum.linalg.structure import Structure, Traits
from fe_resum.linalg.work import Work

Kind = Literal["mass", "laplace", "general"]

# An iteration is compared with the factors again whenever its solves have grown by this factor.
REVIEW_GROWTH = 1.25
# Below this many unknowns every method is quick, and ours comes first without any estimate.
_SMALLEST_RANKED = 5_000
# Up to this many, each rank has MUMPS factorise the whole matrix, and SuperLU_DIST is not used.
_LARGEST_REDUNDANT = 40_000
# A larger matrix that a package has failed on is called singular: it may not fit on one rank.
_LARGEST_SECOND_OPINION = 200_000
# The estimates are rough, and an iteration may fail. So it must promise to win by this factor.
_ITERATION_HANDICAP = 1.3
# A multiplier that gets no pivot with the usual patience waits for all of its neighbours.
_PATIENCES = (USUAL_PATIENCE, 1.0)
# Noise in the terms of a series shortens its steps. The user's options override these.
_TIGHT: PetscOptions = {"ksp_rtol": 1e-13, "ksp_atol": 1e-300}
# An iteration that needs more is better replaced by the next method.
_GRADIENTS: PetscOptions = {**_TIGHT, "ksp_type": "cg", "ksp_max_it": 1000}
# The best first. Delayed pivots may double the room that MUMPS's analysis foresaw.
_PACKAGES: dict[str, PetscOptions] = {"mumps": {"mat_mumps_icntl_14": 100}, "superlu_dist": {}}


class Demand(NamedTuple):
    """The expected solves with each factorisation, and factorisations with one analysis."""

    solves: float
    factorisations: float = 1.0

    def cost(self, work: Work) -> float:
        """Of one factorisation and its solves."""
        return work.analysis / self.factorisations + work.factorisation + self.solves * work.solve


class Choice:
    """The methods for one pattern. All is collective, and gives the same on every rank.

    Args:
        structure: The matrix.
        kind: "mass" and "laplace" say how the matrix is conditioned, if it proves symmetric.
        options: The user's, which replace the choice.
        prefix: Of PETSc's options.
        dimension: Of the mesh.
        accuracy: What most solves ask for.
        may_factorise: If not, only iterations are ranked, and no method of the user's.

    Attributes:
        is_given: Whether the user has named the method.
    """

    def __init__(
        self,
        structure: Structure,
        kind: Kind,
        options: PetscOptions | None,
        prefix: str,
        dimension: int,
        accuracy: float,
        may_factorise: bool = True,
    ) -> None:
        self.structure, self._kind, self._options = structure, kind, options
        self._may_factorise = may_factorise
        self._prefix, self._dimension, self._accuracy = prefix, dimension, accuracy
        self._size = structure.rows.shape[1]
        self._known: dict[Candidate, Work] = {}
        self._cheapest_factor = 0.0

    def look(self) -> None:
        """Takes note of the matrix's present values."""
        self.is_given = bool(self._options) or _has_command_line_method(self._prefix)
        self._traits = None if self.is_given else self.structure.traits()

    def note(self, candidate: Candidate, work: Work) -> None:
        """Replaces a guess by the counts of a method that has been made, and so analysed."""
        self._known[candidate] = replace(work, analysis=0.0)

    def ranked(self, demand: Demand, current: Candidate | None = None) -> list[Candidate]:
        """The methods to try, the cheapest first. The current one is ready, and only solves."""
        if (traits := self._traits) is None:
            given = Petsc(self._prefix, _TIGHT | (self._options or {}), self._dimension)
            return [given] if self._may_factorise else []
        patiences = _PATIENCES[:1] if traits.full_diagonal else _PATIENCES
        own = [Direct(traits.components, patience, traits.symmetric) for patience in patiences]
        packages = list(self._packages(traits))
        if self._size < _SMALLEST_RANKED and self._may_factorise:
            return [*own, *packages]

        def cost(candidate: Candidate, guess: Work) -> float:
            work = self._known.get(candidate, guess)
            return demand.cost(Work(0, 0, work.solve) if candidate == current else work)

        shape = guesses.Shape.of(self.structure, self._dimension)
        costs: dict[Candidate, float] = {}
        for group, guess in (
            (own, guesses.own_factor(shape, traits)),
            (
                packages,
                guesses.package(shape, self._is_definite(traits), isinstance(packages[0], Petsc)),
            ),
        ):
            # The later ones of a group are only for when the first fails.
            known = next((other for other in group if other in self._known), group[0])
            costs |= dict.fromkeys(group, cost(known, guess))
        # On one rank SciPy's factors are slower than all others.
        costs |= {c: max(costs.values()) for c in packages if isinstance(c, Gathered)}
        costs = costs if self._may_factorise else {}
        # No solve by iteration may cost more than a factor, and none follows one that pivots.
        self._cheapest_factor = budget = min(costs.values(), default=math.inf)
        last_resort = costs[packages[0]] if costs else math.inf
        for candidate, guess in self._iterations(traits, shape, budget / _ITERATION_HANDICAP):
            if (price := _ITERATION_HANDICAP * cost(candidate, guess)) < last_resort:
                costs[candidate] = price
        return sorted(costs, key=costs.__getitem__)

    def factor_in_iterations(self, demand: Demand) -> float:
        """How many times dearer the cheapest factor is than an iteration that has worked; or 0."""
        worked = [demand.cost(work) for c, work in self._known.items() if isinstance(c, Iterative)]
        return self._cheapest_factor / min(worked, default=math.inf)

    def _is_definite(self, traits: Traits) -> bool:
        return self._kind != "general" and traits.full_diagonal and traits.symmetric

    def _packages(self, traits: Traits) -> Iterator[Petsc | Gathered]:
        """The factorisations other than ours, the best first."""
        package, is_small = _package(), self._size <= _LARGEST_REDUNDANT
        if package == "mumps" or (package and not is_small):
            lu = {"pc_type": "lu", "pc_factor_mat_solver_type": package} | _PACKAGES[package]
            halves = package == "mumps" and self._is_definite(traits)
            for method in [lu | {"pc_type": "cholesky"}, lu] if halves else [lu]:
                if self.structure.comm.size > 1 and is_small:
                    inner = {f"redundant_{key}": value for key, value in method.items()}
                    method = {"pc_type": "redundant", **inner}
                yield Petsc(self._prefix, {"ksp_type": "preonly", **method}, self._dimension)
        # SuperLU_DIST fixes its pivots beforehand, and so may fail on a regular matrix.
        if package is None or (package != "mumps" and self._size <= _LARGEST_SECOND_OPINION):
            yield from (Gathered(pivots=False), Gathered(pivots=True))

    def _iterations(
        self, traits: Traits, shape: guesses.Shape, budget: float
    ) -> Iterator[tuple[Candidate, Work]]:
        fields = len(self.structure.hints)
        if self._kind == "mass" and self._is_definite(traits) and fields <= 1:
            # Cut into ranks' blocks, incomplete factors no longer pay.
            for name in ["icc", "jacobi"] if shape.ranks == 1 else ["jacobi"]:
                method = Petsc(self._prefix, {**_GRADIENTS, "pc_type": name}, self._dimension)
                yield method, guesses.mass_iteration(shape)
        elif fields or self._kind != "general":  # or its fields' units could not be told apart
            for by_multigrid in (True, False):
                guess = guesses.iteration(shape, traits, by_multigrid, self._accuracy)
                yield Iterative(by_multigrid, budget), guess


def _package() -> str | None:
    return next((name for name in _PACKAGES if PETSc.Sys.hasExternalPackage(name)), None)


def _has_command_line_method(prefix: str) -> bool:
    database = PETSc.Options(prefix)
    return any(database.hasName(key) for key in ("ksp_type", "pc_type"))
