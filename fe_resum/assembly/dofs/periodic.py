"""Periodic conditions on matching meshes."""

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from fe_resum.assembly.dofs.numbering import global_numbers
from fe_resum.assembly.dofs.sides import SAME_PLACE, Side, matching_sides, mismatch
from fe_resum.errors import OptionError
from fe_resum.forms.bases import Basis, array_positions, bases_of
from fe_resum.parallel import on_any_rank, raised_together


@dataclass(frozen=True, eq=False)
class PeriodicCondition:
    """What `periodic` returns. It holds no state, so steppers may share it.

    Attributes:
        pairs: Rows of the global numbers of a dof and of its copy at `shift`; alike on all ranks.
        facets: The owned facets of both sides.
    """

    space: fem.FunctionSpace
    shift: np.ndarray
    pairs: np.ndarray
    facets: np.ndarray


def periodic(V: fem.FunctionSpace, shift: ArrayLike) -> PeriodicCondition:
    """Returns a periodic condition: the side at `x + shift` takes the values of the side at `x`.

    Pass one condition for each periodic direction to a stepper in `bcs`. Call this function on all
    MPI ranks, with the same `shift`.

    The two sides must have the same mesh: matching points may differ by at most 1e-4 of the size
    of a facet. In Gmsh, the `Periodic` command makes such a mesh.

    If all fields on a mesh are periodic across two sides, these sides are no longer a boundary,
    and a `ds` without a tag leaves them out. A `ds` with a tag still covers all that you have
    tagged. A Dirichlet condition on a degree of freedom also fixes its periodic copies.

    Args:
        V: The space of the unknown, or a subspace such as `W.sub(0)`. Its elements must be
            continuous Lagrange elements, which may be scalar, vector or mixed. Discontinuous and
            Real fields in a mixed space are left as they are.
        shift: The vector from one side to the other, with one number for each coordinate of the
            mesh. For example, `(1, 0)` joins the left and right sides of the unit square.

    Returns:
        A condition for `bcs`. Several steppers may share it, but DOLFINx's solvers cannot use it.

    Raises:
        OptionError: `V` is not a function space, or does not have such elements; or `shift` is
            zero, is not finite, has the wrong length or differs between ranks.
        MeshError: No two sides of the mesh are `shift` apart, or their meshes do not match. The
            message names the place.

    Note:
        The measure `dS` does not reach across periodic sides. So the stepper raises
        `UnsupportedFormError` if a `dS` integral holds the test function of a discontinuous
        field. It raises `OptionError` if `V` does not belong to the unknown.

    Examples:
        A wave travels once round a periodic interval, and returns to where it began.

        >>> import fe_resum as fr
        >>> import numpy as np
        >>> import ufl
        >>> from mpi4py import MPI
        >>> from dolfinx import fem, mesh
        >>> domain = mesh.create_unit_interval(MPI.COMM_WORLD, 16)
        >>> V = fem.functionspace(domain, ("Lagrange", 1))
        >>> u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
        >>> u.interpolate(lambda x: np.sin(2 * np.pi * x[0]))
        >>> start = u.x.array.copy()
        >>> F = (fr.Dt(u) + u.dx(0)) * v * ufl.dx
        >>> fr.Stepper(F, u, t, [fr.periodic(V, [1.0])]).solve(1.0)
        1.0
        >>> np.allclose(u.x.array, start, atol=1e-2)
        True
    """
    if not isinstance(V, fem.FunctionSpace):
        raise OptionError(f"V must be the unknown's space or a subspace, not {type(V).__name__}.")
    vector = _checked_shift(shift, V)
    bases = {basis.offset: basis for basis in bases_of(V.ufl_element())}.values()
    shared = [basis for basis in bases if has_boundary_dofs(basis)]
    if not shared or not all(map(_are_point_values, shared)):
        raise OptionError(
            "periodic needs continuous Lagrange elements, whose dofs are values on the sides. "
            "For a mixed space with other elements, give it each Lagrange subspace V.sub(i)."
        )
    near, far = matching_sides(V.mesh, vector)
    pairs = [_pairs(V, basis, near, far, vector) for basis in shared]
    return PeriodicCondition(V, vector, np.vstack(pairs), np.union1d(near.facets, far.facets))


def has_boundary_dofs(basis: Basis) -> bool:
    """Whether neighbouring cells share some of its dofs."""
    element = basis.element
    return not (element.is_real or element.is_quadrature) and any(element.entity_closure_dofs[-2])


def _are_point_values(basis: Basis) -> bool:
    element = basis.element.basix_element
    dofs = sorted({dof for facet in element.entity_closure_dofs[-2] for dof in facet})
    weights = element.interpolation_matrix[dofs]
    return (
        element.map_type == basix.MapType.identity
        and element.value_size == 1
        and not element.interpolation_nderivs
        and np.allclose(weights.max(axis=1), 1)
        and np.allclose(np.abs(weights).sum(axis=1), 1)
    )


def _pairs(
    space: fem.FunctionSpace, basis: Basis, near: Side, far: Side, shift: np.ndarray
) -> np.ndarray:
    (sources, places, _), (copies, targets, sizes) = (_dofs(space, basis, s) for s in (near, far))
    distances, nearest = KDTree(places + shift).query(targets)
    if (astray := distances > SAME_PLACE * sizes).any():
        raise mismatch(targets[astray][0], shift)
    return np.column_stack([sources[nearest], copies])


def _dofs(space: fem.FunctionSpace, basis: Basis, side: Side) -> list[np.ndarray]:
    """The global numbers of a side's dofs, their coordinates, and their facets' sizes."""
    mesh, element = space.mesh, basis.element.basix_element
    points = element.points[element.interpolation_matrix.argmax(axis=1)]
    shapes = mesh.ufl_domain().ufl_coordinate_element().basix_element.tabulate(0, points)[0, ..., 0]
    local = np.array(element.entity_closure_dofs[-2])[side.numbers]
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][side.cells], : mesh.geometry.dim]
    positions = np.take_along_axis(array_positions(space, side.cells, basis.cell_dofs), local, 1)
    found = (
        global_numbers(space)[positions.ravel()],
        (shapes[local] @ nodes).reshape(-1, mesh.geometry.dim),
        np.repeat(side.sizes, local.shape[1]),
    )
    numbers, *others = map(np.concatenate, zip(*mesh.comm.allgather(found), strict=True))
    numbers, first = np.unique(numbers, return_index=True)
    return [numbers, *(array[first] for array in others)]


def _checked_shift(shift: ArrayLike, space: fem.FunctionSpace) -> np.ndarray:
    comm, dimension = space.mesh.comm, space.mesh.geometry.dim
    with raised_together(comm):
        try:
            vector = np.array(shift, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            vector = np.empty(0)
        fits = vector.shape in ((dimension,), (3,)) and not vector[dimension:].any()
        if not (fits and np.isfinite(vector).all() and vector.any()):
            raise OptionError(
                f"shift must be the vector from one side to the other: {dimension} finite numbers, "
                f"not all zero. Got {shift!r}."
            )
    if on_any_rank(comm, not np.array_equal(vector, comm.bcast(vector))):
        raise OptionError("shift differs between ranks. Give every rank the same.")
    return vector[:dimension]
