"""The zero contour of a Lagrange function, found on a fine lattice within each cell.

The measures are those of the polygon on that lattice.
"""

import itertools
import math
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem

from fe_resum.errors import OptionError
from fe_resum.numerics.rounding import SOLVE

_NEWTON_STEPS = 3
_CHUNK = 2_000_000  # lattice simplices looked at in one go
_DIVISIONS, _DIVISIONS_3D = 4, 2  # of an edge, for each degree; in 3D the work grows as the cube
LEAST_SLOPE = 1e-150  # stands in for a slope of zero, and its square is still a number


class Contour(NamedTuple):
    """This rank's part of the contour, as small flat pieces.

    Attributes:
        inside: The measure of this rank's cells where the function is negative.
        sizes: Each piece's length or area.
        points: A point of the contour in the middle of each piece.
        gradients: The function's gradient there.
        dofs: The dofs of each piece's cell.
        basis: Their basis functions' values at the point.
        widths: The width of each piece's cell.
    """

    inside: float
    sizes: np.ndarray
    points: np.ndarray
    gradients: np.ndarray
    dofs: np.ndarray
    basis: np.ndarray
    widths: np.ndarray


class ContourFinder:
    """Works on owned cells only, with no communication."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self._mesh = mesh = space.mesh
        self._dimension = dimension = mesh.topology.dim
        self._element = space.ufl_element().basix_element
        self._map = mesh.ufl_domain().ufl_coordinate_element().basix_element
        owned = mesh.topology.index_map(dimension).size_local
        self._dofs, self._nodes = space.dofmap.list[:owned], mesh.geometry.dofmaps[0][:owned]
        divisions = self._element.degree * (_DIVISIONS_3D if dimension == 3 else _DIVISIONS)
        self._lattice, self._simplices = _lattice(self._element.cell_type, divisions)
        self._spacing = 1 / divisions
        self._lattice_basis = self._element.tabulate(0, self._lattice)[0, :, :, 0]
        self._lattice_map = self._map.tabulate(0, self._lattice)[0, :, :, 0]
        self._overshoot = (np.abs(self._lattice_basis).sum(axis=1).max() - 1) / 2
        points, self._weights = basix.make_quadrature(
            self._element.cell_type, dimension * self._map.degree
        )
        self._map_slopes = self._map.tabulate(1, points)[1:, :, :, 0]

    def __call__(self, array: np.ndarray) -> Contour:
        """The contour of the function with these local entries, ghosts included."""
        # A contour along a mesh line must fall on one side of it, whatever the rounding.
        values = array[self._dofs] + SOLVE * np.abs(array).max(initial=0.0)
        dimension = self._dimension
        low, high = values.min(axis=1), values.max(axis=1)
        margin = self._overshoot * (high - low)
        near = np.flatnonzero((low - margin < 0) & (high + margin >= 0))
        inside = self._volumes(np.flatnonzero(high + margin < 0)).sum()
        found = []
        for cells in np.array_split(near, 1 + len(near) * len(self._simplices) // _CHUNK):
            levels = (values[cells] @ self._lattice_basis.T)[:, self._simplices]
            negatives = (levels < 0).sum(axis=2)
            places = self._lattice_map @ self._geometry(cells)
            cell, simplex = np.nonzero(negatives)
            order = np.argsort(levels[cell, simplex], axis=1)
            vertices = np.take_along_axis(self._simplices[simplex], order, axis=1)
            levels = np.take_along_axis(levels[cell, simplex], order, axis=1)
            corners = places[cell[:, np.newaxis], vertices]
            volumes, negatives = _measures(corners), negatives[cell, simplex]
            inside += volumes[negatives > dimension].sum()
            for count in range(1, dimension + 1):
                cut = negatives == count
                fraction, facets = _cut(levels[cut], count)
                inside += fraction @ volumes[cut]
                for facet in facets:
                    middle = facet.mean(axis=1)[:, np.newaxis] @ self._lattice[vertices[cut]]
                    found.append((cells[cell[cut]], _measures(facet @ corners[cut]), middle[:, 0]))
        cells, sizes, points = (np.concatenate(part) for part in zip(*found, strict=True))
        kept = sizes > 0
        return self._refined(float(inside), cells[kept], sizes[kept], points[kept], values)

    def _refined(
        self,
        inside: float,
        cells: np.ndarray,
        sizes: np.ndarray,
        points: np.ndarray,
        values: np.ndarray,
    ) -> Contour:
        """Moves the pieces' middles onto the polynomial's own contour."""
        values, geometry = values[cells], self._geometry(cells)
        for remaining in reversed(range(_NEWTON_STEPS + 1)):
            table = _tabulated(self._element, points)
            level, *parts = np.vecdot(table, values)
            slope = np.stack(parts, axis=1)
            if remaining:
                steepness = np.maximum(np.linalg.norm(slope, axis=1), LEAST_SLOPE)
                length = np.clip(level / steepness, -self._spacing / 2, self._spacing / 2)
                points = points - (length / steepness)[:, np.newaxis] * slope
        mapped = _tabulated(self._map, points).swapaxes(0, 1) @ geometry
        gradients = np.linalg.solve(mapped[:, 1:], slope[..., np.newaxis])[..., 0]
        widths = np.abs(np.linalg.det(mapped[:, 1:])) ** (1 / self._dimension)
        return Contour(inside, sizes, mapped[:, 0], gradients, self._dofs[cells], table[0], widths)

    def _geometry(self, cells: np.ndarray) -> np.ndarray:
        return self._mesh.geometry.x[self._nodes[cells], : self._dimension]

    def _volumes(self, cells: np.ndarray) -> np.ndarray:
        jacobians = np.tensordot(self._geometry(cells), self._map_slopes, (1, 2))
        return np.abs(np.linalg.det(jacobians.transpose(0, 3, 1, 2))) @ self._weights


def _tabulated(element: basix.finite_element.FiniteElement, points: np.ndarray) -> np.ndarray:
    """Values and first derivatives, shaped (1 + dimension, points, functions)."""
    if not len(points):
        return np.empty((1 + points.shape[1], 0, element.dim))
    return element.tabulate(1, np.ascontiguousarray(points))[..., 0]


def _lattice(cell: basix.CellType, divisions: int) -> tuple[np.ndarray, np.ndarray]:
    """Points of a reference cell, and the simplices between them (Kuhn's triangulation)."""
    vertices = basix.geometry(cell)
    dimension = vertices.shape[1]
    if len(vertices) not in (dimension + 1, 2**dimension):
        raise OptionError(f"A level set needs simplices or boxes as cells, not {cell.name}s.")
    steps = np.eye(dimension, dtype=int)[list(itertools.permutations(range(dimension)))]
    paths = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    origins = np.array(list(np.ndindex(*[divisions] * dimension)))
    corners = (origins[:, np.newaxis, np.newaxis] + paths).reshape(-1, dimension + 1, dimension)
    if len(vertices) == dimension + 1:
        corners = -np.diff(corners, axis=2, append=0)
        corners = corners[(corners >= 0).all(axis=(1, 2))]
    points, simplices = np.unique(corners.reshape(-1, dimension), axis=0, return_inverse=True)
    return points / divisions, simplices.reshape(-1, dimension + 1)


def _measures(corners: np.ndarray) -> np.ndarray:
    """The measures of simplices, from corners shaped (simplices, corners, coordinates)."""
    edges = corners[:, 1:] - corners[:, :1]
    if edges.shape[1:] == (2, 2):
        return np.abs(edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]) / 2
    squares = np.abs(np.linalg.det(edges @ edges.swapaxes(1, 2)))
    return np.sqrt(squares) / math.factorial(edges.shape[1])


def _cut(levels: np.ndarray, count: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Cuts simplices whose first `count` levels are negative.

    Returns:
        The negative fraction of each, and the barycentric corners of the cut's one or two facets.
    """
    size = levels.shape[1]
    edges = list(itertools.product(range(count), range(count, size)))
    crossings = np.zeros((len(levels), len(edges), size))
    for index, (below, above) in enumerate(edges):
        crossings[:, index, above] = levels[:, below] / (levels[:, below] - levels[:, above])
        crossings[:, index, below] = 1 - crossings[:, index, above]
    along = crossings[:, :, count:].sum(axis=2).T
    if count == 1:
        return along.prod(axis=0), [crossings]
    if count == size - 1:
        return 1 - (1 - along).prod(axis=0), [crossings]
    a, b, c, d = along
    return a * b + a * d * (1 - b) + c * d * (1 - a), [crossings[:, :3], crossings[:, 1:]]
