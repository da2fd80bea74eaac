"""The Navier-Stokes equations on divergence-free wavelet coefficients.

The paper takes a predictor with finite-difference convection, and then projects it. Galerkin's
method does both at once. Convection is the cross product of velocity and vorticity, which does no
work at any Gauss point, so the energy falls by exactly the dissipation at any resolution.

The series keeps `order + 1` copies of three fields on those points, or of six on the cube.
"""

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
    """Builds the incompressible Navier-Stokes equations as ODEs for the wavelet coefficients.

    This is Galerkin's method, so the pressure drops out and is not computed. Most coefficients are
    tiny, so give `solve_ivp` the option `rtol=0`, and an `atol` that is your tolerance times the
    root mean square of the initial coefficients.

    Args:
        basis: The wavelets, which also set the wall conditions.
        nu: The kinematic viscosity, 0 or more.
        force: A NumPy function `force(t, x)` that returns the components of the force per unit
            mass. Each is a number, or an array shaped like `x[0]`.
        points_per_cell: The number of Gauss points along a cell's side, for convection and force.
            It is at least 2, and by default the degree of the basis. Fewer points save time and
            memory. Two keep the order of degree 3, but higher degrees need more.

    Returns:
        The right-hand side `f(t, coefficients)`, for `SeriesSolver` or any method of `solve_ivp`.

    Raises:
        OptionError: An argument is outside its limits.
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
