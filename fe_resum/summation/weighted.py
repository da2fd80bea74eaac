"""Sums that are a weighted combination of the terms, the same for every entry."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from fe_resum.numerics.norm import Tolerance
from fe_resum.numerics.rounding import EPSILON
from fe_resum.summation.search import scanned, search_reach


class WeightedSum(ABC):
    """Finds its reach from the terms' triangular factors: no vector work or message per trial.

    Attributes:
        amplitude_weight: How many times over an error along the solution itself counts.
    """

    amplitude_weight = 0.0

    def __init__(self, terms: np.ndarray, tolerance: Tolerance) -> None:
        self.terms = terms
        self.tolerance = tolerance

    @abstractmethod
    def weights(self, s: np.ndarray, derivative: int = 0) -> np.ndarray:
        """The terms' weights in the sum or its derivative, shaped (len(s), len(terms))."""

    @abstractmethod
    def error_weights(self, s: np.ndarray) -> np.ndarray:
        """Weights of error estimates, of which the largest counts: (estimates, len(s), terms)."""

    @cached_property
    def factors(self) -> np.ndarray:
        """The terms' triangular factor in each field. Collective when first read."""
        return self.tolerance.norm.factors(self.terms)

    def __call__(self, s: float, derivative: int = 0) -> np.ndarray:
        return self.weights(np.array([s]), derivative)[0] @ self.terms

    def excess(self, s: np.ndarray) -> np.ndarray:
        """The estimated error over the allowed one at each `s`."""
        with np.errstate(all="ignore"):
            weights = np.concatenate([self.weights(s)[np.newaxis], self.error_weights(s)])
            coordinates = weights[:, np.newaxis] @ self.factors.swapaxes(1, 2)
            norms = np.sqrt(np.vecdot(coordinates, coordinates).real)
            # Large terms that cancel leave their rounding errors behind.
            rounding = EPSILON * (self._term_sizes @ np.abs(weights[0]).T)
            errors = np.maximum(norms[1:].max(axis=0), rounding)
            if self.amplitude_weight:
                along = np.abs(np.vecdot(coordinates[0], coordinates[1])) / norms[0]
                errors = np.maximum(errors, self.amplitude_weight * np.fmax(along, 0))
        return self.tolerance.excess(errors.T, norms[0].T)

    def reach(self, limit: float) -> float:
        return search_reach(self.excess, limit, scanned)

    @cached_property
    def _term_sizes(self) -> np.ndarray:
        return np.linalg.norm(self.factors, axis=1)


def powers(s: np.ndarray, count: int, derivative: int = 0) -> np.ndarray:
    """A derivative of `s**k` for k below `count`, shaped (len(s), count)."""
    plain = np.vander(s, count, increasing=True)
    for _ in range(derivative):
        plain[:, 1:] = plain[:, :-1] * np.arange(1, count)
        plain[:, 0] = 0
    return plain
