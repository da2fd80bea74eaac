"""Where the user's Functions lie in the one flat array of a state."""

from collections.abc import Iterable

import numpy as np
from dolfinx import fem

from fe_resum.forms.bases import owned_size
from fe_resum.forms.time_orders import Structure

# Estimated nanoseconds, for each entry, of the copies, sums and norms that go with one solve.
_ENTRY_WORK = 15.0


class StateLayout:
    """A state holds this rank's owned entries of the unknown, then those of any velocity.

    Each of these is a level. A system may append entries of its own, which the layout ignores.

    Args:
        functions: The user's Functions, one for each level.
        structure: The form.

    Attributes:
        size: Entries in a level.
        length: Entries in all levels.
        vector_work: Estimated nanoseconds for the vector operations that go with one solve.
        orders: The highest time derivative of each entry of a level.
        by_order: The entries of a level that have each of those.
        fields: The entries of each field, which has a norm and a tolerance of its own. The
            components of a vector make one field, and its velocity another.
        field_orders: The highest time derivative of each.
    """

    def __init__(self, functions: Iterable[fem.Function], structure: Structure) -> None:
        self.functions = list(functions)
        self.space: fem.FunctionSpace = self.functions[0].function_space
        self.mesh, self.comm = self.space.mesh, self.space.mesh.comm
        self.size = owned_size(self.space)
        self.length = self.size * len(self.functions)
        self.vector_work = _ENTRY_WORK * self.length
        self.orders = structure.by_dof(structure.orders)
        present = sorted(set(structure.orders.values()))
        self.by_order = {
            order: slice(None) if len(present) == 1 else np.flatnonzero(self.orders == order)
            for order in present
        }
        names = {block: (b.field, structure.orders[block]) for block, b in structure.blocks.items()}
        kinds = sorted(set(names.values()))
        kind_of = structure.by_dof({block: kinds.index(name) for block, name in names.items()})
        self.fields = [
            np.flatnonzero(kind_of == index) + level * self.size
            for index, (_, order) in enumerate(kinds)
            for level in range(max(order, 1))
        ]
        self.field_orders = [order for _, order in kinds for _ in range(max(order, 1))]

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
        return np.concatenate([function.x.array[: self.size] for function in self.functions])

    def write(self, state: np.ndarray) -> None:
        """Puts a state into the user's Functions. Collective."""
        for function, values in zip(self.functions, self.levels(state), strict=True):
            write(values, function)


def write(values: np.ndarray, function: fem.Function) -> None:
    """Puts the first of some values into a Function, and updates its ghosts. Collective."""
    size = owned_size(function.function_space)
    function.x.array[:size] = values[:size]
    function.x.scatter_forward()
