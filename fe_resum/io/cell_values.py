"""Cells and their degrees of freedom, in terms that do not depend on the partition."""

import itertools

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from scipy.spatial.distance import pdist

from fe_resum.errors import CheckpointError
from fe_resum.numerics.rounding import SOLVE

# Of the shortest edge. Odd numbers keep round coordinates away from the lattice's borders.
_LATTICE_DIVISIONS, _LATTICE_OFFSET = 10 * np.pi, np.euler_gamma
# 2**64 over the golden ratio spreads neighbouring integers; the shift mixes high bits into low.
_HASH_FACTOR, _HASH_SHIFT = 0x9E3779B97F4A7C15, 29
_SAME_PLACE = 1e-8  # of the shortest edge; a mesh made again may round its nodes differently


def cell_nodes(mesh: Mesh, cells: np.ndarray) -> np.ndarray:
    """Coordinates by cell, node and axis. The vertices come first."""
    return mesh.geometry.x[mesh.geometry.dofmaps[0][cells], : mesh.geometry.dim]


def cell_count(mesh: Mesh) -> int:
    """This rank's cells, ghosts included."""
    return len(mesh.geometry.dofmaps[0])


def shortest_edge(mesh: Mesh) -> float:
    """The least distance between two vertices of a cell. Collective."""
    x, nodes = mesh.geometry.x, mesh.geometry.dofmaps[0]
    if not mesh.topology.dim:  # Points have no edges, so their own distances count.
        distances = pdist(np.vstack(mesh.comm.allgather(x)))
        return float(distances[distances > 0].min()) if distances.any() else 1.0
    pairs = itertools.combinations(range(len(basix.geometry(mesh.basix_cell()))), 2)
    lengths = (np.linalg.norm(x[nodes[:, i]] - x[nodes[:, j]], axis=1) for i, j in pairs)
    return mesh.comm.allreduce(float(min(each.min(initial=np.inf) for each in lengths)), MPI.MIN)


