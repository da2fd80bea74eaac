"""Finds modes that grow, however small they still are.

A long implicit step damps a growing mode, and the error estimate sees nothing of it while the mode
is below the tolerance. So the linearised equation itself is searched, by Arnoldi's method.
"""

import numpy as np

from fe_resum.control.implicit import Pencil
from fe_resum.numerics.norm import Norm

# Solves for a search that finds nothing suspicious, and at most. Each search starts from the
# slowest mode of the last, so a few suffice.
_LEAST_SOLVES, _MOST_SOLVES = 3, 12
# A Ritz value counts once its residual is this small beside its distance from the stable values.
_CONVERGED = 0.3
# Fresh random numbers of this relative size let a search find modes that are new.
_REFRESHMENT = 0.3
# A vector that adds less than this to the basis ends the search.
_EXHAUSTED = 1e-9
# Algebraic modes have the value 0, which a chain of them lets rounding move by up to this.
_ALGEBRAIC = 0.03


class InstabilitySearch:
    """Remembers the slowest mode from one search to the next.

    Args:
        has_singular_mass: Whether there may be modes that only algebraic equations hold.
    """

    def __init__(self, *, has_singular_mass: bool) -> None:
        self._least_value = _ALGEBRAIC if has_singular_mass else 0.0
        self._mode: np.ndarray | float = 0.0
        self._searches = 0

    def __call__(
        self, pencil: Pencil, shift: float, weights: np.ndarray, norm: Norm, least: float
    ) -> tuple[float, int]:
        """The fastest rate of growth if it exceeds `least`, else 0; and the solves. Collective.

        Args:
            pencil: Factorised.
            shift: Its shift.
            weights: Make the entries of a vector comparable; zero for those that do not count.
            norm: Joins the ranks.
            least: Slower growth is of no concern.
        """

        def products(rows: np.ndarray, vector: np.ndarray) -> np.ndarray:
            return norm.gathered(rows @ vector).sum(axis=0)

        self._searches += 1
        seed = self._searches, 0 if norm.comm is None else norm.comm.rank
        fresh = np.random.default_rng(seed).standard_normal(len(weights)) * (weights > 0)
        start = self._mode + _REFRESHMENT * fresh / np.sqrt(products(fresh, fresh) or 1.0)
        inverse = np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)
        # The first step only removes what boundary data and constraints forbid.
        start = weights * pencil.propagated(inverse * start)
        if not 0 < (length := np.sqrt(products(start, start))) < np.inf:
            return 0.0, 1
        basis, images = start[np.newaxis] / length, np.zeros((_MOST_SOLVES, _MOST_SOLVES))
        for count in range(1, _MOST_SOLVES):
            image = weights * pencil.propagated(inverse * basis[-1])
            for _ in range(2):
                parts = products(basis, image)
                image -= parts @ basis
                images[:count, count - 1] += parts
            images[count, count - 1] = left = np.sqrt(products(image, image))
            if not np.isfinite(left):
                return 0.0, count + 1
            values, vectors = np.linalg.eig(images[:count, :count])
            # A mode of rate r has the value 1 / (1 - shift * r); those that decay lie in a disc.
            outside = np.abs(values - 0.5) - 0.5
            rates = np.real(1 - 1 / np.where(values == 0, 1, values)) / shift
            suspicious = (
                (rates > least) & (outside > _EXHAUSTED) & (abs(values) >= self._least_value)
            )
            certain = suspicious & (left * np.abs(vectors[-1]) < _CONVERGED * outside)
            settled = count + 1 >= _LEAST_SOLVES and (certain == suspicious).all()
            if settled or left < _EXHAUSTED or count + 1 == _MOST_SOLVES:
                break
            basis = np.vstack([basis, image / left])
        chosen = np.where(certain, rates, -np.inf) if certain.any() else np.abs(values)
        self._mode = np.real(vectors[:, chosen.argmax()]) @ basis
        return float(rates[certain].max(initial=0.0)), count + 1
