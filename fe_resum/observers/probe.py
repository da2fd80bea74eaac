"""Values of a Function at points, on every rank."""

import basix
import numpy as np
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from fe_resum.errors import MeshError, OptionError
from fe_resum.parallel import on_any_rank, raised_together

# How far outside a cell a point may be, in cell sizes. Curved cells only approach the true curve.
_STRAIGHT_SLACK, _CURVED_SLACK = 1e-8, 2e-3
_BULGE = 0.1  # in cell sizes; a curved edge reaches beyond the box around its nodes


class Probe:
    """Evaluates a Function at fixed points, and gives the values to every rank.

    Make the probe once, and call it whenever you need the present values. It also works on curved
    cells, and after the mesh has moved. All ranks must make it and call it together.

    Args:
        function: A Function in any space. For one field of a mixed space, give `w.sub(i)`.
        points: One point or an array of points, with the coordinates along the last axis. They must
            be the same on every rank.

    Raises:
        MeshError: A point is outside the mesh.
        OptionError: The Function is mixed, or the points are not as described.

    Examples:
        >>> import fe_resum as fr
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> domain = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
        >>> probe = fr.Probe(u, [(0.1, 0.2), (1.0, 0.5)])
        >>> u.interpolate(lambda x: x[0] + x[1])
        >>> print(probe().round(6))
        [0.3 1.5]
    """

    def __init__(self, function: fem.Function, points: ArrayLike) -> None:
        if not isinstance(function, fem.Function) or function.ufl_element().is_mixed:
            raise OptionError("A probe needs a fem.Function; on a mixed space, give w.sub(i).")
        self._function, self._mesh = function, function.function_space.mesh
        given = _checked_points(points, self._mesh)
        self._shape = given.shape[:-1] + function.ufl_shape
        self._points = np.zeros((given[..., 0].size, 3))
        self._points[:, : given.shape[-1]] = given.reshape(-1, given.shape[-1])
        self._locate()

    def __call__(self) -> float | np.ndarray:
        """Evaluates the Function as it is now.

        Returns:
            An array shaped like `points`, with the Function's shape in place of the coordinates.
                For a scalar Function at one point, it is a float.
        """
        mesh = self._mesh
        if on_any_rank(mesh.comm, (mesh.geometry.x[self._nodes] != self._node_positions).any()):
            self._locate()
        values = np.zeros((len(self._points), int(np.prod(self._function.ufl_shape))))
        if len(self._cells):
            found = self._function.eval(self._points[self._mine], self._cells)
            values[self._mine] = found.reshape(len(self._cells), -1)
        return mesh.comm.allreduce(values).reshape(self._shape)[()]

    def _locate(self) -> None:
        """Gives each point to the cell, on whichever rank, that it is deepest inside."""
        mesh = self._mesh
        cells, distances = _nearest_cells(mesh, self._points)
        everywhere = np.array(mesh.comm.allgather(distances))
        slack = _CURVED_SLACK if mesh.geometry.cmaps[0].degree > 1 else _STRAIGHT_SLACK
        outside = self._points[everywhere.min(axis=0) > slack, : mesh.geometry.dim]
        if len(outside):
            others = f", as are {len(outside) - 1} more" if len(outside) > 1 else ""
            raise MeshError(
                f"The point {tuple(outside[0].tolist())} is outside the mesh{others}. Probe only "
                "points in the domain or on its boundary."
            )
        self._mine = everywhere.argmin(axis=0) == mesh.comm.rank
        self._cells = cells[self._mine]
        self._nodes = mesh.geometry.dofmaps[0][self._cells]
        self._node_positions = mesh.geometry.x[self._nodes]


def _checked_points(points: ArrayLike, mesh: Mesh) -> np.ndarray:
    dimension = mesh.geometry.dim
    with raised_together(mesh.comm):
        try:
            given = np.array(points, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            given = np.empty(0)
        if given.shape[-1] not in (dimension, 3) or not np.isfinite(given).all():
            raise OptionError(
                f"points must be finite, with {dimension} coordinates each along the last axis."
            )
    if on_any_rank(mesh.comm, not np.array_equal(given, mesh.comm.bcast(given))):
        raise OptionError("The points differ between ranks. Give every rank the same.")
    return given


def _nearest_cells(mesh: Mesh, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each point a local cell, and how far outside it the point is; negative is inside.

    DOLFINx's collision test takes a curved cell's convex hull, so this one pulls points back.
    """
    cells, distances = np.zeros(len(points), np.int32), np.full(len(points), np.inf)
    dimension, cell_map = mesh.topology.dim, mesh.geometry.cmaps[0]
    nodes = mesh.geometry.dofmaps[0][: mesh.topology.index_map(dimension).size_local]
    sizes = np.ptp(mesh.geometry.x[nodes], axis=1).max(axis=1)
    padding = sizes.max(initial=0.0) * (_BULGE if cell_map.degree > 1 else _STRAIGHT_SLACK)
    tree = geometry.bb_tree(mesh, dimension, padding=padding)
    candidates = geometry.compute_collisions_points(tree, points)

    kind = mesh.basix_cell()
    normals = basix.cell.facet_outward_normals(kind)
    offsets = (basix.geometry(kind) @ normals.T).max(axis=0)
    for index, point in enumerate(points):
        for cell in candidates.links(index)[candidates.links(index) < len(nodes)]:
            corners = mesh.geometry.x[nodes[cell]]
            try:
                flat = np.ascontiguousarray(corners[:, : mesh.geometry.dim])
                reference = cell_map.pull_back(point[np.newaxis, : mesh.geometry.dim], flat)
            except RuntimeError:  # Newton's method may fail for a point far from the cell.
                continue
            distance = (normals @ reference[0] - offsets).max()
            gap = np.abs(cell_map.push_forward(reference, corners) - point).max() / sizes[cell]
            if gap > _STRAIGHT_SLACK:  # off the surface that the cell lies in
                distance = max(distance, gap)
            if distance < distances[index]:
                cells[index], distances[index] = cell, distance
    return cells, distances
