"""What the time loop asks of a way to take a step."""

from typing import Protocol

from fe_resum.control.expansion import Expansion, Point
from fe_resum.numerics.norm import Tolerance


class Expander(Protocol):
    """Makes the loop's expansions."""

    def __call__(self, point: Point, tolerance: Tolerance, span: float) -> Expansion:
        """The solution from the system's last `rate` call on, wanted for `span`. Collective."""

    def blow_up_time(self) -> float | None:
        """The time of a singularity just ahead of the last expansion, if any. Collective."""
