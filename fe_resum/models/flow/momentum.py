"""The momentum equation without its pressure."""

import math
from numbers import Real

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from fe_resum.errors import OptionError
from fe_resum.forms.expressions import Given
from fe_resum.forms.time_derivative import Dt


class Momentum:
    """Checks a flow's viscosity and force, and writes its equation."""

    def __init__(self, u: fem.Function, nu: Given, force: Given | None) -> None:
        self.u, self.nu = u, _checked_viscosity(nu)
        self._force = None if force is None else _checked_force(force, u)

    def form(self, acceleration: Expr | None = None, dx: ufl.Measure = ufl.dx) -> ufl.Form:
        """The residual, with `Dt(u)` as the acceleration by default."""
        u, v = self.u, ufl.TestFunction(self.u.function_space)
        inertia = (Dt(u) if acceleration is None else acceleration) + ufl.grad(u) * u
        form = (ufl.inner(inertia, v) + self.nu * ufl.inner(ufl.grad(u), ufl.grad(v))) * dx
        if self._force is None:
            return form
        # An integral of its own keeps a high estimated degree away from the convective term.
        apart = dx.reconstruct(metadata={"quadrature_rule": "default"})
        return form - ufl.inner(self._force, v) * apart


def _checked_viscosity(nu: Given) -> Expr:
    number = float(nu.value) if isinstance(nu, fem.Constant) and not nu.ufl_shape else nu
    if (
        0 <= float(number) < math.inf
        if isinstance(number, Real)
        else isinstance(nu, ufl.classes.Expr) and nu.ufl_shape == ()
    ):
        return nu
    raise OptionError(f"nu must be a number, zero or more, or scalar UFL, not {number!r}.")


def _checked_force(force: Given | None, u: fem.Function) -> Expr:
    try:
        if isinstance(force, list | tuple | np.ndarray):
            force = ufl.as_vector([ufl.as_ufl(component) for component in force])
    except (TypeError, ValueError):
        force = None
    if getattr(force, "ufl_shape", None) != u.ufl_shape:
        raise OptionError(f"force must be a vector of {len(u)} numbers or UFL expressions.")
    return force
