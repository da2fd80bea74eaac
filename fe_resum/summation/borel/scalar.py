"""The Borel-Pade-Laplace sum of one bare series, integrated to rounding error."""

import math

import numpy as np
import scipy

from fe_resum.summation.bare_pade import pade
from fe_resum.summation.borel.field import laguerre_rule

_ON_PATH = 0.01  # poles within this angle of the path count as lying on it
_WIDEST = 1.4  # beyond this angle the Laplace kernel hardly decays
# The rule's error is about exp(-pi * sector / step), which this puts below rounding.
_STEPS_PER_SECTOR = 16
# The least bounds the work in a narrow sector; the greatest resolves the kernel in a wide one.
_LEAST_STEP, _GREATEST_STEP = 1e-3, 0.08
# What lies outside these ends is below rounding; a growing numerator moves the last one out.
_FIRST_LOG_NODE, _LAST_NODE = -48, 45


class BorelIntegral:
    """Keeps every pole, since a bare series may truly have one on the path.

    The sum is then the mean of those on either side: the principal value.
    """

    def __init__(
        self,
        series: np.ndarray,
        degrees: tuple[int, int],
        points: int | None,
        direction: float,
        noise: float,
    ) -> None:
        self.start = series[0]
        self.real = np.isrealobj(series) and not direction
        transform = series[1:] / scipy.special.factorial(np.arange(len(series) - 1))
        self.transform = pade(transform[:, np.newaxis], degrees, noise)
        if points:
            self.nodes, self.weights = laguerre_rule(points, direction)
        else:
            angles = np.angle(self.transform.poles())
            sectors = {_free_sector(angles, direction, side) for side in (1, -1)}
            rules = [_trapezoid_rule(*sector, degrees[0]) for sector in sorted(sectors)]
            self.nodes, self.weights = np.hstack(rules) / [[1], [len(rules)]]

    def __call__(self, t: np.ndarray, derivative: int = 0) -> np.ndarray:
        """The sum or its derivative, shaped (len(t), 1)."""
        values = np.array([self._at(time, derivative) for time in t]).reshape(-1, 1)
        return values.real if self.real else values.astype(complex)

    def _at(self, t: float, derivative: int) -> complex:
        found = [value[:, 0] for value in self.transform.derivatives(t * self.nodes, derivative)]
        weights = self.weights * self.nodes ** max(derivative - 1, 0)
        if derivative == 0:
            return self.start + t * (weights @ found[0])
        return weights @ (derivative * found[-2] + t * self.nodes * found[-1])


def _free_sector(angles: np.ndarray, direction: float, side: int) -> tuple[float, float]:
    """The angles that bound the sector without poles just to one side of the path."""
    counterclockwise = angles - direction > side * _ON_PATH
    lower = angles[~counterclockwise].max(initial=-_WIDEST)
    upper = angles[counterclockwise].min(initial=_WIDEST)
    return lower, upper


def _trapezoid_rule(lower: float, upper: float, degree: int) -> np.ndarray:
    """Nodes and weights against exp(-x) on the sector's bisector, evenly spaced in log x."""
    angle = (lower + upper) / 2
    step = min(max((upper - lower) / _STEPS_PER_SECTOR, _LEAST_STEP), _GREATEST_STEP)
    end = math.log((_LAST_NODE + 2 * degree) / math.cos(angle))
    nodes = np.exp(step * np.arange(round(_FIRST_LOG_NODE / step), end / step) + 1j * angle)
    return np.array([nodes, step * nodes * np.exp(-nodes)])
