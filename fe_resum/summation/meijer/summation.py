"""Meijer-G summation, of each entry or of orthogonalised terms (Tayeh 2022, section 1.4).

mpmath takes from 0.01 s to seconds for one value. So a step calls it only for fits of degree 0 or 1
to single entries, and never past a singularity.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np
from scipy.linalg import solve_triangular

from fe_resum.errors import OptionError
from fe_resum.numerics.norm import Norm, Tolerance
from fe_resum.numerics.rounding import FEW_OPERATIONS, LONG_SUM
from fe_resum.summation.meijer.hypergeometric import Effort, MeijerSeries
from fe_resum.summation.search import extrapolated, search_reach
from fe_resum.summation.weighted import WeightedSum

_DEPENDENT = LONG_SUM  # a term this close to the span of those before it adds no direction
_ACCURACY = 1e-2  # of the tolerance, so that an approximant's own error stays out of the estimate
_MOST_PARAMETERS = 3  # in a step; mpmath is slow with more


@dataclass(frozen=True, kw_only=True)
class Meijer:
    """The options of summation by Meijer G-functions. Pass the object as `summation`.

    A rational function of k is fitted to the ratios of successive Borel coefficients. The Borel
    transform is then hypergeometric, and its Laplace integral is a Meijer G-function. This is exact
    for hypergeometric series, such as those of `exp`, `log` and `atan`. If the fit or its
    evaluation fails, the order is lowered by two, down to the truncated series. Where the series
    does not converge, one value can take from 0.01 seconds to several seconds.

    Attributes:
        vector: Whether to orthogonalise the coefficients and sum the coordinates in that basis,
            instead of summing each entry. There are at most as many coordinates as the order. By
            default this is done if there are more entries than that.

    Raises:
        OptionError: `vector` is not `True`, `False` or `None`.
    """

    vector: bool | None = None

    def __post_init__(self) -> None:
        if self.vector not in (None, True, False):
            raise OptionError(f"vector must be True, False or None, not {self.vector!r}.")

    def __call__(self, terms: np.ndarray, tolerance: Tolerance) -> "EntrySum | VectorSum":
        """Sums the terms of one step. Steppers call this; to sum a series, use `resum`."""
        accuracy = max(_ACCURACY * tolerance.rtol, LONG_SUM)
        # A step gains too little from a slow G function; lowering the order is far cheaper.
        if self._is_vector(terms, tolerance.norm):
            return VectorSum(terms, tolerance, Effort(accuracy, parameters=0))
        return EntrySum(
            terms, tolerance, Effort(accuracy, parameters=_MOST_PARAMETERS, crosses_cuts=False)
        )

    def _bare_sum(self, terms: np.ndarray, tolerance: Tolerance) -> "EntrySum | VectorSum":
        kind = VectorSum if self._is_vector(terms, tolerance.norm) else EntrySum
        return kind(terms, tolerance, Effort())

    def _is_vector(self, terms: np.ndarray, norm: Norm) -> bool:
        if self.vector is None:
            return bool(norm.gathered(np.array([terms.shape[1]])).sum() >= len(terms))
        return self.vector


def _best_values(series: list[MeijerSeries], s: float, derivative: int, count: int) -> np.ndarray:
    """The values of each series' `count` best approximants, shaped (count, len(series))."""
    with np.errstate(all="ignore"):
        values = [list(islice(one.values(s, derivative), count)) for one in series]
    return np.array(values).reshape(-1, count).T


class EntrySum:
    """Sums each entry on its own, and estimates the error from the next best approximant."""

    def __init__(self, terms: np.ndarray, tolerance: Tolerance, effort: Effort) -> None:
        self.terms, self.tolerance = terms, tolerance
        self._series = [
            MeijerSeries(one, replace(effort, floor=effort.accuracy * abs(one[0])))
            for one in terms.T
        ]

    def __call__(self, s: float, derivative: int = 0) -> np.ndarray:
        return _best_values(self._series, s, derivative, 1)[0].astype(self.terms.dtype)

    def excess(self, s: np.ndarray) -> np.ndarray:
        """The estimated error over the allowed one at each `s`. Collective."""
        best, rough = np.stack([_best_values(self._series, one, 0, 2) for one in s], axis=1)
        with np.errstate(all="ignore"):
            sizes, errors = self.tolerance.norm(np.stack([best, best - rough]))
        return self.tolerance.excess(errors, sizes)

    def reach(self, limit: float) -> float:
        return search_reach(self.excess, limit, partial(extrapolated, max(len(self.terms) - 2, 2)))


class VectorSum(WeightedSum):
    """Sums the coordinates of terms 1 to N along the directions that each adds to those before."""

    def __init__(self, terms: np.ndarray, tolerance: Tolerance, effort: Effort) -> None:
        super().__init__(terms, tolerance)
        sizes = self._term_sizes
        leading = sizes[np.arange(len(sizes)), (sizes > 0).argmax(axis=1)]
        scales = 1 / np.maximum(tolerance.allowed(leading), LONG_SUM * leading.max())
        scales /= scales.max()
        columns = (self.factors * scales[:, np.newaxis, np.newaxis]).reshape(-1, len(terms))
        coordinates, self._pivots = _orthogonalise(columns)
        self._triangle = coordinates[:, self._pivots]
        effort = replace(effort, floor=effort.accuracy * float(np.linalg.norm(columns[:, 0])))
        self._series = [MeijerSeries(row, effort) for row in coordinates]

    def weights(self, s: np.ndarray, derivative: int = 0) -> np.ndarray:
        weights = self._weights_of([_best_values(self._series, one, derivative, 1)[0] for one in s])
        weights[:, 0] = not derivative
        return weights

    def error_weights(self, s: np.ndarray) -> np.ndarray:
        pairs = [_best_values(self._series, one, 0, 2) for one in s]
        return self._weights_of([best - rough for best, rough in pairs])[np.newaxis]

    def reach(self, limit: float) -> float:
        return search_reach(self.excess, limit, partial(extrapolated, max(len(self.terms) - 2, 2)))

    def _weights_of(self, coordinates: list[np.ndarray]) -> np.ndarray:
        weights = np.zeros((len(coordinates), len(self.terms)), dtype=self.terms.dtype)
        if self._pivots:
            solved = solve_triangular(self._triangle, np.transpose(coordinates), check_finite=False)
            weights[:, self._pivots] = solved.T
        return weights


def _orthogonalise(columns: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Gram-Schmidt from column 1 on: the coordinates, and the column that adds each direction."""
    count = columns.shape[1]
    basis = np.zeros_like(columns.T)
    coordinates = np.zeros((count, count), dtype=columns.dtype)
    pivots: list[int] = []
    for k in range(1, count):
        rest, size = columns[:, k], np.linalg.norm(columns[:, k])
        for _ in range(2):
            along = basis.conj() @ rest
            coordinates[:, k] += along
            rest = rest - along @ basis
        coordinates[np.abs(coordinates[:, k]) < FEW_OPERATIONS * size, k] = 0
        if (left := np.linalg.norm(rest)) > _DEPENDENT * size:
            basis[len(pivots)], coordinates[len(pivots), k] = rest / left, left
            pivots.append(k)
    return coordinates[: len(pivots)], pivots
