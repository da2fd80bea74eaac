"""Tables, and data that a Python function sets."""

import sys
from functools import partial

from mpi4py import MPI  # noqa: F401 (before DOLFINx)

import numpy as np
import ufl
from dolfinx import fem, mesh
from exact import COMM, Case, main
from scipy.interpolate import CubicSpline, PPoly, make_interp_spline
from ufl import dot, grad

import fe_resum as fr
from fe_resum import Dt

TIMES = np.array([0, 0.1, 0.25, 0.2501, 0.2502, 0.5, 0.8, 1])
READINGS = np.array([1, 2, 0.5, 900, 0.5, 1.5, 3, 2])


def rod(degree=2):
    line = mesh.create_unit_interval(COMM, 5)
    V = fem.functionspace(line, ("Lagrange", degree))
    ends = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[0] - 0.5) > 0.49)
    return V, fem.Function(V), ufl.TestFunction(V), fem.Constant(line, 0.0), ends


def tabulated_source(kind, curve, readings=READINGS):
    _, u, v, t, _ = rod(1)
    source = fr.table(t, TIMES, readings, kind)
    F = ((Dt(u) - source) * v + (1 + u**2) * u.dx(0) * v.dx(0)) * ufl.dx
    mean = fem.form(source * ufl.dx(u.function_space.mesh))

    def also(time):
        assert time == 1 or np.isclose(COMM.allreduce(fem.assemble_scalar(mean)), curve(time))

    exact = {u: lambda x, s: curve.antiderivative()(s) + 0 * x[0]}
    return Case(partial(fr.Stepper, F, u, t), t, exact, also=also)


def case_linear_table():
    return tabulated_source("linear", make_interp_spline(TIMES, READINGS, k=1))


def case_stepwise_table():
    return tabulated_source("previous", PPoly(READINGS[np.newaxis, :-1], TIMES))


def case_cubic_table():
    return tabulated_source("cubic", CubicSpline(TIMES, np.exp(TIMES)), np.exp(TIMES))


def case_periodic_table_on_the_boundary():
    V, u, v, t, ends = rod()
    t.value = 1e4
    times, readings = [0.02, 0.1, 0.2], [1.0, 3.0, 2.0]
    level = fr.table(t, times, readings, period=0.3)
    F = ((Dt(u - level) + 2) * v + u.dx(0) * v.dx(0)) * ufl.dx
    x = ufl.SpatialCoordinate(V.mesh)[0]
    exact = {u: lambda x, s: x[0] ** 2 + np.interp(s, times, readings, period=0.3)}
    bcs = [fr.dirichletbc(x**2 + level, ends, V)]
    return Case(partial(fr.Stepper, F, u, t, bcs), t, exact, end=1e4 + 1)


def case_updated_heat():
    """The DOLFINx tutorial's loop, with a conductivity and a capacity that move as well."""
    square = mesh.create_unit_square(COMM, 3, 3)
    V = fem.functionspace(square, ("Lagrange", 2))
    u, given, source = (fem.Function(V) for _ in range(3))
    v, t = ufl.TestFunction(V), fem.Constant(square, 0.0)
    conductivity, capacity = fem.Constant(square, 1.0), fem.Constant(square, 1.0)

    def exact(x, s):
        return x[0] ** 2 * np.cos(s) + np.sin(9 * s) + 3 * s

    def update(s):
        capacity.value = 1 + s
        if s > 0.5:  # as in a loop, there is no else
            conductivity.value = 3.0
        given.interpolate(lambda x: exact(x, s))
        rate = lambda x: -(x[0] ** 2) * np.sin(s) + 9 * np.cos(9 * s) + 3  # noqa: E731
        flux = 2 * conductivity.value * np.cos(s)
        source.interpolate(lambda x: exact(x, s) + (1 + s) * rate(x) - flux)

    def also(time):
        assert np.isclose(capacity.value, 1 + time, rtol=1e-14)

    edge = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.49)
    F = ((Dt(capacity * u) - source) * v + conductivity * dot(grad(u), grad(v))) * ufl.dx
    make = partial(fr.Stepper, F, u, t, [fem.dirichletbc(given, edge)], update=update)
    return Case(make, t, {u: exact}, also=also)


def case_updated_pulse_and_kinks():
    _, u, v, t, _ = rod(1)
    source, curve = (
        fem.Constant(u.function_space.mesh, 0.0),
        make_interp_spline(TIMES[::2], [1, 2, 0, 3], k=1),
    )

    def update(s):
        source.value = curve(s) + (50.0 if 0.7 <= s < 0.71 else 0.0)

    exact = {u: lambda x, s: curve.antiderivative()(s) + 50 * np.clip(s - 0.7, 0, 0.01) + 0 * x[0]}
    return Case(partial(fr.Stepper, (Dt(u) - source) * v * ufl.dx, u, t, update=update), t, exact)


def case_updated_flow():
    """The pressure that shakes a box of fluid needs the rate of the updated wall velocity."""
    box = mesh.create_unit_square(COMM, 3, 3)
    V, Q = (fem.functionspace(box, e) for e in (("Lagrange", 2, (2,)), ("Lagrange", 1)))
    u, p, t, speed = (
        fem.Function(V),
        fem.Function(Q),
        fem.Constant(box, 0.0),
        fem.Constant(box, (0.0, 0.0)),
    )
    edge = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.49)

    def update(s):
        speed.value[0] = np.sin(2 * s)

    make = partial(
        fr.NavierStokes, u, p, t, nu=0.1, bcs=[fem.dirichletbc(speed, edge, V)], update=update
    )
    exact = {
        u: lambda x, s: np.array([np.sin(2 * s) + 0 * x[0], 0 * x[0]]),
        p: lambda x, s: (0.5 - x[0]) * 2 * np.cos(2 * s),
    }
    return Case(make, t, exact, found=[p])


if __name__ == "__main__":
    main(sys.modules[__name__])
