"""How the cells of a mesh are found in its submeshes, and in its parent."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx.mesh import EntityMap, Mesh

from fe_resum.errors import OptionError


def mesh_of(domain: ufl.Mesh) -> Mesh:
    """The DOLFINx mesh behind a UFL domain."""
    return Mesh(domain.ufl_cargo(), domain)


class MeshLinks:
    """The user's entity maps."""

    def __init__(self, entity_maps: Sequence[EntityMap] | None = None) -> None:
        maps = [entity_maps] if isinstance(entity_maps, EntityMap) else entity_maps or []
        if not (isinstance(maps, Sequence) and all(isinstance(m, EntityMap) for m in maps)):
            raise OptionError(
                "entity_maps must be a list that holds, for each submesh, the second result of "
                "dolfinx.mesh.create_submesh."
            )
        self.maps = list(maps)

    def joins(self, first: ufl.Mesh, second: ufl.Mesh) -> bool:
        """Whether the meshes are the same, or one is a submesh of the other with a map."""
        return first == second or any(self._find(*p) for p in ((first, second), (second, first)))

    def cells(self, source: ufl.Mesh, entities: np.ndarray, target: ufl.Mesh) -> np.ndarray:
        """The target's cells that some of the source's cells or facets are; -1 for none."""
        entities = np.ascontiguousarray(entities, np.int32)
        if link := self._find(source, target):
            return link.sub_topology_to_topology(entities, inverse=True)
        link = self._find(target, source)
        assert link is not None
        return link.sub_topology_to_topology(entities, inverse=False)

    def _find(self, parent: ufl.Mesh, part: ufl.Mesh) -> EntityMap | None:
        for link in self.maps:
            ends = link._cpp_object
            if (
                ends.topology is parent.ufl_cargo().topology
                and ends.sub_topology is part.ufl_cargo().topology
            ):
                return link
        return None
