"""Forms that have no Taylor series, or none at the start."""

import sys
from functools import partial

from mpi4py import MPI  # noqa: F401 (before DOLFINx)

import numpy as np
import ufl
from dolfinx import fem, mesh
from exact import COMM, Case, main
from scipy.integrate import solve_ivp
from scipy.special import ellipj, ellipk, erfc, j0
from ufl import div, dot, grad, inner

import fe_resum as fr
from fe_resum import Dt


def functions(count, element=("Lagrange", 1), cells=4):
    line = mesh.create_unit_interval(COMM, cells)
    spaces = [fem.functionspace(line, element) for _ in range(count)]
    tests = ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
    return [fem.Function(V) for V in spaces], tests, fem.Constant(line, 0.0)


def everywhere(function):
    return lambda x, s: function(s) + 0 * x[0]


def at(u, place):
    return fem.locate_dofs_geometrical(u.function_space, lambda x: np.isclose(x[0], place))


def eddy_currents(edge):
    """In SI units, from rest. The copper ends at `edge`, which may cut a cell."""
    (a,), (v,), t = functions(1, ("Lagrange", 2))
    x, omega = ufl.SpatialCoordinate(a.function_space.mesh)[0], 314.0
    sigma, nu = ufl.conditional(x < edge, 5.8e7, 0), 8e5
    exact = 1e-3 * x * (1 - x) * ufl.sin(omega * t)
    F = (sigma * Dt(a - exact) * v + nu * (a - exact).dx(0) * v.dx(0)) * ufl.dx(degree=4)
    bcs = [fem.dirichletbc(0.0, at(a, side), a.function_space) for side in (0, 1)]
    exact = {a: lambda x, s: 1e-3 * x[0] * (1 - x[0]) * np.sin(omega * s)}
    return Case(partial(fr.Stepper, F, a, t, bcs), t, exact, end=0.0075)


def case_conductor_and_air():
    return eddy_currents(0.5)


def case_conductor_that_ends_inside_a_cell():
    return eddy_currents(0.56)


def case_mass_on_the_boundary_only():
    (u,), (v,), t = functions(1)
    F = u.dx(0) * v.dx(0) * ufl.dx + Dt(u) * v * ufl.ds
    bcs = [fem.dirichletbc(0.0, at(u, 0), u.function_space)]
    return Case(partial(fr.Stepper, F, u, t, bcs), t, {u: lambda x, s: x[0] * np.exp(-s)})


def case_biot_without_storage():
    """The pressure is x (1 - x) times a function of time, which needs a cubic displacement."""
    line = mesh.create_unit_interval(COMM, 4)
    U, P = (fem.functionspace(line, ("Lagrange", k)) for k in (3, 2))
    u, p, t = fem.Function(U), fem.Function(P), fem.Constant(line, 0.0)
    v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(U, P))
    x, modulus, mobility, size = ufl.SpatialCoordinate(line)[0], 1e8, 1e-11, 4e5
    pressure = size * x * (1 - x) * ufl.exp(-t / 100)
    F = (modulus * u.dx(0) - p) * v.dx(0) + Dt(u.dx(0) - pressure / modulus) * q
    F = (F + mobility * (p - pressure).dx(0) * q.dx(0)) * ufl.dx
    bcs = [fem.dirichletbc(0.0, at(u, 0), U), *(fem.dirichletbc(0.0, at(p, s), P) for s in (0, 1))]
    exact = {
        u: lambda x, s: size / modulus * (x[0] ** 2 / 2 - x[0] ** 3 / 3) * np.exp(-s / 100),
        p: lambda x, s: size * x[0] * (1 - x[0]) * np.exp(-s / 100),
    }
    return Case(partial(fr.Stepper, F, [u, p], t, bcs), t, exact, end=200.0, found=[p])


def case_relaxing_rubber():
    """A bar is stretched to thrice its length at once, and the viscous stretch then catches up."""
    line = mesh.create_unit_interval(COMM, 8)
    U, Z = (fem.functionspace(line, e) for e in (("Lagrange", 1), ("DG", 0)))
    u, z, stress, t = fem.Function(U), fem.Function(Z), fem.Function(Z), fem.Constant(line, 0.0)
    v, w, r = ufl.TestFunctions(ufl.MixedFunctionSpace(U, Z, Z))
    stretch = 1 + u.dx(0)
    elastic = ufl.ln(stretch) - z
    force = 1e6 * (stretch - stretch**-2 + 2 * elastic / stretch)
    F = (force * v.dx(0) + (Dt(z) - elastic) * w + (stress - force) * r) * ufl.dx
    bcs = [fem.dirichletbc(0.0, at(u, 0), U), fr.dirichletbc(2.0, at(u, 1), U)]
    exact = {
        z: everywhere(lambda s: np.log(3) * (1 - np.exp(-s))),
        u: lambda x, s: 2 * x[0],
        stress: everywhere(lambda s: 1e6 * (3 - 1 / 9 + 2 * np.log(3) * np.exp(-s) / 3)),
    }
    return Case(partial(fr.Stepper, F, [u, z, stress], t, bcs), t, exact, found=[u, stress])


def case_cubic_without_a_slope_at_its_guess():
    (u, w), (v, q), t = functions(2)
    F = ((Dt(u) + 3 * w**3) * v + (w**3 - u) * q) * ufl.dx
    exact = {u: everywhere(lambda s: 8 * np.exp(-3 * s)), w: everywhere(lambda s: 2 * np.exp(-s))}
    return Case(partial(fr.Stepper, F, [u, w], t), t, exact, found=[w])


