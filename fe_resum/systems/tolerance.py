"""A form's tolerance: each field's own, but never below what rounding lets a step reach."""

import numpy as np

from fe_resum.assembly.state_layout import StateLayout
from fe_resum.assembly.tolerance import FieldTolerance
from fe_resum.control.options import StepOptions
from fe_resum.control.system import System
from fe_resum.numerics.norm import Norm, Tolerance
from fe_resum.systems.noise import Response, RoundingNoise
from fe_resum.systems.onset import Onset, Rate


class FormTolerance:
    """The user's own `atol` turns the allowances for rounding off. All methods are collective.

    Attributes:
        fields: The tolerance without the allowance for noise.
    """

    def __init__(
        self, layout: StateLayout, norm: Norm, options: StepOptions, response: Response
    ) -> None:
        self.fields, self._norm = FieldTolerance(norm, options), norm
        # A field alone has no greater terms than its own to be the rounding error of.
        has_noise = options.atol is None and len(layout.fields) > 1
        self._noise = RoundingNoise(response, layout, norm) if has_noise else None
        self._onset: Onset | None = None
        self._onset_rtol = options.rtol if options.atol is None else 0.0

    @property
    def has_noise(self) -> bool:
        """Whether it allows for fields that are the rounding error of others."""
        return self._noise is not None

    def __call__(self, state: np.ndarray) -> Tolerance:
        """That of a step from this state."""
        tolerance = self.fields(state)
        if not self._noise:
            return tolerance
        return self.fields.above(self._noise.after_series(state, self.fields.peaks), tolerance.rtol)

    def above_noise(
        self, tolerance: Tolerance, time: float, state: np.ndarray, duration: float
    ) -> tuple[Tolerance, np.ndarray]:
        """See `NoisySystem`."""
        assert self._noise
        noise = self._noise.in_series(time, state, duration)
        return self.fields.above(noise, tolerance.rtol), noise

    def expect(self, state: np.ndarray) -> None:
        """Lets the first steps from a field that is zero err relative to this state, just ahead."""
        self.fields.expected = np.nan_to_num(self._norm(state), posinf=0.0)

    def forget(self, *, sizes: bool) -> None:
        """For changed data; with `sizes`, for a changed state too."""
        self._onset = None
        if sizes:
            self.fields.forget()
        if self._noise:
            self._noise.forget()

    def enter(self, time: float, *, switched: bool) -> None:
        """A step begins."""
        if self._noise:
            if switched:
                self._noise.forget()
            self._noise.enter(time)

    def look_ahead(
        self, system: System, rate: Rate, time: float, state: np.ndarray, end: float
    ) -> None:
        """Lets fields that are zero err relative to what data that switch on will make of them."""
        if not (self._onset_rtol and system.features):
            return
        if self._onset is None and (self._norm(state) == 0).any():
            self._onset = Onset(system, rate, self._norm, time, state, end - time, self._onset_rtol)
        self.fields.to_come = self._onset.sizes_to_come(time) if self._onset else 0.0
