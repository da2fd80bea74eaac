"""`table`: measured data in time, as UFL."""

import math
from weakref import WeakValueDictionary

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.classes import Conditional, Expr, Indexed

from fe_resum.data.curve import Curve, as_numbers
from fe_resum.errors import OptionError


class Reading(fem.Constant):
    """A time, the table's value then, and NaN.

    DOLFINx assembles the value only while `t` holds that time, and otherwise the NaN, so a stale
    reading cannot pass for a result. A stepper puts polynomials in its place.
    """

    def __init__(self, t: fem.Constant, curve: Curve) -> None:
        super().__init__(t.ufl_domain(), np.full(3, math.nan))
        self.t, self.curve = t, curve
        self.take(float(t.value))

    def take(self, time: float) -> None:
        """Holds the value at a time."""
        self.value[:2] = time, self.curve(time)


_READINGS: WeakValueDictionary[int, Reading] = WeakValueDictionary()


def table(
    t: fem.Constant,
    times: ArrayLike,
    values: ArrayLike,
    kind: str = "linear",
    period: float | None = None,
) -> Expr:
    """Measured data as a UFL function of the time, for forms and `fe_resum.dirichletbc`.

    No step passes a reading. In your own forms it has the value at any time that a stepper shows.

    Args:
        t: The stepper's time Constant.
        times: Strictly rising. Without a period, they must cover the whole run.
        values: One number for each time, or one vector or tensor.
        kind: "linear" joins the readings by straight lines, and "cubic" by a spline. "previous"
            holds each until the next.
        period: The time after which the table repeats.
    """
    if not isinstance(t, fem.Constant) or t.ufl_shape != ():
        raise OptionError(
            "The first argument of table must be the stepper's time Constant itself. For another "
            "unit or origin, change the table's times."
        )
    readings = as_numbers(values, "values")
    if readings.ndim > 1 and readings.size and len(readings) == np.size(times):
        return ufl.as_tensor([table(t, times, c, kind, period) for c in readings.swapaxes(0, 1)])
    reading = Reading(t, Curve(times, readings, kind, period))
    _READINGS[reading.count()] = reading
    return ufl.conditional(ufl.eq(t, reading[0]), reading[1], reading[2])


def reading_in(node: Expr) -> Reading | None:
    """The reading, if the node is what `table` has returned."""
    if isinstance(node, Conditional) and isinstance(value := node.ufl_operands[1], Indexed):
        source = value.ufl_operands[0]
        return source if isinstance(source, Reading) else None
    return None


def take_readings(t: fem.Constant) -> None:
    """Has every table of a time Constant hold its present value."""
    for reading in list(_READINGS.values()) if _READINGS else []:
        if reading.t is t:
            reading.take(float(t.value))
