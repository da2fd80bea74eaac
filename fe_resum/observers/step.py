"""One accepted step, as the user sees it."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem

from fe_resum.assembly.state_layout import StateLayout
from fe_resum.control.method import Segment
from fe_resum.errors import OptionError
from fe_resum.forms.fields import Unknown, as_list
from fe_resum.numerics.rounding import time_resolution

_SLACK = 1e-12  # of the step; a time computed from its ends may round to just outside


class Step:
    """The solution over one time step, as a continuous function of time.

    You get steps from `Stepper.steps` and in `on_step`, and do not make them yourself. A step stays
    valid after the run has gone on. It keeps its vectors in memory for as long as you keep it.

    Attributes:
        t_start (float): The time at which the step begins.
        t_end (float): The time at which it ends.
    """

    def __init__(
        self,
        segment: Segment,
        t_start: float,
        t_end: float,
        layout: StateLayout,
        show: Callable[[float], None],
    ) -> None:
        self.t_start, self.t_end = t_start, t_end
        self._segment, self._layout, self._show = segment, layout, show

    def evaluate(self, time: float, out: Unknown | None = None, *, derivative: int = 0) -> Unknown:
        """Evaluates the solution, or a time derivative of it. All ranks must call it together.

        Args:
            time: A time from `t_start` to `t_end`.
            out: A Function in the space of the unknown that receives the result, or a list of them
                for a list of unknowns. By default a new one is made. If it is the unknown itself,
                `t` is set too, and the run still goes on from the end of the step.
            derivative: The order of the time derivative, which is 0, 1 or 2. A derivative cannot be
                written into the unknown itself.

        Returns:
            The Function that was written, or the list of them.

        Raises:
            OptionError: The time is outside the step, or another argument is not as described.
        """
        slack = _SLACK * (self.t_end - self.t_start) + time_resolution(self.t_end)
        if not self.t_start - slack <= time <= self.t_end + slack:
            raise OptionError(
                f"t = {time} is outside this step, which runs from {self.t_start} to {self.t_end}. "
                "Use stepper.sample for given times."
            )
        fields = self._layout.given
        if out is None:
            # A copy shares its original's communicators, of which MPI has only about 2,000.
            new = [function.copy() for function in fields.functions]
            out = new[0] if isinstance(fields.given, fem.Function) else new
        parts = as_list(out)
        if [getattr(part, "function_space", None) for part in parts] != fields.spaces:
            raise OptionError(
                "out must be a Function in the unknown's space, or for a list of unknowns a list."
            )
        is_own = [any(part is own for own in fields.functions) for part in parts]
        is_unknown = all(a is b for a, b in zip(parts, fields.functions, strict=True))
        if derivative not in (0, 1, 2) or (any(is_own) and (derivative or not is_unknown)):
            raise OptionError(
                "derivative must be 0, 1 or 2, and needs another out than the unknown. A list must "
                "hold all of the unknowns or none."
            )
        if is_unknown:
            self._show(time)
        else:
            self._layout.numbering.write(self._values(time, derivative), parts)
        return out

    def _values(self, time: float, derivative: int) -> np.ndarray:
        layout, values = self._layout, self._segment.state(time, derivative)
        if derivative and len(layout.functions) == 2:
            # A velocity has its own error control, and each derivative loses digits.
            velocity = layout.levels(self._segment.state(time, derivative - 1))[1]
            return np.where(layout.orders == 2, velocity, values[: layout.size])
        return values
