"""Finds the group numbers among the arrays that a file attaches to its cells."""

import numpy as np

from fe_resum.errors import MeshError

# What Gmsh, meshio, VMTK and OpenGeoSys call their groups, in lower case.
_GROUPS = ("gmsh:physical", "cellentityids", "medit:ref", "cell_tags", "materialids")
_BOOKKEEPING = ("gmsh:geometrical", "vtk", "globalelementid")


def group_numbers(arrays: dict[str, np.ndarray]) -> np.ndarray | None:
    """The one array of integers that holds the groups, if there is any."""
    candidates = {
        name: values.ravel()
        for name, values in arrays.items()
        if values.dtype.kind in "iu"
        and values.size == len(values)
        and not name.lower().startswith(_BOOKKEEPING)
    }
    for known in _GROUPS:
        for name, values in candidates.items():
            if name.lower() == known:
                return values
    if len(candidates) > 1:
        raise MeshError(
            f"any of {sorted(candidates)} could be its tags. Keep only one, or name it cell_tags"
        )
    return next(iter(candidates.values()), None)
