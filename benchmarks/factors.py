"""The tuned peers' linear algebra: fe_resum's own solver, with as few factorisations as may be."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from scipy.sparse import csr_array, eye_array

from fe_resum.linalg.refillable import RefillableSolver
from fe_resum.linalg.solver import SolverSettings
from fe_resum.numerics.statistics import Statistics


class Factors:
    """Solves with `terms[0] + weight terms[1] + weight**2 terms[2] ...`.

    A new weight refills one factor, so the ordering is found once. A weight that comes back after
    that gets a factor of its own, so a step that wavers does not pay again.

    Args:
        terms: Square matrices.
        stats: Counts the factorisations.
        room: Has entries wherever `replace` may later put one.
    """

    def __init__(
        self, terms: Sequence[csr_array], stats: Statistics, room: csr_array | None = None
    ) -> None:
        parts = [*terms, *([] if room is None else [room])]
        self._pattern = csr_array(sum(map(abs, parts), eye_array(terms[0].shape[0], format="csr")))
        self._pattern.sort_indices()
        self._places = self._pattern.tocoo().coords
        self._values = [term[self._places] for term in terms]
        # Dimension 2 keeps the solver direct at every size of the benchmark.
        self._settings = SolverSettings(None, "", 2, stats)
        self._shared = self._new()
        self._ready: dict[float, RefillableSolver] = {}
        self._seen: set[float] = set()

    def is_ready(self, weight: float) -> bool:
        """Whether a solve would need no factorisation."""
        return _key(weight) in self._ready

    def replace(self, power: int, term: csr_array) -> None:
        """Takes a new term, and forgets every factor."""
        self._values[power] = term[self._places]
        self._ready.clear()
        self._seen.clear()

    def solve(self, weight: float, right_side: np.ndarray) -> np.ndarray:
        """The solution, in an array that the next solve overwrites."""
        key = _key(weight)
        if key not in self._ready:
            solver = self._new() if key in self._seen else self._shared
            self._ready = {k: other for k, other in self._ready.items() if other is not solver}
            values = self._values[-1]
            for term in self._values[-2::-1]:
                values = term + weight * values
            solver.factorise(values)
            self._ready[key] = solver
            self._seen.add(key)
        self._settings.stats.solves += 1
        return self._ready[key].solve(right_side)

    def _new(self) -> RefillableSolver:
        return RefillableSolver(self._pattern, MPI.COMM_SELF, self._settings)


def _key(weight: float) -> float:
    return float(f"{weight:.10g}")  # the same step, whatever its rounding
