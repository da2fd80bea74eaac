"""One step's initial value problem."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Chebyshev

from fe_resum.methods.shifted.forcing import Load
from fe_resum.numerics.norm import Tolerance


@dataclass(frozen=True)
class LinearProblem:
    """Times count from the start of the step.

    Attributes:
        start: The time of the run at which the step starts.
        state: The initial state.
        fixed: Its entries that boundary data set.
        loads: Chebyshev coefficients of each load's weight, on the times from 0 to `length`.
        tolerance: That of the whole run.
        share: The part of the tolerance that this step may use up.
    """

    start: float
    state: np.ndarray
    fixed: np.ndarray
    loads: dict[Load, np.ndarray]
    length: float
    tolerance: Tolerance
    share: float

    @property
    def terms(self) -> int:
        """The length of the longest Chebyshev series."""
        return max(map(len, self.loads.values()), default=1)

    def after(self, time: float, state: np.ndarray) -> "LinearProblem":
        """The rest of the problem, from the state at one of its times."""
        loads = {
            load: Chebyshev(series, (0, self.length)).convert((time, self.length)).coef
            for load, series in self.loads.items()
        }
        return replace(
            self,
            start=self.start + time,
            state=state,
            loads=loads,
            length=self.length - time,
            share=self.share / (1 + self.share),
        )
