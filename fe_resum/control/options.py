"""The options of step control, checked once."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from fe_resum.errors import OptionError
from fe_resum.numerics.rounding import LONG_SUM

LOWEST_ORDER, HIGHEST_ORDER = 2, 40
SMALLEST_RTOL = LONG_SUM
# The order is this plus the digits asked for. Below the range a step's fixed costs take over,
# and above it rounding takes the gain back.
_BASE_ORDER, _DEFAULT_ORDERS = 11, (17, 20)
CRITERIA = ("estimate", "cochelin", "residual")


@dataclass(frozen=True, kw_only=True)
class StepOptions:
    """See `Stepper` for what each means."""

    order: int | None = None
    rtol: float = 1e-6
    atol: float | None = None
    max_step: float = math.inf
    fixed_step: float | None = None
    criterion: str = "estimate"

    def __post_init__(self) -> None:
        order, rtol, atol = self.order, self.rtol, self.atol
        if order is not None and not (
            isinstance(order, Integral) and LOWEST_ORDER <= order <= HIGHEST_ORDER
        ):
            raise OptionError(
                f"order must be a whole number from {LOWEST_ORDER} to {HIGHEST_ORDER}, not "
                f"{order!r}. Leave it out to have it chosen from rtol."
            )
        if atol is not None and not (isinstance(atol, Real) and 0 <= atol < math.inf):
            raise OptionError(f"atol must be a finite number, zero or more, not {atol!r}.")
        if not (isinstance(rtol, Real) and (SMALLEST_RTOL <= rtol < 1 or (rtol == 0 and atol))):
            raise OptionError(
                f"rtol must be at least {SMALLEST_RTOL:g}, which double precision can just reach, "
                f"and below 1, or else 0 with a positive atol; got {rtol!r}."
            )
        if not (isinstance(self.max_step, Real) and self.max_step > 0):
            raise OptionError(f"max_step must be a positive number, not {self.max_step!r}.")
        if self.criterion not in CRITERIA:
            raise OptionError(f"criterion must be one of {CRITERIA}, not {self.criterion!r}.")
        if self.fixed_step is not None:
            if not (isinstance(self.fixed_step, Real) and 0 < self.fixed_step < math.inf):
                raise OptionError(f"fixed_step must be a positive number, not {self.fixed_step!r}.")
            if self.fixed_step > self.max_step or self.criterion != "estimate":
                raise OptionError(
                    "fixed_step sets the step by itself: leave out max_step and criterion."
                )

    @property
    def chosen_order(self) -> int:
        """The order, which by default rises with the digits asked for."""
        if self.order is not None:
            return int(self.order)
        digits = -math.log10(self.rtol or self.atol or SMALLEST_RTOL)
        return min(max(round(_BASE_ORDER + digits), _DEFAULT_ORDERS[0]), _DEFAULT_ORDERS[1])
