"""One step's initial value problem."""

from dataclasses import dataclass

import numpy as np

from fe_resum.methods.shifted.forcing import Load
from fe_resum.numerics.norm import Tolerance


@dataclass(frozen=True)
class LinearProblem:
    """Times count from the start of the step.

    Attributes:
        state: The initial state.
        fixed: Its entries that boundary data set.
        loads: Chebyshev coefficients of each load's weight, on the times from 0 to `length`.
        tolerance: That of the whole run.
        share: The part of the tolerance that this step may use up.
    """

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
