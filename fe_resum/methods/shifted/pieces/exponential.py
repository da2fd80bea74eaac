"""Small linear systems with polynomial forcing, solved exactly by scaling and squaring."""

import math

import numpy as np
from numpy.polynomial import chebyshev

from fe_resum.methods.shifted.work import Work

# The solution is known at the ends of this many equal parts of the horizon.
INTERVALS = 32
# A Taylor polynomial of this degree gives every digit of an exponential up to this argument.
TAYLOR_DEGREE, _TAYLOR_REACH = 11, 0.2
# A product with one of many tiny blocks costs as much as this many multiplications.
_BLOCK_OVERHEAD = 1500


def differentiation(terms: int, length: float) -> np.ndarray:
    """Takes the values of the Chebyshev polynomials on (0, length) to their derivatives."""
    matrix = np.zeros((terms, terms))
    if terms > 1:
        matrix[:, :-1] = chebyshev.chebder(np.eye(terms), scl=2 / length).T
    return matrix


def matrix_norm(matrices: np.ndarray) -> float:
    """The greatest sum of the magnitudes in a column."""
    return float(np.abs(matrices).sum(axis=-2).max(initial=0.0))


class Exponential:
    """`x' = system @ (x, T(t))` for each of some blocks, with Chebyshev polynomials `T`.

    Args:
        system: Shaped (blocks, size, size + terms).
        start: Shaped (blocks, size).
        length: The polynomials are on the times from 0 to this.
        horizon: The last time wanted, at most `length`.
        rate: The early times resolve at least this rate.
        work: Is told the cost.

    Attributes:
        times: From 0 to the horizon, doubling at first and then evenly spaced.
        states, polynomials: `x` and `T` at those times.
        rate: The fastest rate that they resolve.
        changes: For each doubling time and the first even one, what `x` and `T` gain in so long:
            a matrix that acts on both, and one that acts on `T`.
    """

    def __init__(
        self,
        system: np.ndarray,
        start: np.ndarray,
        length: float,
        horizon: float,
        rate: float,
        work: Work,
    ) -> None:
        blocks, self._size, width = system.shape
        operator, terms = system[..., : self._size], width - self._size
        self._work, self._interval = work, horizon / INTERVALS
        differentiate = differentiation(terms, length)
        self._generator = system, differentiate
        self.rate = max(matrix_norm(operator), matrix_norm(differentiate), rate, 1 / horizon)
        if not math.isfinite(self.rate):
            raise FloatingPointError
        levels = max(math.ceil(math.log2(self.rate * self._interval / _TAYLOR_REACH)), 0)
        step = self._interval / 2**levels
        even = np.arange(1, INTERVALS + 1) * self._interval
        self.times = np.concatenate([[0], step * 2.0 ** np.arange(levels), even])
        self.polynomials = chebyshev.chebvander(2 * self.times / length - 1, terms - 1)

        # Keeping the change, not the exponential, leaves the slow modes all their digits.
        scaled = step * self._generator[0], step * self._generator[1]
        change = np.zeros_like(scaled[0]), np.zeros_like(scaled[1])
        for k in range(TAYLOR_DEGREE, 0, -1):
            upper, lower = self._product(scaled, change)
            change = (scaled[0] + upper) / k, (scaled[1] + lower) / k
        self.changes, states = [change], [start]
        for _ in range(levels):
            states.append(start + self._gain(change[0], start, self.polynomials[0]))
            upper, lower = self._product(change, change)
            change = 2 * change[0] + upper, 2 * change[1] + lower
            self.changes.append(change)
        self._even = [0, *range(levels + 1, len(self.times))]
        for index in self._even[:-1]:
            state = states[index]
            states.append(state + self._gain(change[0], state, self.polynomials[index]))
        self.states = np.array(states)
        products = TAYLOR_DEGREE + levels
        each = self._size * width**2 + _BLOCK_OVERHEAD + 30 * self._size * width
        work.add(calls=60 + 8 * products + 4 * len(states), dense=products * blocks * each)

    def __call__(self, time: float, derivative: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """`x` and `T`, or a derivative of them."""
        index = min(max(int(time / self._interval), 0), INTERVALS)
        left, known = time - index * self._interval, self._even[index]
        state, polynomials = self.states[known], self.polynomials[known]
        for level in reversed(range(len(self.changes) - 1)):
            if left >= self.times[level + 1]:
                gains = self._applied(self.changes[level], state, polynomials)
                state, polynomials = state + gains[0], polynomials + gains[1]
                left -= self.times[level + 1]
        term = state, polynomials
        for k in range(1, TAYLOR_DEGREE + 1 if left else 0):
            term = self._applied(self._generator, term[0] * (left / k), term[1] * (left / k))
            state, polynomials = state + term[0], polynomials + term[1]
        for _ in range(derivative):
            state, polynomials = self._applied(self._generator, state, polynomials)
        return state, polynomials

    def _applied(
        self, matrix: tuple[np.ndarray, np.ndarray], state: np.ndarray, polynomials: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        upper, lower = matrix
        self._work.add(calls=3, dense=8 * upper.size)
        return self._gain(upper, state, polynomials), lower @ polynomials

    def _gain(self, upper: np.ndarray, state: np.ndarray, polynomials: np.ndarray) -> np.ndarray:
        own = upper[..., : self._size] @ state[..., np.newaxis]
        return own[..., 0] + upper[..., self._size :] @ polynomials

    def _product(
        self, left: tuple[np.ndarray, np.ndarray], right: tuple[np.ndarray, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        upper = left[0][..., : self._size] @ right[0]
        upper[..., self._size :] += np.tensordot(left[0][..., self._size :], right[1], 1)
        return upper, left[1] @ right[1]
