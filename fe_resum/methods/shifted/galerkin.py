"""One basis for the displacement and the velocity of a form of second order in time.

Once it holds the modes that the loads excite, a step spans any number of their periods. If more
modes matter than it has room for, as after an impact, the steps follow the fastest of them and cost
more than those of the series.
"""

import math

import numpy as np

from fe_resum.methods.shifted.balance import Balance
from fe_resum.methods.shifted.forcing import Load
from fe_resum.methods.shifted.krylov import KrylovBasis
from fe_resum.methods.shifted.pencil import LinearPencil
from fe_resum.methods.shifted.problem import LinearProblem
from fe_resum.numerics.norm import Norm

# A basis that holds every mode that matters gives steps of any length. One that does not needs
# about a term for each radian of the fastest mode. This part of that cost is staked on the first.
_STAKE = 0.2
# Orthogonalising against so many rows costs as much as the rest of a term.
_ROWS_IN_TERM = 150
_FEWEST_ROWS, _ROWS_PER_LOAD = 100, 20
# A basis may be this many times larger if it then holds every mode.
_WHOLE = 2
# These keep the dense problem to seconds, with modes that are coupled or apart.
_MOST_COUPLED_ROWS, _MOST_ROWS = 500, 1500
# And this the orthogonalisation: a bound on the dofs times the square of the rows.
_MOST_EFFORT = 1e10


def suits_galerkin(pencil: LinearPencil, horizon: float) -> bool:
    """Whether a step is better taken on this basis than as a system of first order. Collective."""
    if not pencil.vibrates:
        return False
    # Over few radians the exact terms matter more than modes, and coupled damping spoils these.
    few = pencil.size <= _WHOLE * _FEWEST_ROWS
    return not pencil.couples_modes or few or _staked_rows(pencil, horizon) > _FEWEST_ROWS


def _staked_rows(pencil: LinearPencil, horizon: float) -> float:
    terms = _STAKE * horizon * pencil.norm.gathered(pencil.frequencies.max(initial=0.0)).max()
    return min(terms, math.sqrt(_ROWS_IN_TERM * terms))


class GalerkinBasis(KrylovBasis):
    """A Krylov basis of `(M + g C + g^2 K)^-1 M`, orthonormal in `M`, and the matrices on it.

    Damping that couples the modes acts like one more load, whose shape the first row gives.
    Boundary data are lifted; a source needs no row of its own.
    """

    _ROWS_TO_ENTER = 6

    def __init__(self, balance: Balance, problem: LinearProblem, horizon: float) -> None:
        pencil, whole = balance.inverse.pencil, problem.tolerance.norm
        fields = [whole.fields[field.index] for field in pencil.fields]
        norm = Norm(whole.scales[: len(pencil.fixed)], fields, whole.comm)
        rows = min(_staked_rows(pencil, horizon), math.sqrt(_MOST_EFFORT / pencil.size))
        if pencil.size <= _WHOLE * max(rows, _FEWEST_ROWS):
            rows = pencil.size + _ROWS_PER_LOAD
        others = _ROWS_PER_LOAD * len(problem.loads)
        capacity = int(max(min(rows, _MOST_ROWS), _FEWEST_ROWS)) + others
        self._counts = (2, 0, 1) if 1 in pencil.matrices else (2, 0)
        super().__init__(balance, problem, norm, capacity, len(self._counts))
        if pencil.couples_modes or not self.symmetric:
            self.vectors = self.vectors[: _MOST_COUPLED_ROWS + others]

    @property
    def symmetric(self) -> bool:
        """Whether the weighted mass and stiffness are."""
        return self.product.is_symmetric(2, 2) and self.product.is_symmetric(0, 2)

    def matrices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mass, the damping and the stiffness on the rows."""
        mass, stiffness, *damping = self._all_products()[len(self.norm.fields) :]
        return mass, damping[0] if damping else np.zeros_like(mass), stiffness

    def tested(self, vector: np.ndarray) -> np.ndarray:
        """A vector of the residual, tested with each row."""
        return self._with_rows((self.product.weights * vector)[np.newaxis], slice(self.count))[0]

    def truncate(self, count: int) -> None:
        """Forgets the last rows, which must be on the frontier."""
        self.frontier = [row for row in self.frontier if row < count]
        self.count, self._measured = count, min(self._measured, count)

    def _weighted(self, vector: np.ndarray) -> np.ndarray:
        return self.product.mass(vector)

    def _start_sequence(self, load: Load) -> None:
        if load.fixes is None:
            self.coordinates(self.inverse.solved(load.values.copy()))
        else:
            self._add_lift(load, self.inverse.extension(load.values))

    def _add_images(self, row: int) -> None:
        self.coordinates(self.inverse.solved(self.pencil.product(2, self.vectors[row])))
        if self.pencil.couples_modes and not self.inner:
            self.coordinates(self.inverse.solved(self.pencil.product(1, self.vectors[row])))

    def _measure(self, new: slice) -> None:
        super()._measure(new)
        pencil, weights, rows = self.pencil, self.product.weights, self.vectors[new]
        matrices = self._products[len(self.norm.fields) :]
        for matrix, count in zip(matrices, self._counts, strict=True):
            forth = [weights * pencil.product(count, row) for row in rows]
            back = [pencil.product(count, weights * row, transposed=True) for row in rows]
            block = self._with_rows(np.array(forth + back), new)
            matrix[: new.stop, new], matrix[new, : new.stop] = (
                block[: len(rows)].T,
                block[len(rows) :],
            )
