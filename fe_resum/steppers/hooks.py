"""Where a ready-made model takes part in a run."""

import numpy as np
from dolfinx import fem

from fe_resum.control.method import Segment


class Hooks:
    """A model overrides those that it needs. All are collective.

    Attributes:
        advice: Is added to a `StepFailure` that ends a run which has got under way.
    """

    advice = ""

    def before_update(self) -> None:
        """The user has changed something, and the system has yet to read it."""

    def after_restart(self) -> None:
        """The run goes on from what the user's objects hold."""

    def review(self, segment: Segment, *, is_last: bool) -> None:
        """A step has been accepted, which may be the call's last."""

    def amended(self, segment: Segment) -> Segment:
        """The step to show. If it is another, the run goes on from its end state."""
        return segment

    def on_show(self, time: float, state: np.ndarray, segment: Segment | None) -> None:
        """A state is about to be written to the user's objects; from a step, if there is one."""

    def after_step(self) -> None:
        """A step has been shown. What the hook changes holds from there on."""

    def checkpoint_functions(self) -> dict[str, fem.Function]:
        """What a checkpoint holds besides the state. `load` writes into these."""
        return {}

    def checkpoint_scalars(self) -> dict[str, float]:
        """The numbers that it holds besides the time."""
        return {}

    def after_load(self, scalars: dict[str, float]) -> None:
        """A checkpoint has been read."""
