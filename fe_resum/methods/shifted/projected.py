"""The equation projected on a Krylov basis: its exact solution, and a bound on its error.

With `Z` the resolvent, `g` the shift and `w(t)` the response to the loads, `x = y - w` obeys
`g Z x' + (1 - Z) x = Z (w - g w')`. Projection leaves a residual `r(t)` along the frontier. In a
mode that decays at the rate `a`, the error then obeys `e' + a e = (a + 1 / g) r`. That equation is
solved too, for rates along the edge of a sector that holds the spectrum.
"""

import math

import numpy as np
import scipy.linalg
from numpy.polynomial import chebyshev

from fe_resum.methods.shifted.krylov import KrylovBasis

INTERVALS = 32
_TAYLOR_DEGREE, _TAYLOR_REACH = 11, 0.2
# Smaller eigenvalues of the resolvent are rounding error, of either sign.
_INSTANT = 1e-13


class ProjectedFlow:
    """The weights of a basis's rows as functions of the time since the start.

    Args:
        basis: As it is now; it may grow afterwards.
        start: The coordinates of `x` at time 0.
        loads: Chebyshev coefficients of the weight of each row that is a lift, else zero.
        length: The Chebyshev series are on the times from 0 to this.
        horizon: The last time wanted, at most `length`.

    Attributes:
        times: From 0 to the horizon, doubling at first and then evenly spaced.
        weights: The rows' weights at those times.
        errors: The error along each frontier row, shaped (times, rates of decay, rows).
    """

    def __init__(
        self,
        basis: KrylovBasis,
        start: np.ndarray,
        loads: np.ndarray,
        length: float,
        horizon: float,
    ) -> None:
        inner, frontier, shift = basis.inner, basis.frontier, basis.resolvent.shift
        images, loads = basis.images[: basis.count, : basis.count], loads[: basis.count]
        size, terms = len(inner), loads.shape[1]
        self._size, self._length, self._interval = size, length, horizon / INTERVALS
        differentiate = np.zeros((terms, terms))
        if terms > 1:
            differentiate[:, :-1] = chebyshev.chebder(np.eye(terms), scl=2 / length).T
        forcing = images @ (loads - shift * loads @ differentiate)

        # In Schur's form the stiff modes cannot spoil the slow ones by rounding.
        triangle, rotation = _schur(images[np.ix_(inner, inner)])
        inverse = np.linalg.inv(triangle)
        operator = (inverse - np.eye(size)) / shift
        driven = inverse @ rotation.T @ forcing[inner]
        self._generator = np.zeros((size + terms, size + terms))
        self._generator[:size] = np.hstack([-operator, driven / shift])
        self._generator[size:, size:] = differentiate
        self._output = np.hstack([np.zeros((basis.count, size)), loads])
        self._output[inner, :size] = rotation
        residual = images[np.ix_(frontier, inner)] @ rotation @ np.hstack([inverse, -driven])
        residual[:, size:] += forcing[frontier]

        rates = _edge_rates(operator, horizon)
        fastest = max(_norm(operator), _norm(differentiate), np.abs(rates).max())
        levels = max(math.ceil(math.log2(fastest * self._interval / _TAYLOR_REACH)), 0)
        self._shortest = self._interval / 2**levels
        with np.errstate(all="ignore"):
            self._integrate(
                rotation.T @ start[inner], start[frontier], residual, rates, shift, levels
            )

    def __call__(self, time: float, derivative: int = 0) -> np.ndarray:
        """The rows' weights, or a derivative of them."""
        index = min(max(int(time / self._interval), 0), INTERVALS)
        state, left = self._even_states[index], time - index * self._interval
        for level in reversed(range(len(self._changes) - 1)):
            if left >= self._shortest * 2**level:
                state = state + self._changes[level] @ state
                left -= self._shortest * 2**level
        term = state
        for k in range(1, _TAYLOR_DEGREE + 1 if left else 0):
            term = self._generator @ term * (left / k)
            state = state + term
        for _ in range(derivative):
            state = self._generator @ state
        return self._output @ state

    def _integrate(
        self,
        start: np.ndarray,
        first_error: np.ndarray,
        residual: np.ndarray,
        rates: np.ndarray,
        shift: float,
        levels: int,
    ) -> None:
        """Scaling and squaring, whose stages give the early times and the dense output."""
        size, width, step = self._size, len(self._generator), self._shortest
        even = np.arange(INTERVALS + 1) * self._interval
        states = np.empty((INTERVALS + 1, width))
        states[:, size:] = chebyshev.chebvander(2 * even / self._length - 1, width - size - 1)
        states[0, :size] = start
        column = np.repeat(rates, len(residual))[:, np.newaxis]
        source = (column + 1 / shift) * np.tile(residual, (len(rates), 1))
        error = np.tile(first_error, len(rates))

        # Over one step, the state gains `change @ state` and the errors gain `gain @ state`.
        scaled, identity = step * self._generator, np.eye(width)
        change, gain = np.zeros_like(scaled), np.zeros_like(source)
        for k in range(_TAYLOR_DEGREE, 0, -1):
            gain = step / k * (source + source @ change - column * gain)
            change = (scaled + scaled @ change) / k
        self._changes, early, errors = [change], [], [error]
        for level in range(levels):
            decay = np.exp(-column * (step * 2**level))
            early.append(states[0] + change @ states[0])
            errors.append(decay[:, 0] * error + gain @ states[0])
            gain = decay * gain + gain @ (identity + change)
            change = 2 * change + change @ change
            self._changes.append(change)
        for index in range(INTERVALS):
            states[index + 1, :size] = states[index, :size] + change[:size] @ states[index]
        decay = np.exp(-column[:, 0] * self._interval)
        for gained in states[:-1] @ gain.T:
            error = decay * error + gained
            errors.append(error)

        self._even_states = states
        self.times = np.concatenate([[0], step * 2.0 ** np.arange(levels), even[1:]])
        every_state = np.vstack([states[0], *early, states[1:]])
        self.weights = every_state @ self._output.T
        by_rate = np.reshape(errors, (len(errors), len(rates), len(residual)))
        # An infinitely stiff mode's error is the residual itself.
        self.errors = np.hstack([by_rate, (every_state @ residual.T)[:, np.newaxis]])


