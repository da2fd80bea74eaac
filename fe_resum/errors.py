"""The package's exceptions and warnings."""


class Error(Exception):
    """The base class of the errors of fe_resum. Each message names the cause and a remedy.

    Under MPI an error is raised on every rank. After an error in a run, `u` and `t` hold the last
    good state, so you can remove the cause and go on. `Error` itself is raised when a frame or a
    picture cannot be written, as on a full disk.
    """


class OptionError(Error, ValueError):
    """An argument is outside its limits, or differs between the ranks. It is also a `ValueError`.

    During a run it is raised for data that are not valid, such as a time outside a `table`, or an
    inflow into a closed domain that no outflow balances.
    """


class UnsupportedFormError(Error):
    """The equation cannot be solved as it is written.

    The form is ill-posed, or the method that you named cannot solve it, or the right-hand side
    given to `SeriesSolver` uses an operation that is not supported.
    """


class StepFailure(Error):
    """The solution cannot be continued. `u` and `t` hold the last good state.

    The causes are NaN in the data, a solution that blows up, steps that have become too short, a
    linear solve that fails, and a tolerance that cannot be reached.

    Args:
        message: The cause and a remedy.
        time: The value of the attribute `time`.
        blow_up_time: The value of the attribute `blow_up_time`.

    Attributes:
        time (float | None): The time of the last good state, if it is known.
        blow_up_time (float | None): The estimated time at which the solution blows up, or `None`
            if no blow-up was found.
    """

    def __init__(
        self, message: str, time: float | None = None, blow_up_time: float | None = None
    ) -> None:
        super().__init__(message)
        self.time = time
        self.blow_up_time = blow_up_time


class MeshError(Error):
    """A mesh file cannot be read, or the mesh does not fit what was asked of it.

    Examples are an unknown group, a point outside the mesh, and periodic sides that do not match.
    """


class CheckpointError(Error):
    """A checkpoint cannot be written, is missing or damaged, or does not fit the stepper."""


class StiffnessWarning(UserWarning):
    """The problem is stiff, so the steps of the series are short and the run will be long.

    It is given once, on rank 0. It comes from `SeriesSolver`, or from a stepper whose options
    select the series. Without those options, a stepper changes to an implicit method by itself.
    """
