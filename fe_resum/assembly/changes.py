"""Notices what the user has changed since it last looked."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fe_resum.data.values import Datum, differ, values_of
from fe_resum.parallel import on_any_rank


@dataclass(frozen=True)
class Changes:
    """What has changed on any rank.

    Attributes:
        items: Functions, Constants, and the C++ values of plain boundary conditions.
        mesh: Whether a mesh has moved, on which everything depends.
    """

    items: frozenset[Datum] = frozenset()
    mesh: bool = False

    @staticmethod
    def everything() -> "Changes":
        """A change that affects all."""
        return Changes(mesh=True)

    def __bool__(self) -> bool:
        return self.mesh or bool(self.items)

    def affect(self, data: Iterable[Datum]) -> bool:
        """Whether something that depends on these Functions and Constants is out of date."""
        return self.mesh or not self.items.isdisjoint(data)


class Watch:
    """Keeps copies of the items' values. Every rank gives the items in the same order."""

    def __init__(self, meshes: Sequence[Mesh], items: Iterable[Datum]) -> None:
        self._comm = meshes[0].comm
        self._items = list(dict.fromkeys(items))
        self._positions = {item: position for position, item in enumerate(self._items)}
        self._arrays = [*map(values_of, self._items), *(mesh.geometry.x for mesh in meshes)]
        self._copies = [array.copy() for array in self._arrays]
        self._unsettled = np.zeros(len(self._arrays), dtype=bool)

    def changes(self) -> Changes:
        """What differs from its copy. Collective."""
        flags = np.array([differ(*pair) for pair in zip(self._arrays, self._copies, strict=True)])
        flags |= self._unsettled
        if not on_any_rank(self._comm, flags.any()):
            return Changes()
        flags = np.any(self._comm.allgather(flags), axis=0)
        changed = [item for item, flag in zip(self._items, flags, strict=False) if flag]
        return Changes(frozenset(changed), bool(flags[len(self._items) :].any()))

    def accept(self, items: Iterable[Datum] | None = None) -> None:
        """Takes the present values of some items, or of all, as seen."""
        chosen = (
            range(len(self._arrays)) if items is None else map(self._positions.__getitem__, items)
        )
        for position in chosen:
            self._copies[position][...] = self._arrays[position]
            self._unsettled[position] = False

    def distrust(self, changes: Changes) -> None:
        """Reports these changes until they are accepted, even if the old values come back."""
        count = len(self._items)
        self._unsettled[:count] |= [item in changes.items for item in self._items]
        self._unsettled[count:] |= changes.mesh


def in_order(terminals: Iterable[Datum]) -> list[Datum]:
    """Functions and Constants in an order that does not depend on the rank."""
    return sorted(terminals, key=lambda item: (isinstance(item, fem.Function), item.count()))
