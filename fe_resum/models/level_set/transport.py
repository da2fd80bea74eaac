"""The transport equation on continuous elements, stabilised by a penalty on gradient jumps."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap
from ufl import avg, dot, grad, jump
from ufl.classes import Expr

from fe_resum.assembly.form_matrix import CompilerFlags
from fe_resum.errors import OptionError
from fe_resum.forms.expressions import Given, contains
from fe_resum.forms.time_derivative import Dt

_PENALTY = 0.04
_LEAK = 0.02  # of the greatest speed; walls that are only nearly streamlines leak about this much
# Rescaling changes the form's data, so it waits until the speed has changed by these factors.
_FASTER, _SLOWER = 1.5, 0.5
_AT_REST = 1e-100  # a lower speed gives no scale for the penalty
_TINY = 1e-300  # stands in for the boundary size of a cell that has no boundary


class Transport:
    """`phi' + velocity . grad(phi) = 0`, with continuous interior penalty (Burman, Hansbo 2004).

    The penalty's usual weight, the normal speed, has a kink in time wherever the flow turns. Its
    square over the greatest speed has none, so the series steps right through a reversal.
    Inflow values are imposed weakly, so they act only where and while the velocity enters.

    Attributes:
        form: The residual.
        slowness: One over that greatest speed.
        is_timed: Whether the velocity may depend on the time.
    """

    def __init__(
        self,
        phi: fem.Function,
        t: fem.Constant,
        velocity: Given,
        inflow: Given | None,
        jit_options: CompilerFlags | None,
        entity_maps: Sequence[EntityMap] = (),
        is_updated: bool = False,
    ) -> None:
        space = phi.function_space
        self._mesh = mesh = space.mesh
        dimension, degree = mesh.topology.dim, space.ufl_element().embedded_subdegree
        velocity = _checked(velocity, (dimension,), "velocity")
        self.is_timed = is_updated or contains(velocity, t)
        self._t, self._unsteady = t, self.is_timed or contains(velocity, phi)
        cells = fem.functionspace(mesh, ("Discontinuous Lagrange", 0))
        width = fem.Function(cells, name="width")
        every_cell = np.arange(len(width.x.array), dtype=np.int32)
        width.x.array[cells.dofmap.list[:, 0]] = mesh.h(dimension, every_cell) / dimension**0.5
        self.slowness = fem.Constant(mesh, 0.0)

        v, normal = ufl.TestFunction(space), ufl.FacetNormal(mesh)
        dx, ds, dS = (
            ufl.Measure(kind, mesh, metadata={"quadrature_degree": 2 * degree + 1})
            for kind in ("dx", "ds", "dS")
        )
        crossing = dot(velocity("+"), normal("+"))
        weight = _PENALTY / degree**2 * self.slowness * (avg(width) * crossing) ** 2
        self.form = Dt(phi) * v * ufl.dx + dot(velocity, grad(phi)) * v * dx
        self.form += weight * jump(grad(phi), normal) * jump(grad(v), normal) * dS
        entering = ufl.max_value(-dot(velocity, normal), 0)
        if inflow is not None:
            self.form += entering * (phi - _checked(inflow, (), "inflow")) * v * ds

        # Cell by cell: the size and squared speed of the cell, and the same for inflow.
        q = ufl.TestFunction(fem.functionspace(mesh, ("Discontinuous Lagrange", 0, (4,))))
        survey = (q[0] + dot(velocity, velocity) * q[1]) * dx(degree=2)
        if inflow is None:
            survey += (q[2] + entering * q[3]) * ds(degree=1)
        self._survey = fem.form(survey, jit_options=jit_options, entity_maps=entity_maps)

    def follow_velocity(self) -> None:
        """Rescales the penalty if the speed has changed; refuses unforeseen inflow. Collective."""
        sums = fem.assemble_vector(self._survey).array.reshape(-1, 4)
        means = sums[:, 1::2] / np.maximum(sums[:, ::2], _TINY)
        square, entering = np.max(self._mesh.comm.allgather(means.max(axis=0, initial=0)), axis=0)
        speed, slowness = float(np.sqrt(square)), float(self.slowness.value)
        outdated = not slowness or speed * slowness > _FASTER
        if _AT_REST < speed < np.inf and (
            outdated or (speed * slowness < _SLOWER and not self._unsteady)
        ):
            self.slowness.value = 1 / speed
        if entering > _LEAK * speed:
            raise OptionError(
                f"The velocity enters the domain at t = {float(self._t.value):.6g}. Give the value "
                "that it carries in as inflow=: a number, a Function or UFL in space and time."
            )


def _checked(value: Given, shape: tuple[int, ...], name: str) -> Expr:
    try:
        if isinstance(value, list | tuple | np.ndarray):
            expression = ufl.as_vector([*map(ufl.as_ufl, value)])
        else:
            expression = ufl.as_ufl(value)
    except (TypeError, ValueError):
        expression = None
    if getattr(expression, "ufl_shape", None) != shape:
        kind = f"a vector of {shape[0]} numbers" if shape else "a number"
        raise OptionError(f"{name} must be {kind}, a Function or UFL of that shape.")
    return expression
