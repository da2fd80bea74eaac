"""What a flow adds to each state that is shown or saved.

On the series, each state that is shown costs one solve for its pressure. The probes of an event can
therefore double a step's solves.
"""

import numpy as np
from dolfinx import fem

from fe_resum.control.method import Segment
from fe_resum.models.flow.chorin.system import ChorinSystem
from fe_resum.models.flow.system import FlowSystem
from fe_resum.steppers.hooks import Hooks
from fe_resum.steppers.stage import Stage


class FlowHooks(Hooks):
    """Writes the pressure, and saves the split's own variables.

    Attributes:
        acceleration: The velocity's rate in the state that is shown, if that is known.
    """

    advice = (
        "If the velocity has grown without cause, the mesh is too coarse for this Reynolds number, "
        "or fluid enters through an open boundary: refine the mesh, or give the velocity there."
    )

    def __init__(self, system: FlowSystem, p: fem.Function, stage: Stage) -> None:
        self._system, self._p, self._stage = system, p, stage
        self._rate_divergence = fem.Function(p.function_space)
        self.acceleration: np.ndarray | None = None

    def after_restart(self) -> None:
        self.acceleration = None

    def review(self, segment: Segment, *, is_last: bool) -> None:
        self._system.review(segment, is_last=is_last)

    def on_show(self, time: float, state: np.ndarray, segment: Segment | None) -> None:
        if segment is None or segment.vectors is None:
            pressure, self.acceleration = self._system.observe(time, state)
        else:
            self._system.observe_exact()
            size = self._system.layout.size
            pressure = self._system.constraint.completed(segment.vectors(time)[size:])
            self.acceleration = segment.vectors(time, 1)[:size]
        self._system.pressure_numbering.write(pressure, [self._p])

    def checkpoint_functions(self) -> dict[str, fem.Function]:
        self._system.pressure_numbering.write(self._system.rate_divergence, [self._rate_divergence])
        return {"p": self._p, "rate_divergence": self._rate_divergence}

    def checkpoint_scalars(self) -> dict[str, float]:
        if not isinstance(self._system, ChorinSystem):
            return {}
        split, velocity = self._system.inverse, self._system.layout.outputs
        unprojected = split.unprojected or self._stage.changes().affect(velocity)
        return {"projected": float(not unprojected), "feedback": split.feedback}

    def after_load(self, scalars: dict[str, float]) -> None:
        if isinstance(self._system, ChorinSystem):
            self._stage.take_up_changes()
            numbering = self._system.pressure_numbering
            self._system.rate_divergence = numbering.read([self._rate_divergence])
            self._system.inverse.unprojected = not scalars.get("projected")
            if self._system.rule is not None:
                self._system.inverse.feedback = scalars.get("feedback", 0.0)
