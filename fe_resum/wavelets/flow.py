"""The Navier-Stokes equations on divergence-free wavelet coefficients."""

from collections.abc import Callable
from functools import partial
from numbers import Real

import numpy as np

from fe_resum.errors import OptionError
from fe_resum.ode.tracing.linear import linear
from fe_resum.wavelets.basis import CurlBasis, require_integer
from fe_resum.wavelets.quadrature import CURL_PAIRS, Components, Quadrature


def navier_stokes(
    basis: CurlBasis,
    *,
    nu: float,
    force: Callable[[float, np.ndarray], Components] | None = None,
    points_per_cell: int | None = None,
) -> Callable[[float, np.ndarray], np.ndarray]:
    """The rate `f(t, coefficients)` of incompressible flow, for `solve_ivp` and `SeriesSolver`.

    This is Galerkin's method, so the pressure drops out. Convection is written as the cross product
    of velocity and vorticity, which does no work at any quadrature point.

    Args:
        basis: The wavelets, which also set the wall conditions.
        nu: Kinematic viscosity.
        force: Gives the components of the force per unit mass from `(t, x)`, in NumPy.
        points_per_cell: Gauss points along a cell's side for convection and force; by default the
            basis's degree. Time and memory grow with the number of points.
    """
    if not isinstance(basis, CurlBasis):
        raise OptionError(f"basis must be a CurlBasis, not {type(basis).__name__}.")
    if not isinstance(nu, Real) or not 0 <= float(nu) < np.inf:
        raise OptionError(f"nu must be a finite number, zero or more, not {nu!r}.")
    if force is not None and not callable(force):
        raise OptionError("force must be a function of (t, x) that returns the components.")
    space = basis._space
    if points_per_cell is None:
        points_per_cell = space.normal.degree
    require_integer("points_per_cell", points_per_cell, 2)
    quadrature = Quadrature(space, points_per_cell)
    x = np.empty(0) if force is None else quadrature.coordinates()

    to_splines, solve, stiffness = map(linear, (basis._splines, basis._solve, space.stiffness))
    velocities = [linear(partial(quadrature.velocity, i)) for i in space.axes]
    vorticities = {
        pair: linear(partial(quadrature.vorticity, *pair)) for pair in CURL_PAIRS[space.dimension]
    }
    to_loads = [linear(partial(quadrature.loads, i)) for i in space.axes]

    def rate(t: float, coefficients: np.ndarray) -> np.ndarray:
        basis._check_shape(np.shape(coefficients))
        splines = to_splines(coefficients)
        u = [velocity(splines) for velocity in velocities]
        given = [0.0] * space.dimension if force is None else force(t, x)
        forces = quadrature.components(given, "force(t, x)")
        for (i, j), vorticity in vorticities.items():
            rotation = vorticity(splines)
            forces[i] = forces[i] + rotation * u[j]
            forces[j] = forces[j] - rotation * u[i]
        loads = np.concatenate([to_loads[i](forces[i]) for i in space.axes])
        return solve(loads - nu * stiffness(splines))

    return rate