def case_nonlinear_in_the_rate():
    (u,), (v,), t = functions(1)
    F = (Dt(u) + Dt(u) ** 3 + u + u**3) * v * ufl.dx
    return Case(partial(fr.Stepper, F, u, t), t, {u: everywhere(lambda s: 2 * np.exp(-s))})


def case_nonlinear_constraint():
    (u, force), (v, q), t = functions(2)
    F = ((Dt(u) + force) * v + (u**2 - 4 * ufl.exp(t)) * q) * ufl.dx
    exact = {
        u: everywhere(lambda s: 2 * np.exp(s / 2)),
        force: everywhere(lambda s: -np.exp(s / 2)),
    }
    return Case(partial(fr.Stepper, F, [u, force], t), t, exact, found=[force])


def pendulum_angle(time, amplitude=1.5):
    """The angle and its rate, from rest at the amplitude."""
    k = np.sin(amplitude / 2)
    sn, cn, _, _ = ellipj(time + ellipk(k**2), k**2)
    return 2 * np.arcsin(k * sn), 2 * k * cn


def case_pendulum():
    line = mesh.create_unit_interval(COMM, 2)
    V, Q = (fem.functionspace(line, ("DG", 0, shape)) for shape in ((2,), ()))
    x, speed, tension, t = (
        fem.Function(V),
        fem.Function(V),
        fem.Function(Q),
        fem.Constant(line, 0.0),
    )
    v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(V, Q))
    F = (dot(Dt(x, 2) + tension * x, v) + v[1] + (dot(x, x) - 1) * q) * ufl.dx

    def state(s):
        angle, rate = pendulum_angle(s)
        sine, cosine = np.sin(angle), np.cos(angle)
        return np.array([sine, -cosine]), rate * np.array([cosine, sine]), cosine + rate**2

    exact = {
        tension: everywhere(lambda s: state(s)[2]),
        x: lambda p, s: np.outer(state(s)[0], 1 + 0 * p[0]),
        speed: lambda p, s: np.outer(state(s)[1], 1 + 0 * p[0]),
    }
    make = partial(fr.Stepper, F, [x, tension], t, velocity=[speed, None])
    return Case(make, t, exact, end=2.0, found=[tension])


def case_creeping_flow_in_a_closed_box():
    """No inertia, a viscosity that depends on the flow, and a pressure free up to a constant."""
    box = mesh.create_unit_square(COMM, 3, 3)
    V, Q = (fem.functionspace(box, e) for e in (("Lagrange", 2, (2,)), ("Lagrange", 1)))
    u, p, heat, t = fem.Function(V), fem.Function(Q), fem.Function(Q), fem.Constant(box, 0.0)
    v, q, w = ufl.TestFunctions(ufl.MixedFunctionSpace(V, Q, Q))
    viscosity, y = 1 + inner(grad(u), grad(u)), ufl.SpatialCoordinate(box)[1]
    F = viscosity * inner(grad(u), grad(v)) - p * div(v) - div(u) * q - heat * v[1]
    F = (F + (Dt(heat) - viscosity) * w) * ufl.dx
    edge = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.49)
    exact = {
        heat: everywhere(lambda s: 1 + s + ((1 + s) ** 3 - 1) / 3),
        u: lambda x, s: np.array([(1 + s) * x[1], 0 * x[0]]),
        p: lambda x, s: (1 + s + ((1 + s) ** 3 - 1) / 3) * (x[1] - 0.5),
    }
    bcs = [fr.dirichletbc([(1 + t) * y, 0], edge, V)]
    return Case(partial(fr.Stepper, F, [u, p, heat], t, bcs), t, exact, found=[u, p])


def case_multiplier_behind_a_zero_coefficient():
    (u, w, p), (v, r, q), t = functions(3)
    zero = fem.Constant(u.function_space.mesh, 0.0)
    F = ((Dt(u) + p + u) * v + (Dt(w) - p) * r + (zero * Dt(p) + 3 * u - 7 * w) * q) * ufl.dx
    rates = {u: 7.0, w: 3.0, p: -2.1}
    exact = {f: everywhere(lambda s, c=c: c / 9 * np.exp(-0.7 * s)) for f, c in rates.items()}
    return Case(partial(fr.Stepper, F, [u, w, p], t), t, exact, found=[p])


def case_data_that_are_flat_at_the_start():
    (u,), (v,), t = functions(1)
    level = 1 - ufl.erf(0.2 / ufl.sqrt(t))
    F = (Dt(u - level) * v + u.dx(0) * v.dx(0)) * ufl.dx
    exact = {u: everywhere(lambda s: erfc(0.2 / np.sqrt(s + 1e-300)))}
    return Case(
        partial(fr.Stepper, F, u, t, [fr.dirichletbc(level, at(u, 0), u.function_space)]), t, exact
    )


def case_source_that_is_infinite_at_the_start():
    (u,), (v,), t = functions(1)
    F = (Dt(u) - 1 / ufl.sqrt(t) + u**2 - 4 * t) * v * ufl.dx
    return Case(partial(fr.Stepper, F, u, t), t, {u: everywhere(lambda s: 2 * np.sqrt(s))})


def case_bessel_function_of_the_unknown():
    (u,), (v,), t = functions(1)
    F = (Dt(u) - ufl.bessel_J(0, u) * (1 + ufl.bessel_J(0, t))) * v * ufl.dx
    path = solve_ivp(
        lambda s, y: j0(y) * (1 + j0(s)), (0, 1), [0], "DOP853", None, True, rtol=1e-12, atol=1e-14
    )
    return Case(partial(fr.Stepper, F, u, t), t, {u: everywhere(lambda s: path.sol(s)[0])})


if __name__ == "__main__":
    main(sys.modules[__name__])
