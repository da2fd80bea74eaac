"""An exact Navier-Stokes flow with no-slip walls, on the unit square or cube."""

from itertools import combinations

import numpy as np
from numpy.polynomial import Chebyshev


class ExactFlow:
    """The velocity `cos(t) U(x)`, where `U` is the curl of lopsided bumps, and its force."""

    def __init__(self, dimension: int, nu: float) -> None:
        self.dimension, self.nu = dimension, nu
        self.bumps = [
            Chebyshev.interpolate(_bump, 30, domain=(0, 1), args=(tilt,))
            for tilt in (0.5, -0.8, 0.3)[:dimension]
        ]

    def velocity(self, t: float, x: np.ndarray) -> np.ndarray:
        return np.cos(t) * self._shape(x)

    def force(self, t: float, x: np.ndarray) -> list[np.ndarray]:
        axes = range(self.dimension)
        u = self._shape(x)
        convection = sum(u[axis] * self._shape(x, axis) for axis in axes)
        diffusion = self.nu * sum(self._shape(x, axis, axis) for axis in axes)
        sine, cosine = np.sin(t), np.cos(t)
        return [cosine**2 * convection[i] - sine * u[i] - cosine * diffusion[i] for i in axes]

    def relative_error(self, t: float, velocity) -> float:
        """The L2 distance of `velocity(x)` from the flow, relative to it, by random sampling."""
        x = np.random.default_rng(0).random((self.dimension, 20_000))
        exact = self.velocity(t, x)
        return float(np.linalg.norm(velocity(x) - exact) / np.linalg.norm(exact))

    def _shape(self, x: np.ndarray, *derivatives: int) -> np.ndarray:
        u = np.zeros_like(x)
        for i, j in combinations(range(self.dimension), 2):
            u[i] += self._potential(x, j, *derivatives)
            u[j] -= self._potential(x, i, *derivatives)
        return u

    def _potential(self, x: np.ndarray, *derivatives: int) -> np.ndarray:
        factors = [bump.deriv(derivatives.count(i))(x[i]) for i, bump in enumerate(self.bumps)]
        return np.prod(factors, axis=0) / np.pi


def _bump(x: np.ndarray, tilt: float) -> np.ndarray:
    return np.exp(tilt * x) * np.sin(np.pi * x) ** 2
