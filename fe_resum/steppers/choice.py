"""Makes the method that the options name."""

from fe_resum.control.method import Method
from fe_resum.methods.pinned_series import PinnedSeries
from fe_resum.methods.series import SeriesMethod
from fe_resum.methods.shifted.linear_parts import LinearParts, why_not_linear
from fe_resum.methods.shifted.steps import ShiftedMethod, check_shifted_options
from fe_resum.steppers.options import Settings
from fe_resum.summation.choice import choose_summation
from fe_resum.systems.form_system import FormSystem

_REMEDY = (
    'Try summation="pade" with order=20, summation="shifted" if the form is linear, or a '
    "mesh without very small cells; otherwise an implicit method is the better choice."
)


def started_method(system: FormSystem, settings: Settings, time: float) -> Method:
    """Starts the system as its method needs it, and returns the method. Collective."""
    options, stats = settings.steps, settings.solver.stats
    if settings.summation == "shifted" and type(system) is FormSystem:
        check_shifted_options(options)
        if (refusal := why_not_linear(system)) is not None:
            raise refusal
        system.start(time, needs_rate=False)
        return ShiftedMethod(system, LinearParts(system), options, stats)
    summation = choose_summation(settings.summation)
    system.start(time)
    return PinnedSeries(SeriesMethod(system, summation, options, stats), _REMEDY)
