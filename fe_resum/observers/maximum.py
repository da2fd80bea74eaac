"""The greatest value of a functional on the continuous solution."""

import numpy as np
from scipy.optimize import minimize_scalar

from fe_resum.numerics.chebyshev import FINE, PROBES, interpolated
from fe_resum.observers.functional import Functional, Quantity
from fe_resum.observers.step import Step

_PEAK_PRECISION = 1e-7  # of the step; a peak is flat, so its value errs by about the square
_INTERPOLANT_DOUBT = 0.25  # of the probes' range; generous, as a missed peak is a wrong answer


class Maximum:
    """Finds a functional's greatest value in the steps that it is called with. Collective.

    Pass it as `on_step`. For a least value, negate the functional.

    Args:
        functional: As for `Event`. A function may return an array, whose entries each get their
            own maximum.

    Attributes:
        value: The greatest value so far.
        time: When it was taken.
    """

    def __init__(self, functional: Quantity) -> None:
        self._functional = Functional(functional)
        self.value: float | np.ndarray = -np.inf
        self.time: float | np.ndarray = np.nan

    def __call__(self, step: Step) -> None:
        """Searches one step, and leaves `u` and `t` at its end."""
        seen: dict[float, np.ndarray] = {}

        def at(fraction: float) -> np.ndarray:
            time = step.t_end - (1 - fraction) * (step.t_end - step.t_start)
            step._show(time)
            seen[time] = self._functional(step._u.function_space.mesh.comm)
            return seen[time].ravel()

        try:
            probed = np.array([at(fraction) for fraction in PROBES])
            records = np.maximum(np.ravel(self.value), probed.max(axis=0))
            for entry, values in enumerate(probed.T):
                for bounds in _promising_peaks(values, records[entry]):
                    minimize_scalar(
                        lambda fraction, entry=entry: -at(fraction)[entry],
                        bounds=bounds,
                        options={"xatol": _PEAK_PRECISION},
                    )
        finally:
            if list(seen)[-1:] != [step.t_end]:
                step._show(step.t_end)
        for time, value in seen.items():
            self.time = np.where(value > self.value, time, self.time)[()]
            self.value = np.maximum(value, self.value)[()]


def _promising_peaks(values: np.ndarray, record: float) -> list[tuple[float, float]]:
    """Brackets, in fractions of the step, of the interpolant's peaks that may beat a record."""
    fractions = np.concatenate([[0.0], FINE, [1.0]])
    curve = np.concatenate([values[:1], interpolated(values), values[-1:]])
    peaks = np.flatnonzero((curve[1:-1] > curve[:-2]) & (curve[1:-1] >= curve[2:])) + 1
    peaks = peaks[curve[peaks] > record - _INTERPOLANT_DOUBT * np.ptp(values)]
    after = np.searchsorted(PROBES, fractions[peaks])
    padded = np.concatenate([[0.0], PROBES, [1.0]])
    # Half a spacing more on each side, for the interpolant's error.
    return [((padded[i - 1] + padded[i]) / 2, (padded[i + 1] + padded[i + 2]) / 2) for i in after]
