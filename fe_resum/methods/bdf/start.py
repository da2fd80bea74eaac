"""Makes the history that the implicit steps start from."""

import numpy as np

from fe_resum.control.implicit import ImplicitEquations
from fe_resum.control.method import Segment
from fe_resum.methods.bdf.error_scale import ErrorScale, step_share
from fe_resum.methods.bdf.history import DIFFERENCING, HIGHEST_ORDER, History
from fe_resum.methods.bdf.step_size import AIM, growth
from fe_resum.numerics.rounding import collapsed_step

_SAMPLES = HIGHEST_ORDER + 2
# The first part of a step is left out: it holds the fast transient of rough data, or of the error
# of the step before.
_SMOOTH_PART = 0.75
# The series' own error shows only in about this last part of its step.
_MARGIN = 0.15
# The spacing is shortened this often at most. What remains after that is noise.
_MOST_TRIALS = 4
# Without a series, the slope is taken over the first of these fractions of the span, and the first
# trial step is the second. Neither is shorter than so many roundings of the time.
_GLANCE, _FIRST_FRACTION, _LEAST_ROUNDINGS = 1e-9, 1e-5, 16


def roughness(segment: Segment) -> float:
    """The sixth difference over the middle of another method's step, in tolerances. Collective."""
    length = segment.t_end - segment.t_start
    sizes, difference = _sixth_difference(segment, segment.t_end - _MARGIN * length, length / 10)
    return float(segment.tolerance.excess(difference, sizes))


def history_after(segment: Segment, equations: ImplicitEquations) -> History:
    """The history of order 5, with the longest accurate spacing, at the end of a step."""
    end, tolerance = segment.t_end, segment.tolerance
    spacing = _SMOOTH_PART * (end - segment.t_start) / (_SAMPLES - 1)
    for _ in range(_MOST_TRIALS):
        sizes, difference = _sixth_difference(segment, end, spacing)
        scale = ErrorScale(step_share(tolerance.rtol) * tolerance.allowed(sizes))
        error = scale.of_order(HIGHEST_ORDER, difference)
        if error <= 2 * AIM:
            break
        spacing *= max(growth(HIGHEST_ORDER, error), AIM)
    spacing = float((end + spacing) - end)
    count = HIGHEST_ORDER + 1
    times = end - spacing * np.arange(count)
    vectors = np.array([equations.vector(time, segment.state(time)) for time in times])
    differences = DIFFERENCING[:count, :count] @ (vectors - vectors[0])
    differences[0] = vectors[0]
    return History(end, spacing, HIGHEST_ORDER, differences)


def history_at(
    time: float, state: np.ndarray, span: float, equations: ImplicitEquations
) -> History:
    """The history of order 1 for a consistent state that has no series."""
    shortest = _LEAST_ROUNDINGS * collapsed_step(time)
    slope = equations.slope(time, state, max(_GLANCE * span, shortest))
    step = (time + max(_FIRST_FRACTION * span, shortest)) - time
    return History(time, step, 1, np.array([equations.vector(time, state), step * slope]))


def _sixth_difference(segment: Segment, end: float, spacing: float) -> np.ndarray:
    """The sizes of the state at `end`, and of its sixth backward difference."""
    samples = np.array([segment.state(time) for time in end - spacing * np.arange(_SAMPLES)])
    return segment.tolerance.norm(np.array([samples[0], DIFFERENCING[-1] @ samples]))
