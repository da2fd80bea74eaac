"""Tells the linear solvers which rows make a field, and how a rigid body moves."""

from functools import cache, partial
from itertools import combinations, groupby

import numpy as np
from dolfinx import fem

from fe_resum.assembly.dofs.numbering import Numbering
from fe_resum.forms.bases import Basis, array_positions, bases_of, owned_size
from fe_resum.linalg.hints import FieldRows, RowHints
from fe_resum.parallel import on_any_rank


def row_hints(numbering: Numbering) -> RowHints:
    """For a matrix whose first rows are the numbering's entries."""
    hints = []
    for part, space in enumerate(numbering.spaces):
        for path, group in groupby(bases_of(space.ufl_element()), lambda basis: basis.field):
            # The components of a Piola-mapped or symmetric element share their dofs.
            bases = list({basis.offset: basis for basis in group}.values())
            places = _nodes(space, bases) if path else np.arange(owned_size(space))
            places = places.reshape(-1, len(bases))
            rows = numbering.entries(part, places)
            is_whole = (rows >= 0).all(axis=1)
            # A periodic condition on some of the components leaves nodes without the others.
            if on_any_rank(numbering.comm, (is_whole != (rows >= 0).any(axis=1)).any()):
                hints.append(FieldRows(rows[rows >= 0][:, np.newaxis]))
                continue
            is_vector = 1 < len(bases) == space.mesh.geometry.dim and _is_nodal(bases[0])
            rotations = cache(partial(_rotations, space, path, places[is_whole]))
            hints.append(FieldRows(rows[is_whole], rotations if is_vector else None))
    return hints


def _nodes(space: fem.FunctionSpace, bases: list[Basis]) -> np.ndarray:
    """Where the components of each owned node of a mixed space's field are in a Function."""
    cells = np.stack([array_positions(space, slice(None), b.cell_dofs).ravel() for b in bases], 1)
    cells = cells[cells[:, 0] < owned_size(space)]
    table = np.full((owned_size(space), len(bases)), -1, np.int32)
    table[cells[:, 0]] = cells
    return table[table[:, 0] >= 0]


def _is_nodal(basis: Basis) -> bool:
    element = basis.element
    return (
        not (element.is_real or element.is_quadrature)
        and element.basix_element.interpolation_is_identity
    )


def _rotations(space: fem.FunctionSpace, path: tuple[int, ...], places: np.ndarray) -> np.ndarray:
    """About the middle of the nodes, since far from the origin they resemble shifts. Collective."""
    whole = field = fem.Function(space)
    for index in path:
        field = field.sub(index)
    count, comm = places.shape[1], space.mesh.comm
    field.interpolate(lambda x: x[:count])
    points = whole.x.array[places]
    points -= comm.allreduce(points.sum(axis=0)) / comm.allreduce(len(points))
    planes = list(combinations(range(count), 2))
    rotations = np.zeros((len(planes), *places.shape))
    for rotation, (i, j) in zip(rotations, planes, strict=True):
        rotation[:, i], rotation[:, j] = -points[:, j], points[:, i]
    return rotations
