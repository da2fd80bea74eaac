"""Dirichlet conditions whose data are UFL in space and time."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from ufl.algorithms import extract_arguments, extract_coefficients, extract_type
from ufl.classes import Expr

from fe_resum.assembly.kernel import PointKernel
from fe_resum.assembly.points import Points, Rule
from fe_resum.assembly.time_table import Clock
from fe_resum.errors import OptionError
from fe_resum.forms.bases import array_positions, local_size
from fe_resum.forms.expressions import Given, contains, functions_of
from fe_resum.forms.refusals import refusal
from fe_resum.forms.scalarise import on_reference_cell
from fe_resum.forms.separation import data_of
from fe_resum.jets.layout import LANES
from fe_resum.parallel import on_any_rank


@dataclass(frozen=True, eq=False)
class DirichletCondition:
    """What `dirichletbc` returns. It holds no state, so steppers may share it.

    Attributes:
        positions: Where the fixed dofs are in the unknown's array.
    """

    value: Expr
    positions: np.ndarray
    space: fem.FunctionSpace


def dirichletbc(value: Given, dofs: ArrayLike, V: fem.FunctionSpace) -> DirichletCondition:
    """Returns a Dirichlet condition whose value may depend on position and time.

    Pass the condition to a stepper in `bcs`. At every time, the fixed degrees of freedom (dofs)
    hold the interpolant of `value`, so you never update the condition yourself. The same list may
    hold conditions from `dolfinx.fem.dirichletbc`; these stay constant until you, or `update`,
    change their value. Where two conditions fix the same dof, the later one in the list wins.

    The state may disagree with the condition at the start, or after a jump in the value. The fixed
    dofs then take the value, and the other dofs keep theirs. There are two exceptions. A constraint
    such as `div(u) = 0` is restored. And if the term with `Dt` holds a space derivative or couples
    two fields, the jump reaches the whole domain, as the limit of a very fast ramp would.

    Args:
        value: A UFL expression, a number, or a list or array of these, with the shape of the
            functions in `V`. It may hold `ufl.SpatialCoordinate`, the stepper's time `t`, a
            `table`, Constants and Functions. Write `ufl.sin(t)`, because `math.sin(t)` is
            evaluated only once.
        dofs: The indices of the dofs on this rank, from `fem.locate_dofs_topological` or
            `fem.locate_dofs_geometrical`. Locate them with `V`. For a subspace you may also use
            the pair of `V` and its collapsed space, but not the collapsed space alone.
        V: The space of the unknown, or a subspace such as `W.sub(0)` or `W.sub(0).sub(1)`. For a
            mixed space, make one condition for each field. If the unknown is a list, the
            condition applies to every Function in that space; to separate two of them, put one
            in `V.clone()`.

    Returns:
        A condition for `bcs`. Several steppers may share it, but DOLFINx's solvers cannot use it.

    Raises:
        OptionError: `V` is not a function space, or is a mixed space; `value` is a Python
            function, or has the wrong shape; or `dofs` is a Boolean mask.

    Note:
        Other mistakes are found when the stepper is made. It raises `OptionError` if `V` does not
        belong to the unknown, or if the dofs do not belong to `V`. It raises
        `UnsupportedFormError` if `value` holds one of the following.

        - The unknown or a test function. Impose such a condition weakly, with a Robin or Nitsche
          term in the form.
        - The facet normal, or other facet geometry. Write it with the coordinates.
        - A Function on another mesh, unless that is a submesh or parent of the same dimension
          which `entity_maps` joins, and which has all the cells at the dofs.

    Examples:
        The heat equation, with the value `sin(t)` at the left end of a rod.

        >>> import fe_resum as fr
        >>> import numpy as np
        >>> import ufl
        >>> from mpi4py import MPI
        >>> from dolfinx import fem, mesh
        >>> domain = mesh.create_unit_interval(MPI.COMM_WORLD, 4)
        >>> V = fem.functionspace(domain, ("Lagrange", 1))
        >>> u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
        >>> left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
        >>> bc = fr.dirichletbc(ufl.sin(t), left, V)
        >>> F = (fr.Dt(u) * v + u.dx(0) * v.dx(0)) * ufl.dx
        >>> fr.Stepper(F, u, t, [bc]).solve(1.0)
        1.0
        >>> np.allclose(u.x.array[left], np.sin(1.0))
        True
    """
    if not isinstance(V, fem.FunctionSpace):
        raise OptionError(f"V must be the unknown's space or a subspace, not {type(V).__name__}.")
    if callable(value) and not isinstance(value, ufl.classes.Expr):
        raise OptionError(
            "The boundary value must be UFL, not a Python function: write it with "
            "ufl.SpatialCoordinate(mesh) and the time Constant."
        )
    given = value.tolist() if isinstance(value, np.ndarray) else value
    data = ufl.as_tensor(given) if isinstance(given, (list, tuple)) else ufl.as_ufl(given)
    if V.ufl_element().is_mixed:
        raise OptionError("V is a mixed space: give one condition for each V.sub(i).")
    if data.ufl_shape != tuple(V.value_shape):
        raise OptionError(
            f"The boundary value has shape {data.ufl_shape}, but the space has shape "
            f"{tuple(V.value_shape)}. Use ufl.as_vector, or V.sub(i) for one component."
        )
    if np.asarray(dofs).dtype == bool:
        raise OptionError("dofs must be indices, not a mask: pass np.flatnonzero(mask).")
    nodes = np.asarray(dofs, dtype=np.int32)
    if nodes.ndim == 2:
        return DirichletCondition(data, np.unique(nodes[0]), V)
    size = V.dofmap.bs
    return DirichletCondition(data, np.unique(nodes[:, np.newaxis] * size + np.arange(size)), V)


class InterpolatedData:
    """The series of a condition's values at some owned dofs of the whole space.

    Attributes:
        positions: Where those dofs are in a Function's array.
        data: The Functions and Constants that the values depend on.
        varies: Whether they depend on the time.
    """

    def __init__(
        self,
        condition: DirichletCondition,
        space: fem.FunctionSpace,
        positions: np.ndarray,
        clock: Clock,
    ) -> None:
        scalariser, mesh = clock.scalariser, space.mesh
        value = scalariser.unknowns.substituted(condition.value)
        _check_value(value, condition.value, mesh, clock)
        self._nodes = scalariser(on_reference_cell(value))
        self.data = data_of(self._nodes) - {scalariser.unknowns.time}
        self.varies = any(node.live for node in self._nodes)
        self.positions = positions

        self._space, self._path = space, list(condition.space.component())
        part = condition.space
        every_dof = np.arange(part.ufl_element().dim)
        fixed = np.zeros(local_size(space), dtype=bool)
        fixed[self.positions] = True
        by_cell = array_positions(part, slice(None), every_dof)
        touching = fixed[by_cell].any(axis=1)
        if on_any_rank(mesh.comm, not np.isin(self.positions, by_cell[touching]).all()):
            raise OptionError(
                "A condition's dofs are not in its subspace. Locate them with V.sub(i), or with "
                "the pair of V.sub(i) and its collapsed space, not with the collapsed space alone."
            )
        self._cells = np.flatnonzero(touching).astype(np.int32)
        reference = part.element.interpolation_points
        rule = Rule(mesh.topology.dim, reference, np.ones(len(reference)))
        spaces = [space, *(f.ufl_function_space() for f in functions_of(value))]
        links = scalariser.unknowns.fields.links
        self._points = Points(mesh, self._cells[:, np.newaxis], rule, spaces, links)
        if on_any_rank(mesh.comm, not self._points.is_within_all_meshes):
            raise refusal(
                "Dirichlet data hold a Function on a submesh that lacks some cells at the dofs",
                condition.value,
                "Interpolate it onto the unknown's mesh.",
            )
        self.kernel = PointKernel(self._points, clock, {}, remember=self._nodes)
        self.rebuild()

    def rebuild(self) -> None:
        """Finds the matrix from point values to dofs, by probing DOLFINx's interpolation."""
        points, count = self._points, len(self._points.weights)
        whole = target = fem.Function(self._space)
        for index in self._path:
            target = target.sub(index)
        # Where each cell's first point is in the kernel's arrays.
        lanes = np.empty(len(self._cells), dtype=int)
        block, lane = np.nonzero(points.used)
        lanes[points.rows[points.used]] = block * count * LANES + lane
        width = len(points.rows) * count * LANES

        def probe(component: int, point: int, by_cell: np.ndarray) -> np.ndarray:
            values = np.zeros((len(self._nodes), len(self._cells), count))
            values[component, :, point] = by_cell
            target.interpolate(lambda _: values.reshape(len(values), -1), self._cells)
            return whole.x.array[self.positions]

        numbers = np.arange(1.0, len(self._cells) + 1)
        rows, columns, entries = [np.empty(0, int)], [np.empty(0, int)], [np.empty(0)]
        for component, point in np.ndindex(len(self._nodes), count if len(numbers) else 0):
            weights = probe(component, point, np.ones_like(numbers))
            found = np.flatnonzero(np.abs(weights) > 1e-13 * np.abs(weights).max())
            # A dof shared by cells takes its value from one of them.
            cells = np.rint(probe(component, point, numbers)[found] / weights[found]).astype(int)
            rows.append(found)
            columns.append(component * width + lanes[cells - 1] + point * LANES)
            entries.append(weights[found])
        indices = np.concatenate(rows), np.concatenate(columns)
        shape = len(self.positions), len(self._nodes) * width
        self._interpolation = scipy.sparse.csr_array((np.concatenate(entries), indices), shape)

    def terms(self, order: int) -> np.ndarray:
        """The series about the clock's time, shaped (order + 1, dofs)."""
        for k in range(order + 1):
            self.kernel.run(k)
        points = self._points
        values = np.zeros(
            (len(self._nodes), len(points.rows), len(points.weights) * LANES, order + 1)
        )
        for target, node in zip(values, self._nodes, strict=True):
            stored = self.kernel.values(node)[:, : order + 1]
            target[..., : stored.shape[1]] = stored.swapaxes(1, 2)
        return (self._interpolation @ values.reshape(-1, order + 1)).T


def _check_value(value: Expr, written: Expr, mesh: Mesh, clock: Clock) -> None:
    unknowns = clock.scalariser.unknowns
    for other in (f.function_space.mesh for f in extract_coefficients(value)):
        is_joined = unknowns.fields.links.joins(mesh.ufl_domain(), other.ufl_domain())
        if not is_joined or other.topology.dim != mesh.topology.dim:
            raise refusal(
                "Dirichlet data hold a Function on another mesh than the unknown",
                written,
                "Interpolate it onto the unknown's mesh.",
            )
    if contains(value, *unknowns.stand_ins) or extract_arguments(value):
        raise refusal(
            "Dirichlet data depend on the unknown or a test function",
            written,
            "Impose the condition weakly, as a Robin or Nitsche term of the form.",
        )
    if extract_type(value, ufl.classes.GeometricFacetQuantity):
        raise refusal(
            "Dirichlet data use facet geometry, which has no value at a dof",
            written,
            "Write the normal in terms of ufl.SpatialCoordinate.",
        )
