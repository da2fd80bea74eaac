"""One accepted step, as the user sees it."""

from collections.abc import Callable

from dolfinx import fem

from fe_resum.assembly.state_layout import write
from fe_resum.control.method import Segment
from fe_resum.errors import OptionError
from fe_resum.numerics.rounding import time_resolution

_SLACK = 1e-12  # of the step; a time computed from its ends may round to just outside


class Step:
    """The solution from `t_start` to `t_end`. It stays valid, and keeps its terms in memory."""

    def __init__(
        self,
        segment: Segment,
        t_start: float,
        t_end: float,
        u: fem.Function,
        show: Callable[[float], None],
    ) -> None:
        self.t_start, self.t_end = t_start, t_end
        self._segment, self._u, self._show = segment, u, show

    def evaluate(
        self, time: float, out: fem.Function | None = None, *, derivative: int = 0
    ) -> fem.Function:
        """The unknown, or its first or second time derivative, at a time in the step. Collective.

        Args:
            time: From `t_start` to `t_end`.
            out: A Function in the unknown's space, or None for a new one. If it is the unknown
                itself, `t` follows, and the run still goes on from the step's end.
            derivative: 0, 1 or 2.
        """
        slack = _SLACK * (self.t_end - self.t_start) + time_resolution(self.t_end)
        if not self.t_start - slack <= time <= self.t_end + slack:
            raise OptionError(
                f"t = {time} is outside this step, which runs from {self.t_start} to {self.t_end}. "
                "Use stepper.sample for given times."
            )
        space = self._u.function_space
        out = fem.Function(space) if out is None else out
        if not isinstance(out, fem.Function) or out.function_space != space:
            raise OptionError("out must be a Function in the unknown's space.")
        if derivative not in (0, 1, 2) or (derivative and out is self._u):
            raise OptionError(
                "derivative must be 0, 1 or 2, and needs another out than the unknown."
            )
        if out is self._u:
            self._show(time)
        else:
            write(self._segment.state(time, derivative), out)
        return out
