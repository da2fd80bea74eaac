"""Where the user's Functions, and their stand-ins, lie in the one flat array of a state."""

from collections.abc import Iterable, Mapping

import numpy as np
from dolfinx import fem

from fe_resum.assembly.dofs.numbering import Numbering
from fe_resum.forms.bases import array_positions, local_size, owned_size
from fe_resum.forms.time_orders import Structure

# Estimated nanoseconds, for each entry, of the copies, sums and norms that go with one solve.
_ENTRY_WORK = 15.0


class StateLayout:
    """A state holds this rank's entries of the unknown, then those of any velocity.

    Each of these is a level. A system may append entries of its own, which the layout ignores.

    Args:
        structure: The form.
        numbering: Of one level.

    Attributes:
        given: The unknown as the user has stated it.
        functions: The user's Functions for each level and part; None if a part has no velocity.
        outputs: The same as one list.
        stand_ins: A level for the unknown and each of its time derivatives; see `share`.
        size: Entries in a level.
        length: Entries in all levels.
        vector_work: Estimated nanoseconds for the vector operations that go with one solve.
        orders: The highest time derivative of each entry of a level.
        by_order: The entries of a level that have each of those.
        fields: The entries of each field, which has a norm and a tolerance of its own. The
            components of a vector make one field, and its velocity another.
        field_orders: The highest time derivative of each.
    """

    def __init__(self, structure: Structure, numbering: Numbering) -> None:
        self._structure, self.numbering = structure, numbering
        top, given = max(structure.orders.values()), structure.unknowns.fields
        self.given = given
        self.functions = [given.functions, given.velocities][:top]
        self.outputs, self.comm, self.size = given.outputs, given.comm, numbering.size
        self.length = self.size * top
        self.vector_work = _ENTRY_WORK * self.length
        self._stand_in_functions = structure.unknowns.levels[: top + 1]
        self.stand_ins = [
            level[0].x.array[: self.size] if numbering.is_plain else np.zeros(self.size)
            for level in self._stand_in_functions
        ]
        self.orders = self.by_dof(structure.orders)
        present = sorted(set(structure.orders.values()))
        self.by_order = {
            order: slice(None) if len(present) == 1 else np.flatnonzero(self.orders == order)
            for order in present
        }
        names = {block: (b.field, structure.orders[block]) for block, b in structure.blocks.items()}
        kinds = sorted(set(names.values()))
        kind_of = self.by_dof({block: kinds.index(name) for block, name in names.items()})
        self.fields = [
            np.flatnonzero(kind_of == index) + level * self.size
            for index, (_, order) in enumerate(kinds)
            for level in range(max(order, 1))
        ]
        self.field_orders = [order for _, order in kinds for _ in range(max(order, 1))]

    def by_dof(self, values: Mapping[int, int]) -> np.ndarray:
        """A value for each of the structure's blocks, spread over a level."""
        if len(set(values.values())) == 1:
            return np.full(self.size, values[0], dtype=np.int16)
        spaces = self.numbering.spaces
        arrays = [np.zeros(local_size(space), dtype=np.int16) for space in spaces]
        for block, basis in self._structure.blocks.items():
            part = basis.field[0]
            arrays[part][array_positions(spaces[part], slice(None), basis.cell_dofs)] = values[
                block
            ]
        return self.numbering.restricted(arrays)

    def rows_by_field(self) -> list[np.ndarray]:
        """The entries of a level that belong to each scalar, vector or tensor of the unknown."""
        blocks = self._structure.blocks
        names = sorted({basis.field for basis in blocks.values()})
        fields = self.by_dof({block: names.index(basis.field) for block, basis in blocks.items()})
        return [np.flatnonzero(fields == index) for index in range(len(names))]

    def share(self, counts: Iterable[int] | None = None) -> None:
        """Has the Functions of some stand-ins, or of all, hold those levels. Collective."""
        for count in range(len(self.stand_ins)) if counts is None else counts:
            functions = self._stand_in_functions[count]
            if not self.numbering.is_plain:
                self.numbering.write(self.stand_ins[count], functions)
            elif self.comm.size > 1:
                functions[0].x.scatter_forward()

    def levels(self, state: np.ndarray) -> list[np.ndarray]:
        """Views of a state's levels."""
        return [state[i * self.size : (i + 1) * self.size] for i in range(len(self.functions))]

    def repeated(self, values: np.ndarray) -> np.ndarray:
        """A value for each entry of a level, spread over all levels."""
        return np.tile(values, len(self.functions))

    def clear_unused(self, state: np.ndarray, derivative: int = 0) -> None:
        """Zeroes, in a state or its rate, the time derivatives that a field does not have."""
        if len(self.by_order) > 1:
            for level, values in enumerate(self.levels(state)):
                if level or derivative:
                    values[self.orders <= level] = 0

    def read(self) -> np.ndarray:
        """The state that the user's Functions hold."""
        return np.concatenate([self.numbering.read(level) for level in self.functions])

    def write(self, state: np.ndarray) -> None:
        """Puts a state into the user's Functions. Collective."""
        for functions, values in zip(self.functions, self.levels(state), strict=True):
            self.numbering.write(values, functions)


def write(values: np.ndarray, function: fem.Function) -> None:
    """Puts the first of some values into a Function, and updates its ghosts. Collective."""
    size = owned_size(function.function_space)
    function.x.array[:size] = values[:size]
    function.x.scatter_forward()
