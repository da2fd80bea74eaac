"""How large an error one implicit step may make."""

import math
from dataclasses import dataclass

import numpy as np

# Errors add up while the solution changes. Each change by a factor e may cost this many
# tolerances, so that a decay by the factor 1e6 of the default atol stays within ten.
_PER_E_FOLD = 0.7
# No accepted step is longer than this many resolving ones.
_FASTEST_DECAY = 1.5
# For a tolerance that is absolute only, whose relative size is not known.
_USUAL_RTOL = 1e-6


def resolving_step(rtol: float) -> float:
    """The step, in e-folding times, at which order 5 follows an exponential accurately enough."""
    return (6 * _PER_E_FOLD * (rtol or _USUAL_RTOL)) ** (1 / 5)


def step_share(rtol: float) -> float:
    """The fraction of the tolerance that one step may use."""
    return _PER_E_FOLD * resolving_step(rtol)


def envelope(before: np.ndarray, sizes: np.ndarray, rtol: float) -> np.ndarray:
    """The sizes that a step's errors are relative to, given those of the step before.

    They follow any decay that the steps resolve, but not a passage through zero. There the errors
    from before outweigh any new one, and ever shorter steps would gain nothing.
    """
    return np.maximum(sizes, before * math.exp(-_FASTEST_DECAY * resolving_step(rtol)))


@dataclass(frozen=True)
class ErrorScale:
    """Measures errors in units of what a step may make.

    Attributes:
        allowed: That error, in each field.
        noise: What rounding alone leaves in each field, which no shorter step would cure.
    """

    allowed: np.ndarray
    noise: np.ndarray | float = 0.0

    def __call__(self, errors: np.ndarray, amplification: float = 1.0) -> float:
        """The worst field's error, less the noise as amplified in it; infinite for NaN."""
        worst = float(((errors - amplification * self.noise) / self.allowed).max())
        return max(worst, 0.0) if worst == worst else np.inf

    def of_order(self, order: int, difference: np.ndarray) -> float:
        """The local error of a formula, from the sizes of the first difference that it lacks."""
        return self.of_orders(difference[np.newaxis], order)[0]

    def of_orders(self, differences: np.ndarray, lowest: int = 0) -> list[float]:
        """The same for one order after another, from a row of sizes for each."""
        counts = np.arange(lowest + 1, lowest + 1 + len(differences))
        excess = (differences - 2.0 ** counts[:, np.newaxis] * self.noise) / self.allowed
        worst = np.maximum(excess.max(axis=1), 0.0) / counts
        return np.where(worst == worst, worst, np.inf).tolist()