def _norm(matrix: np.ndarray) -> float:
    return float(np.abs(matrix).sum(axis=0).max(initial=0.0))


def _is_symmetric(matrix: np.ndarray, level: float) -> bool:
    return _norm(matrix - matrix.T) <= level * _norm(matrix)


def _schur(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if _is_symmetric(matrix, 1e-13):
        values, rotation = np.linalg.eigh((matrix + matrix.T) / 2)
        triangle = np.diag(values)
    else:
        triangle, rotation = scipy.linalg.schur(matrix)
    least = _INSTANT * (_norm(matrix) or 1.0)
    below = np.append(np.abs(np.diag(triangle, -1)), 0)[: len(matrix)]
    instant = np.flatnonzero(np.abs(np.diag(triangle)) + below + np.roll(below, 1) < least)
    triangle[instant, instant] = least
    return triangle, rotation


def _edge_rates(operator: np.ndarray, horizon: float) -> np.ndarray:
    """Decay rates along the edge of a sector that holds the operator's field of values."""
    radii = np.append(0, 2.0 ** np.arange(-1, 13)) / horizon
    if _is_symmetric(operator, 1e-9):
        return radii + max(np.diag(operator).min(initial=0.0), -700 / horizon)
    values = np.linalg.eigvals(operator)
    vertex = max(values.real.min(initial=0.0), -700 / horizon)
    even = (operator + operator.T) / 2 + (1 / horizon - vertex) * np.eye(len(operator))
    try:
        slope = scipy.linalg.eigvalsh(0.5j * (operator - operator.T), even)[-1]
    except np.linalg.LinAlgError:
        slope = np.inf
    # Modes that the basis has not yet seen may be less damped; the weakly damped get no credit.
    damping = 0.0 if slope > 8 else 1 / (1 + 3 * slope)
    radii = np.append(radii, values.imag[values.imag > 0])
    return vertex + radii * (damping + 1j * math.sqrt(1 - damping**2))
