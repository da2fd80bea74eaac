"""The scalar basis behind each component of an element."""

from typing import NamedTuple

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

type Element = basix.ufl._ElementBase


class Basis(NamedTuple):
    """The part of an element that carries one reference component.

    Attributes:
        element: Neither mixed nor blocked.
        component: The component within that element.
        offset: Its first cell dof in the whole element.
        stride: The distance between its cell dofs.
        field: Position in the mixed element; components of one vector share it.
    """

    element: Element
    component: int
    offset: int
    stride: int
    field: tuple[int, ...]

    @property
    def cell_dofs(self) -> np.ndarray:
        """Positions in a cell's dofs."""
        return self.offset + self.stride * np.arange(self.element.dim)

    @property
    def is_oriented(self) -> bool:
        """Whether the cell's orientation changes the functions, not only their numbering."""
        if self.element.is_quadrature or self.element.is_real:
            return False
        return not self.element.basix_element.dof_transformations_are_permutations

    def tabulate(
        self, directions: tuple[int, ...], points: np.ndarray, orientation: int
    ) -> np.ndarray:
        """A reference derivative of the functions, shaped (points, functions)."""
        if self.element.is_quadrature or self.element.is_real:
            return self.element.tabulate(len(directions), points)[-1].reshape(len(points), -1)
        element = self.element.basix_element
        counts = [directions.count(axis) for axis in range(points.shape[1])]
        index = basix.index(*counts) if counts else 0
        table = element.tabulate(len(directions), points)[index, :, :, self.component]
        if self.is_oriented:
            by_function = np.ascontiguousarray(table.T)
            element.T_apply(by_function.reshape(-1), len(points), orientation)
            table = by_function.T
        # Exact zeros keep the derivatives of constants exact.
        return np.where(np.abs(table) < 1e-14 * max(np.abs(table).max(), 1.0), 0.0, table)


def basis_of(element: Element, component: int) -> Basis:
    """The basis of a flat reference component."""
    offset, field = 0, []
    while element.is_mixed:
        for position, part in enumerate(element.sub_elements):
            if component < part.reference_value_size:
                element = part
                field.append(position)
                break
            component -= part.reference_value_size
            offset += part.dim
    if element.sub_elements:
        # A symmetric tensor counts all its components, but uses only the first few.
        component = min(component, element.block_size - 1)
        return Basis(
            element.sub_elements[0], 0, offset + component, element.block_size, tuple(field)
        )
    return Basis(element, component, offset, 1, tuple(field))


def bases_of(element: Element) -> list[Basis]:
    """The basis of every reference component."""
    return [basis_of(element, c) for c in range(element.reference_value_size)]


def array_positions(
    space: fem.FunctionSpace, cells: np.ndarray | slice, cell_dofs: np.ndarray
) -> np.ndarray:
    """Where some dofs of each cell are in a Function's array, along a new last axis."""
    size = space.dofmap.bs
    nodes = space.dofmap.list[cells][..., cell_dofs // size]
    return (nodes * size + (cell_dofs % size).astype(np.int32)).astype(np.int32, copy=False)


def owned_size(space: fem.FunctionSpace) -> int:
    """How many entries of a Function's array belong to this rank."""
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


def local_size(space: fem.FunctionSpace) -> int:
    """The length of that array, with the ghosts."""
    return owned_size(space) + space.dofmap.index_map.num_ghosts * space.dofmap.index_map_bs