class CellFinder:
    """Finds cells among this rank's by their vertices' positions.

    Numbers will not do: those of a refined mesh or a submesh change with the number of ranks,
    and so does the order of the vertices within a cell.
    """

    def __init__(self, mesh: Mesh, edge: float) -> None:
        self._mesh, self._edge = mesh, edge
        self._vertex_count = len(basix.topology(mesh.basix_cell())[0])
        vertices = mesh.geometry.dofmaps[0][:, : self._vertex_count]
        self._vertex_keys = self._keys(mesh.geometry.x[:, : mesh.geometry.dim])[vertices]
        keys = self._vertex_keys.sum(axis=1)
        self._by_key = np.argsort(keys)
        self._sorted_keys = keys[self._by_key]

    def find(self, nodes: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Matches cells given by their nodes.

        Returns:
            For each order of vertices: the rows of `nodes`, the local cells that they are, and
            the given vertex that each local vertex is.
        """
        if not len(self._by_key):
            return []
        vertex_keys = self._keys(nodes[:, : self._vertex_count])
        keys = vertex_keys.sum(axis=1)
        places = np.searchsorted(self._sorted_keys, keys) % len(self._by_key)
        rows = np.flatnonzero(self._sorted_keys[places] == keys)
        cells = self._by_key[places[rows]]
        orders = (self._vertex_keys[cells, :, None] == vertex_keys[rows, None, :]).argmax(axis=2)
        codes = orders @ 8 ** np.arange(self._vertex_count)
        matches = []
        for code in np.unique(codes):
            alike = np.flatnonzero(codes == code)
            if self._coincide(nodes[rows[alike]], cells[alike], orders[alike[0]]):
                matches.append((rows[alike], cells[alike], orders[alike[0]]))
        return matches

    def _keys(self, points: np.ndarray) -> np.ndarray:
        lattice = np.floor(points / (self._edge / _LATTICE_DIVISIONS) + _LATTICE_OFFSET)
        keys = np.zeros(points.shape[:-1], dtype=np.uint64)
        for coordinate in np.moveaxis(lattice.astype(np.int64).view(np.uint64), -1, 0):
            keys += coordinate + np.uint64(1)
            for _ in range(2):
                keys *= np.uint64(_HASH_FACTOR)
                keys ^= keys >> np.uint64(_HASH_SHIFT)
        return keys

    def _coincide(self, nodes: np.ndarray, cells: np.ndarray, order: np.ndarray) -> bool:
        element = self._mesh.ufl_domain().ufl_coordinate_element().basix_element
        here = cell_nodes(self._mesh, cells)
        given = _reordering(element, order) @ nodes if len(order) > 1 else nodes
        distance = np.abs(given - here).max()
        return bool(distance <= _SAME_PLACE * self._edge + SOLVE * np.abs(here).max())


class CellValues:
    """A private copy of a function's values, as coefficients of the reference basis by cell.

    Attributes:
        description: Tells this space from others on the same mesh.
        former_description: What release 0.1.0 wrote, which left out a quadrature field's shape.
        was_whole: Whether that release stored all of the values.
        width: Values for each cell.
    """

    def __init__(self, function: fem.Function) -> None:
        """Collective."""
        self._function = function
        self._parts = _parts(function.function_space)
        self._vector = la.vector(function.x.index_map, function.x.block_size)
        self._vector.array[:] = function.x.array
        self._vector.scatter_forward()
        self._topology = function.function_space.mesh.topology
        if any(part.element.needs_dof_transformations for part in self._parts):
            self._topology.create_entity_permutations()
        self.width = sum(part.dofmap.list.shape[1] * part.dofmap.bs for part in self._parts)
        self.description = [_describe(part, part.ufl_element().block_size) for part in self._parts]
        self.former_description = [_describe(part, 1) for part in self._parts]
        self.was_whole = all(part.dofmap.bs == 1 for part in self._parts)

    def is_finite(self) -> bool:
        """Whether this rank's values are all finite."""
        return bool(np.isfinite(self._vector.array).all())

    def get(self, cells: np.ndarray) -> np.ndarray:
        """One row for each cell."""
        columns = []
        for part in self._parts:
            values = self._vector.array[_positions(part, cells)]
            if part.element.needs_dof_transformations:
                part.element.Tt_apply(values.reshape(-1), self._orientations(cells), 1)
            columns.append(values)
        return np.hstack(columns)

    def set(self, cells: np.ndarray, rows: np.ndarray, order: np.ndarray) -> None:
        """Takes rows from cells in which local vertex `k` was vertex `order[k]`."""
        start = 0
        for part in self._parts:
            dofs = _positions(part, cells)
            values = rows[:, start : start + dofs.shape[1]].copy()
            start += dofs.shape[1]
            if (order != np.arange(len(order))).any():
                values = _turned(part, values, order)
            if part.element.needs_dof_transformations:
                part.element.Tt_inv_apply(values.reshape(-1), self._orientations(cells), 1)
            self._vector.array[dofs] = values

    def commit(self) -> None:
        """Overwrites the function. Collective."""
        self._vector.scatter_forward()
        self._function.x.array[:] = self._vector.array

    def _orientations(self, cells: np.ndarray) -> np.ndarray:
        return self._topology.get_cell_permutation_info()[cells]


def _parts(space: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """The subspaces that are neither mixed nor blocked.

    DOLFINx gives no components of a quadrature or Real space, so those stay whole.
    """
    count, element = space.element.num_sub_elements, space.ufl_element()
    if not count or (not element.is_mixed and element.sub_elements[0].is_real):
        return [space]
    return [part for k in range(count) for part in _parts(space.sub(k))]


def _positions(part: fem.FunctionSpace, cells: np.ndarray) -> np.ndarray:
    """Where each cell's values are in the function's array, node after node."""
    nodes, size = part.dofmap.list[cells], part.dofmap.bs
    return (size * nodes[..., np.newaxis] + np.arange(size)).reshape(-1, size * nodes.shape[1])


def _turned(part: fem.FunctionSpace, values: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Rows of values, re-expressed in cells whose vertex `k` was `order[k]`."""
    element = part.ufl_element()
    if element.is_real:
        return values
    if not element.is_quadrature:
        return values @ _reordering(part.element.basix_element, order).T
    points, _ = element.custom_quadrature()
    jacobian, shift = _turning(element.cell_type, order)
    distances = np.abs((points @ jacobian.T + shift)[:, np.newaxis] - points).max(axis=2)
    if distances.min(axis=1).max() > _SAME_PLACE:
        raise CheckpointError(
            "its cells are turned, which moves the points of a quadrature rule that is not "
            "symmetric. Load it on as many ranks as saved it, with the mesh made in the same way"
        )
    by_point = values.reshape(len(values), len(points), -1)
    return by_point[:, distances.argmin(axis=1)].reshape(values.shape)


def _describe(part: fem.FunctionSpace, components: int) -> str:
    size = f"{components} x " * (components > 1) + str(part.dofmap.dof_layout.num_dofs)
    if part.ufl_element().is_quadrature:
        return f"quadrature, {size} values"
    element = part.element.basix_element
    variants = [kind.name for kind in (element.lagrange_variant, element.dpc_variant)]
    words = ["discontinuous"] * element.discontinuous + [element.family.name, str(element.degree)]
    return " ".join(words + [name for name in variants if name != "unset"]) + f", {size} values"


def _turning(cell: basix.CellType, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Matrix and shift of the map of the reference cell that takes vertex `k` to `order[k]`."""
    vertices = basix.geometry(cell)
    affine = np.linalg.lstsq(np.column_stack([vertices, np.ones(len(order))]), vertices[order])[0]
    return np.round(affine[:-1].T), np.round(affine[-1])


def _reordering(element: basix.finite_element.FiniteElement, order: np.ndarray) -> np.ndarray:
    """The matrix that re-expresses a function in a cell whose vertex `k` was `order[k]`."""
    jacobian, shift = _turning(element.cell_type, order)
    basis = element.tabulate(0, element.points @ jacobian.T + shift)[0]
    pulled_back = element.pull_back(
        basis.reshape(1, -1, basis.shape[2]),
        np.ascontiguousarray(jacobian[None]),
        np.linalg.det(jacobian[None]),
        np.linalg.pinv(jacobian[None]).copy(),
    ).reshape(basis.shape)
    return element.interpolation_matrix @ pulled_back.transpose(2, 0, 1).reshape(-1, element.dim)
