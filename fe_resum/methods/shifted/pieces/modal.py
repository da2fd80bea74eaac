"""`M u'' + C u' + K u + f = 0` projected on some rows of a basis, and its exact solution.

Displacement and velocity are each a sum of those rows and of lifts of the boundary data. The lifts
are made orthogonal to the rows in the mass, so that no derivative of the data is needed.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from fe_resum.methods.shifted.pieces.exponential import Exponential
from fe_resum.methods.shifted.work import Work

# Multiplications over the cube of the size, for the modes of a projected matrix.
_DECOMPOSITIONS = 12
# Rigid motions and buckling modes need a shift of the stiffness; the least that serves is taken.
_SHIFTS = 100.0 ** np.arange(20)


@dataclass(frozen=True)
class Projection:
    """The equation on all rows of a basis. The first index of a matrix is the test function's.

    Attributes:
        coupled: Whether the damping couples the modes.
        symmetric: Whether the mass and the stiffness are, but for rounding.
        force: Chebyshev coefficients of `f` on each row.
        lifted: Those of each lift's weight in the displacement and in the velocity; else zero.
        start: The other rows' weights in the displacement and in the velocity at time 0.
        length: The Chebyshev series are on the times from 0 to this.
    """

    mass: np.ndarray
    damping: np.ndarray
    stiffness: np.ndarray
    coupled: bool
    symmetric: bool
    force: np.ndarray
    lifted: np.ndarray
    start: np.ndarray
    length: float


class ModalFlow:
    """The rows' weights in the displacement and the velocity, as functions of time.

    Args:
        equation: On all rows.
        rows: The orthonormal rows to solve on.
        horizon: The last time wanted.
        work: Is told the cost.
        rate: The early times resolve at least this rate.

    Attributes:
        times: From 0 to the horizon, doubling at first and then evenly spaced.
        weights: At those times, shaped (2, times, all rows).
        rate: The fastest rate that they resolve.
    """

    def __init__(
        self, equation: Projection, rows: list[int], horizon: float, work: Work, rate: float = 0.0
    ) -> None:
        self._rows, self._work, size = rows, work, len(rows)
        mass, damping, stiffness = equation.mass, equation.damping, equation.stiffness
        mass, damping, stiffness = mass[rows], damping[rows], stiffness[rows]
        force = equation.force[rows]
        if not equation.symmetric:
            inverse = np.linalg.inv(mass[:, rows])
            mass, damping, stiffness, force = (
                inverse @ part for part in (mass, damping, stiffness, force)
            )
        overlap = mass @ equation.lifted
        self._lifted = equation.lifted.copy()
        self._lifted[:, rows] -= overlap
        force = force + stiffness @ self._lifted[0] + damping @ self._lifted[1]
        start = equation.start[:, rows] + chebyshev.chebval(-1, np.moveaxis(overlap, -1, 0))

        stiffness = stiffness[:, rows]
        squares, self._modes = _modes((stiffness + stiffness.T) / 2, horizon)
        modes, force = self._modes, self._modes.T @ force
        # A displacement times this is like a velocity, which keeps the system near to normal.
        self._scales = scales = np.sqrt(np.abs(squares) + 1 / horizon**2)
        start = np.stack([start[0] @ modes * scales, start[1] @ modes], axis=1)
        damped = damping[:, rows] @ modes
        drag = np.vecdot(modes.T, damped.T)
        if equation.symmetric and not equation.coupled:
            system = np.zeros((size, 2, 2 + force.shape[1]))
            system[:, 0, 1], system[:, 1, 0] = scales, -squares / scales
            system[:, 1, 1], system[:, 1, 2:] = -drag, -force
        else:
            elastic = np.diag(squares)
            if not equation.symmetric:
                elastic += modes.T @ (stiffness - stiffness.T) @ modes / 2
            system = np.zeros((1, 2 * size, 2 * size + force.shape[1]))
            displacements, velocities = slice(0, 2 * size, 2), slice(1, 2 * size, 2)
            system[0, displacements, velocities] = np.diag(scales)
            system[0, velocities, displacements] = -elastic / scales
            system[0, velocities, velocities] = -modes.T @ damped
            system[0, velocities, 2 * size :] = -force
            start = start.reshape(1, 2 * size)
        self._speeds = np.abs(squares) / (scales + np.abs(drag))
        with np.errstate(all="ignore"):
            self._solution = solution = Exponential(
                system, start, equation.length, horizon, rate, work
            )
            self.weights = self._weights(solution.states, solution.polynomials)
        self.times, self.rate = solution.times, solution.rate
        work.add(calls=80, dense=(_DECOMPOSITIONS * size + 4000) * size**2)

    def __call__(self, time: float, derivative: int = 0) -> np.ndarray:
        """The weights, shaped (2, all rows), or a derivative of them."""
        state, polynomials = self._solution(time, derivative)
        return self._weights(state[np.newaxis], polynomials[np.newaxis])[:, 0]

    def released(self, displacements: np.ndarray) -> np.ndarray:
        """About the greatest velocities that follow if these weights are let go."""
        velocities = np.zeros_like(displacements)
        in_modes = displacements[:, self._rows] @ self._modes
        velocities[:, self._rows] = in_modes * self._speeds @ self._modes.T
        return velocities

    def _weights(self, states: np.ndarray, polynomials: np.ndarray) -> np.ndarray:
        states = states.reshape(len(states), len(self._rows), 2)
        weights = polynomials @ self._lifted.swapaxes(1, 2)
        weights[0][:, self._rows] += states[..., 0] / self._scales @ self._modes.T
        weights[1][:, self._rows] += states[..., 1] @ self._modes.T
        self._work.add(calls=8, dense=(2 * len(states) + 10) * self._modes.size)
        return weights


def _modes(stiffness: np.ndarray, horizon: float) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and eigenvectors. A square root spares the digits of the low modes."""
    if not np.isfinite(stiffness).all():
        raise FloatingPointError
    for shift in _SHIFTS / horizon**2:
        try:
            root = np.linalg.cholesky(stiffness + shift * np.eye(len(stiffness)))
            modes, values, _ = np.linalg.svd(root)
        except np.linalg.LinAlgError:
            continue
        return values**2 - shift, modes
    raise FloatingPointError
