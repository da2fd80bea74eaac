"""Replaces a level-set function by the signed distance to its own zero contour.

Each node gets its distance to the contour, and then the least change that brings the zero contour
back onto the old one. A distance has a ridge along the middle of a filament, so its slope cannot be
1 where a filament is about a cell wide. Thinner filaments are thickened.
"""

import numpy as np
import scipy.sparse
from dolfinx import fem, la
from scipy.spatial import KDTree

from fe_resum.forms.bases import owned_size
from fe_resum.models.level_set.contour import LEAST_SLOPE, Contour

# How much more a value on the old contour counts than the departure of a node from its distance.
_PINNING = 10.0
_MOST_ITERATIONS = 200
_SQUARED_REDUCTION = 1e-8  # of the residual; the pinning is a small correction, so this is ample
_LEAF_SIZE = 32  # a node far from the contour is about as near to many pieces


def make_signed_distance(phi: fem.Function, contour: Contour) -> None:
    """Overwrites `phi`, unless it has no contour. Ranks exchange only the contour. Collective."""
    space = phi.function_space
    dimension = space.mesh.topology.dim
    slopes = np.linalg.norm(contour.gradients, axis=1, keepdims=True)
    radii = [0 * contour.sizes, contour.sizes / 2, np.sqrt(contour.sizes)][dimension - 1]
    pieces = np.column_stack([contour.points, contour.gradients / slopes.clip(LEAST_SLOPE), radii])
    pieces = np.concatenate(space.mesh.comm.allgather(pieces))
    if not len(pieces):
        return
    nodes = space.tabulate_dof_coordinates()[: owned_size(space), :dimension]
    # Boxes that hug the points prune far better when the query is far from a curve.
    tree = KDTree(
        pieces[:, :dimension], leafsize=_LEAF_SIZE, compact_nodes=False, balanced_tree=False
    )
    nearest = pieces[tree.query(nodes)[1]]
    # Each piece counts as a small disc, so that the distance is right close to it as well.
    offsets = nodes - nearest[:, :dimension]
    across = np.vecdot(offsets, nearest[:, dimension:-1])
    along = np.sqrt((np.vecdot(offsets, offsets) - across**2).clip(0))
    owned = phi.x.array[: len(nodes)]
    owned[:] = np.sign(owned) * np.hypot(across, (along - nearest[:, -1]).clip(0))
    _pin(phi, contour)


def _pin(phi: fem.Function, contour: Contour) -> None:
    """Takes the nearest function that still vanishes on the contour, by conjugate gradients.

    An interpolated distance has a contour of its own, which cuts corners and thin filaments.
    """
    space, array = phi.function_space, phi.x.array
    comm, size = space.mesh.comm, owned_size(space)
    weights = np.sqrt(_PINNING * contour.sizes / contour.widths ** (space.mesh.topology.dim - 1))
    entries = contour.basis * weights[:, np.newaxis]
    starts = np.arange(len(entries) + 1) * entries.shape[1]
    values = scipy.sparse.csr_array(
        (entries.ravel(), contour.dofs.ravel(), starts), (len(entries), len(array))
    )
    penalty = (values.T @ values).tocoo()

    def penalised(vector: np.ndarray) -> np.ndarray:
        array[:size] = vector
        phi.x.scatter_forward()
        array[:] = penalty @ array
        phi.x.scatter_reverse(la.InsertMode.add)
        return array[:size].copy()

    solution = array[:size].copy()
    residual = -penalised(solution)
    direction = residual.copy()
    first = square = sum(comm.allgather(residual @ residual))
    for _ in range(_MOST_ITERATIONS):
        if square <= _SQUARED_REDUCTION * first:
            break
        image = direction + penalised(direction)
        length = square / sum(comm.allgather(direction @ image))
        solution += length * direction
        residual -= length * image
        earlier, square = square, sum(comm.allgather(residual @ residual))
        direction = residual + square / earlier * direction
    array[:size] = solution
    phi.x.scatter_forward()
