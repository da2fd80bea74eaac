"""Makes the method that the options name."""

from collections.abc import Callable

from fe_resum.control.implicit import ImplicitEquations
from fe_resum.control.method import Method
from fe_resum.forms.refusals import refusal
from fe_resum.linalg.solver import UnsolvableMatrix
from fe_resum.methods.automatic import Automatic
from fe_resum.methods.bdf.steps import SINGULAR_REMEDY, BdfMethod
from fe_resum.methods.costs import Costs, can_afford_series
from fe_resum.methods.pinned_series import PinnedSeries
from fe_resum.methods.series import SeriesMethod
from fe_resum.methods.shifted.linear_parts import LinearParts, why_not_linear
from fe_resum.methods.shifted.steps import ShiftedMethod, check_shifted_options
from fe_resum.steppers.options import Settings
from fe_resum.summation.choice import choose_summation
from fe_resum.systems.form_system import FormSystem

_REMEDY = (
    "Leave out method, summation, order, criterion and feedback: the stepper then changes to an "
    "implicit method by itself."
)


def started_method(
    system: FormSystem, equations: Callable[[], ImplicitEquations], settings: Settings, time: float
) -> Method:
    """Starts the system as its method needs it, and returns the method. Collective."""
    options, stats = settings.steps, settings.solver.stats
    if settings.method == "shifted":
        check_shifted_options(options)
        if (unfit := why_not_linear(system)) is not None:
            raise unfit
        system.start(time, needs_rate=False)
        return ShiftedMethod(system, LinearParts(system), options, stats)
    series = SeriesMethod(system, choose_summation(settings.summation), options, stats)
    is_linear = settings.method == "auto" and why_not_linear(system) is None
    system.start(time, needs_rate=not is_linear)
    if settings.method == "series":
        return PinnedSeries(series, _REMEDY)
    bdf = BdfMethod(system, equations, series, options, stats, can_afford_series(system))
    if not system.has_series:
        try:
            bdf.check(time, system.read_state())
        except UnsolvableMatrix as error:
            cause = f"The problem is singular: the matrix of every implicit step {error}"
            remedy = f"{SINGULAR_REMEDY} Give coefficients their values before making the stepper."
            raise refusal(cause, system.form, remedy) from None
    if settings.method == "bdf":
        return bdf
    shifted = ShiftedMethod(system, LinearParts(system), options, stats) if is_linear else None
    return Automatic(system, series, bdf, shifted, Costs(system, options))
