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
    """Turns measured data into a UFL function of time, for forms and `fe_resum.dirichletbc`.

    The steps end at the times of the table, so even the shortest spike is seen. You can also use
    the table in your own forms, such as that of an `Event`. It has its value there whenever a
    stepper has set `t`. If you set `t` yourself and then assemble, the result is NaN.

    Args:
        t: The time Constant of the stepper.
        times: Two or more times that rise strictly. Without a `period`, they must cover the whole
            run. A run that leaves them raises `OptionError`, with `u` and `t` at the table's end.
        values: One number, vector or tensor for each time.
        kind: How the values are joined. `"linear"` uses straight lines. `"cubic"` uses SciPy's
            `CubicSpline`, which may overshoot. `"previous"` holds each value until the next time,
            so add a last row for the time at which the table ends.
        period: The time after which the table repeats. It must be at least the span of `times`. If
            it is longer, the first value is used again at the end of the period.

    Returns:
        A UFL expression with the shape of one value.

    Raises:
        OptionError: The times do not rise, a number is NaN or infinite, or another argument is not
            as described. The message names the row at fault.

    Examples:
        >>> import fe_resum as fr
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> domain = mesh.create_unit_interval(MPI.COMM_WORLD, 8)
        >>> V = fem.functionspace(domain, ("Lagrange", 1))
        >>> u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
        >>> power = fr.table(t, [0, 60, 61, 600], [0, 0, 5, 5])
        >>> fr.Stepper((fr.Dt(u) - power) * v * ufl.dx, u, t).solve(100.0)
        100.0
        >>> print(f"{u.x.array[0]:.2f}")  # the integral of the power
        197.50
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
