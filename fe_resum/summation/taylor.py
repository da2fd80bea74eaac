"""The truncated series itself."""

import numpy as np

from fe_resum.summation.weighted import WeightedSum, powers


class TaylorSum(WeightedSum):
    """The Taylor polynomial."""

    def weights(self, s: np.ndarray, derivative: int = 0) -> np.ndarray:
        return powers(s, len(self.terms), derivative)

    def error_weights(self, s: np.ndarray) -> np.ndarray:
        # The last two terms, since one of them vanishes in an even or odd series.
        count = len(self.terms)
        last = np.eye(count)[max(count - 2, min(2, count - 1)) :]
        return last[:, np.newaxis] * self.weights(s)
