"""The package's exceptions and warnings."""


class Error(Exception):
    """Base of every error that fe_resum raises."""


class OptionError(Error, ValueError):
    """An argument is outside its limits."""


class UnsupportedFormError(Error):
    """The form or right-hand side has no Taylor series that fe_resum can build."""


class StepFailure(Error):
    """The solution cannot be continued; the state is the last good one.

    Attributes:
        time: Time of the last good state.
        blow_up_time: Estimated time of the singularity that stopped the run, if there is one.
    """

    def __init__(
        self, message: str, time: float | None = None, blow_up_time: float | None = None
    ) -> None:
        super().__init__(message)
        self.time = time
        self.blow_up_time = blow_up_time


class MeshError(Error):
    """A mesh file cannot be read, or lacks what was asked of it."""


class CheckpointError(Error):
    """A checkpoint cannot be written, or does not fit the stepper that loads it."""


class StiffnessWarning(UserWarning):
    """Stability, not accuracy, keeps the steps short, and the run will be long."""
