"""Fields derived from a velocity: its vorticity and its stream function."""

from weakref import WeakKeyDictionary, WeakValueDictionary

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from fe_resum.assembly.form_matrix import FormMatrix
from fe_resum.assembly.state_layout import write
from fe_resum.errors import OptionError
from fe_resum.forms.bases import owned_size
from fe_resum.linalg.solver import Kind, LinearSolver, solver_settings
from fe_resum.numerics.statistics import Statistics
from fe_resum.parallel import on_any_rank

# Matching the flux through the boundary comes first, so that walls are streamlines.
_BOUNDARY_WEIGHT = 1e4
# Leaves one dof lowest, whatever the rank count.
_ODD_SLOPE = 0.0123456789

# For each mesh, and each degree and shape, the results that the user still holds.
type _Held = WeakValueDictionary[int, fem.Function]
_results: WeakKeyDictionary[Mesh, dict[tuple[int, tuple[int, ...]], _Held]] = WeakKeyDictionary()


def vorticity(u: fem.Function, out: fem.Function | None = None) -> fem.Function:
    """Computes the curl of a velocity, projected in L2. All ranks must call it together.

    Args:
        u: A vector Function on a 2D or 3D mesh. On a mixed space, give `w.sub(i)`.
        out: A Function on the same mesh that receives the result. By default a new one is made, in
            the continuous Lagrange space with the degree of `u`.

    Returns:
        The vorticity, which is a scalar in 2D and a vector in 3D.

    Raises:
        OptionError: `u` or `out` has the wrong shape, or they are on different meshes.
    """
    _check_velocity(u, "vorticity", (2, 3))
    curl = ufl.curl(u)
    out = _checked_output(out, u, "vorticity", u.ufl_element().embedded_superdegree, curl.ufl_shape)
    trial, test = ufl.TrialFunction(out.function_space), ufl.TestFunction(out.function_space)
    free = np.zeros(owned_size(out.function_space), dtype=bool)
    _solve(ufl.inner(trial, test) * ufl.dx, ufl.inner(curl, test) * ufl.dx, free, "mass", out)
    return out


def stream_function(u: fem.Function, out: fem.Function | None = None) -> fem.Function:
    """Computes the stream function of a 2D velocity. All ranks must call it together.

    This is the `psi` for which `(dpsi/dy, -dpsi/dx)` is nearest to `u`. It is zero at the lowest
    point of the mesh, which on a rectangle is the lower left corner. The domain must be connected,
    and may have open boundaries and holes. A flow with a net flux out of a hole has no stream
    function.

    Args:
        u: A vector Function on a 2D mesh. On a mixed space, give `w.sub(i)`.
        out: A continuous, scalar Function on the same mesh that receives the result. By default a
            new Lagrange Function is made, one degree above `u`.

    Returns:
        The stream function.

    Raises:
        OptionError: `u` or `out` is not as described.
    """
    _check_velocity(u, "stream_function", (2,))
    out = _checked_output(out, u, "stream_function", u.ufl_element().embedded_superdegree + 1, ())
    space = out.function_space
    if space.ufl_element().sobolev_space != ufl.H1:
        raise OptionError("out must be in a continuous Lagrange space.")
    mesh, normal = space.mesh, ufl.FacetNormal(space.mesh)
    trial, test = ufl.curl(ufl.TrialFunction(space)), ufl.curl(ufl.TestFunction(space))
    x = space.tabulate_dof_coordinates()[:, :2]
    low = np.min(mesh.comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
    high = np.max(mesh.comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0)
    cells = mesh.topology.index_map(2).size_global
    weight = fem.Constant(mesh, _BOUNDARY_WEIGHT * np.sqrt(np.prod(high - low) / cells))

    def tested(velocity: ufl.classes.Expr) -> ufl.Form:
        flux = weight * ufl.dot(velocity, normal) * ufl.dot(test, normal)
        return ufl.inner(velocity, test) * ufl.dx + flux * ufl.ds

    heights = x[: owned_size(space)] @ [_ODD_SLOPE, 1.0]
    pinned = heights == min(mesh.comm.allgather(heights.min(initial=np.inf)))
    _solve(tested(trial), tested(u), pinned, "general", out)
    return out


def _solve(
    left: ufl.Form, right: ufl.Form, zero: np.ndarray, kind: Kind, out: fem.Function
) -> None:
    load = fem.assemble_vector(fem.form(right))
    load.scatter_reverse(la.InsertMode.add)
    matrix = FormMatrix(left, {}).matrix().with_identity_at(zero)
    solver = LinearSolver(matrix, kind, solver_settings(out, None, "fe_resum_field_", Statistics()))
    write(solver.solve(np.where(zero, 0.0, load.array[: len(zero)])), out)


def _check_velocity(u: object, name: str, dimensions: tuple[int, ...]) -> None:
    if isinstance(u, fem.Function) and not u.ufl_element().is_mixed:
        mesh = u.function_space.mesh
        if mesh.topology.dim in dimensions and u.ufl_shape == (mesh.topology.dim,) == (
            mesh.geometry.dim,
        ):
            return
    raise OptionError(
        f"{name} needs a vector Function on a {' or '.join(f'{d}D' for d in dimensions)} mesh; "
        "on a mixed space, give w.sub(i)."
    )


def _new_function(mesh: Mesh, degree: int, shape: tuple[int, ...], name: str) -> fem.Function:
    """Copies an earlier result if it can: a new space takes some of MPI's few communicators."""
    held = _results.setdefault(mesh, {}).setdefault((degree, shape), WeakValueDictionary())
    earlier = next(iter(held.values()), None)
    if on_any_rank(mesh.comm, earlier is None) or earlier is None:
        held.clear()
        function = fem.Function(fem.functionspace(mesh, ("Lagrange", degree, shape)))
    else:
        function = earlier.copy()
    function.name, held[id(function)] = name, function
    return function


def _checked_output(
    out: fem.Function | None, u: fem.Function, name: str, degree: int, shape: tuple[int, ...]
) -> fem.Function:
    mesh = u.function_space.mesh
    if out is None:
        return _new_function(mesh, max(degree, 1), shape, name)
    if not (
        isinstance(out, fem.Function)
        and out.function_space.mesh is mesh
        and out.ufl_shape == shape
        and not out.function_space.component()
    ):
        raise OptionError(f"out must be a whole Function of shape {shape} on the velocity's mesh.")
    return out
