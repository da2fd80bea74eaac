"""A system of first order projected on a Krylov basis: its solution, and a bound on its error.

With `Z` the resolvent, `g` the shift and `w(t)` the response to the loads, `x = y - w` obeys
`g Z x' + (1 - Z) x = Z (w - g w')`. Projection leaves a residual `r(t)` along the frontier. In a
mode that decays at the rate `a`, the error then obeys `e' + a e = (a + 1 / g) r`. That equation is
solved too, for rates along the edge of a sector that holds the spectrum.
"""

import math

import numpy as np
import scipy.linalg

from fe_resum.methods.shifted.krylov import KrylovBasis
from fe_resum.methods.shifted.pieces.exponential import (
    INTERVALS,
    TAYLOR_DEGREE,
    Exponential,
    differentiation,
    matrix_norm,
)
from fe_resum.numerics.rounding import SOLVE

# Rates times the horizon, from modes that do not change to those that follow the residual.
_RADII = np.append(0, 2.0 ** np.arange(-1, 13))
# An operator this near to symmetry has no oscillation that a step could show.
_NEARLY_SYMMETRIC = 1e-9
# The exponential of more than this overflows.
_MOST_GROWTH = 700
# Modes that the basis has not yet seen may be less damped, so the sector is made this much
# wider. Beyond the given slope of its edge, damping gets no credit at all.
_WIDENING, _STEEPEST = 3, 8
# Multiplications over the cube of the size, for the decompositions of a projected matrix.
_DECOMPOSITIONS = 150


class ProjectedFlow:
    """The weights of a basis's rows as functions of the time since the start.

    Args:
        basis: As it is now; it may grow afterwards.
        images: The resolvent's matrix in the basis.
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
        images: np.ndarray,
        start: np.ndarray,
        loads: np.ndarray,
        length: float,
        horizon: float,
    ) -> None:
        inner, frontier, shift = basis.inner, basis.frontier, basis.inverse.shift
        loads, size, work = loads[: basis.count], len(inner), basis.pencil.work
        differentiate = differentiation(loads.shape[1], length)
        forcing = images @ (loads - shift * loads @ differentiate)

        # In Schur's form the stiff modes cannot spoil the slow ones by rounding.
        triangle, rotation = _schur(images[np.ix_(inner, inner)])
        inverse = np.linalg.inv(triangle)
        operator = (inverse - np.eye(size)) / shift
        driven = inverse @ rotation.T @ forcing[inner]
        self._output = np.hstack([np.zeros((basis.count, size)), loads])
        self._output[inner, :size] = rotation
        residual = images[np.ix_(frontier, inner)] @ rotation @ np.hstack([inverse, -driven])
        residual[:, size:] += forcing[frontier]

        rates = _edge_rates(operator, horizon)
        generator = np.block(
            [[-operator, driven / shift], [np.zeros((len(differentiate), size)), differentiate]]
        )
        first = rotation.T @ start[inner]
        with np.errstate(all="ignore"):
            self._solution = solution = Exponential(
                generator[np.newaxis, :size],
                first[np.newaxis],
                length,
                horizon,
                np.abs(rates).max(),
                work,
            )
            states = np.hstack([solution.states[:, 0], solution.polynomials])
            self.times, self.weights = solution.times, states @ self._output.T
            self.errors = self._errors(generator, states, start[frontier], residual, rates, shift)
        products = TAYLOR_DEGREE + len(solution.changes)
        errors = 4 * products * len(rates) * residual.size * len(generator)
        work.add(calls=250 + 12 * products, dense=_DECOMPOSITIONS * size**3 + errors)

    def __call__(self, time: float, derivative: int = 0) -> np.ndarray:
        """The rows' weights, or a derivative of them."""
        state, polynomials = self._solution(time, derivative)
        return self._output @ np.append(state, polynomials)

    def _errors(
        self,
        generator: np.ndarray,
        states: np.ndarray,
        first: np.ndarray,
        residual: np.ndarray,
        rates: np.ndarray,
        shift: float,
    ) -> np.ndarray:
        """Follows the stages of the solution's scaling and squaring."""
        column = np.repeat(rates, len(residual))[:, np.newaxis]
        source = (column + 1 / shift) * np.tile(residual, (len(rates), 1))
        error, step = np.tile(first, len(rates)), self.times[1]

        # Over one step, the state gains `change @ state` and the errors gain `gain @ state`.
        scaled = step * generator
        change, gain = np.zeros_like(scaled), np.zeros_like(source)
        for k in range(TAYLOR_DEGREE, 0, -1):
            gain = step / k * (source + source @ change - column * gain)
            change = (scaled + scaled @ change) / k
        errors = [error]
        for time, (upper, lower) in zip(self.times[1:], self._solution.changes[:-1], strict=False):
            size, decay = upper.shape[1], np.exp(-column * time)
            errors.append(decay[:, 0] * error + gain @ states[0])
            change[:size], change[size:, size:] = upper[0], lower
            gain = (1 + decay) * gain + gain @ change
        decay = np.exp(-column[:, 0] * self.times[-INTERVALS])
        for gained in np.vstack([states[0], states[-INTERVALS:-1]]) @ gain.T:
            error = decay * error + gained
            errors.append(error)
        by_rate = np.reshape(errors, (len(errors), len(rates), len(residual)))
        # An infinitely stiff mode's error is the residual itself.
        return np.hstack([by_rate, (states @ residual.T)[:, np.newaxis]])


def _is_symmetric(matrix: np.ndarray, level: float) -> bool:
    return matrix_norm(matrix - matrix.T) <= level * matrix_norm(matrix)


def _schur(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if _is_symmetric(matrix, SOLVE):
        values, rotation = np.linalg.eigh((matrix + matrix.T) / 2)
        triangle = np.diag(values)
    else:
        triangle, rotation = scipy.linalg.schur(matrix)
    # Smaller eigenvalues of the resolvent are rounding error, of either sign.
    least = SOLVE * (matrix_norm(matrix) or 1.0)
    below = np.append(np.abs(np.diag(triangle, -1)), 0)[: len(matrix)]
    instant = np.flatnonzero(np.abs(np.diag(triangle)) + below + np.roll(below, 1) < least)
    triangle[instant, instant] = least
    return triangle, rotation


def _edge_rates(operator: np.ndarray, horizon: float) -> np.ndarray:
    """Decay rates along the edge of a sector that holds the operator's field of values."""
    radii = _RADII / horizon
    if _is_symmetric(operator, _NEARLY_SYMMETRIC):
        return radii + max(np.diag(operator).min(initial=0.0), -_MOST_GROWTH / horizon)
    values = np.linalg.eigvals(operator)
    vertex = max(values.real.min(initial=0.0), -_MOST_GROWTH / horizon)
    even = (operator + operator.T) / 2 + (1 / horizon - vertex) * np.eye(len(operator))
    try:
        slope = scipy.linalg.eigvalsh(0.5j * (operator - operator.T), even)[-1]
    except np.linalg.LinAlgError:
        slope = np.inf
    damping = 0.0 if slope > _STEEPEST else 1 / (1 + _WIDENING * slope)
    radii = np.append(radii, values.imag[values.imag > 0])
    return vertex + radii * (damping + 1j * math.sqrt(1 - damping**2))
