"""Reads XDMF meshes as DOLFINx and meshio write them.

meshio refuses DOLFINx's files with tags, and DOLFINx needs to be told the names of the grids and
refuses meshio's mixed lists of cells and facets, so this walks the XML itself.
"""

import re
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import to_type

from fe_resum.errors import MeshError
from fe_resum.io.mesh_arrays import Block, Elements, degree_of

_ALIASES = {"polyvertex": "point", "polyline": "interval", "edge": "interval"}
# Shape and node count by code in a mixed topology. For 0, the count follows the code.
_CODES = {
    1: ("point", 0),
    2: ("interval", 0),
    4: ("triangle", 3),
    5: ("quadrilateral", 4),
    6: ("tetrahedron", 4),
    9: ("hexahedron", 8),
    34: ("interval", 3),
    35: ("quadrilateral", 9),
    36: ("triangle", 6),
    38: ("tetrahedron", 10),
    50: ("hexahedron", 27),
}


def read_xdmf(path: Path) -> Elements:
    """The file's first mesh, with the integer cell attributes of its grids as tags."""
    root = ElementTree.parse(path).getroot()
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    geometries = [geometry for grid in grids for geometry in grid.findall("Geometry")]
    if not geometries:
        raise MeshError("it has no grid with a Topology and a Geometry")
    points = _array(geometries[0], path).astype(np.float64)
    if any(not np.array_equal(_array(other, path), points) for other in geometries[1:]):
        raise MeshError("it holds several meshes. Write the one to use to a file of its own")
    width = 2 if geometries[0].get("GeometryType", geometries[0].get("Type")) == "XY" else 3
    blocks = [block for grid in grids for block in _blocks(grid, path)]
    return Elements(points.reshape(-1, width), blocks)


def _blocks(grid: ElementTree.Element, path: Path) -> Iterator[Block]:
    tags = _tags(grid, path)
    for shape, nodes, rows in _cells(grid.findall("Topology")[0], path):
        degree_of(shape, nodes.shape[1])
        if shape != "point":
            nodes = nodes[:, cell_perm_vtk(to_type(shape), nodes.shape[1])]
        if tags is None:
            yield Block(shape, nodes, ())
        else:
            for tag in np.unique(tags[rows]).tolist():
                yield Block(shape, nodes[tags[rows] == tag], (tag,))


def _cells(
    topology: ElementTree.Element, path: Path
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yields each shape with its elements' nodes and their places in the grid."""
    kind = topology.get("TopologyType", topology.get("Type", "")).lower().split("_")[0]
    values = _array(topology, path).astype(np.int64)
    if kind != "mixed":
        nodes = values.reshape(int(topology.get("NumberOfElements", len(values))), -1)
        yield _ALIASES.get(kind, kind), nodes, np.arange(len(nodes))
        return
    found: dict[tuple[str, int], list[tuple[int, int]]] = {}
    start = row = 0
    while start < len(values):
        if values[start] not in _CODES:
            raise MeshError(f"it has cells of the unsupported XDMF type {values[start]}")
        shape, count = _CODES[values[start]]
        start, count = (start + 1, count) if count else (start + 2, int(values[start + 1]))
        degree_of(shape, count)
        found.setdefault((shape, count), []).append((start, row))
        start, row = start + count, row + 1
    for (shape, count), places in found.items():
        starts, rows = np.transpose(places)
        yield shape, values[starts[:, None] + np.arange(count)], rows


def _tags(grid: ElementTree.Element, path: Path) -> np.ndarray | None:
    candidates = {}
    for attribute in grid.findall("Attribute[@Center='Cell']"):
        values = _array(attribute, path)
        if values.dtype.kind in "iu" and values.size == len(values):
            candidates[attribute.get("Name", "")] = values.ravel()
    candidates.pop("gmsh:geometrical", None)
    if len(candidates) > 1 and "gmsh:physical" not in candidates:
        raise MeshError(f"any of {sorted(candidates)} could be its tags. Keep only one")
    return candidates.get("gmsh:physical", next(iter(candidates.values()), None))


def _array(parent: ElementTree.Element, path: Path) -> np.ndarray:
    item = parent.find("DataItem")
    if item is None or not item.text:
        raise MeshError(f"its {parent.tag} has no data")
    storage = item.get("Format", "XML")
    if storage == "HDF":
        if not find_spec("h5py"):
            raise MeshError("that needs the h5py package. Install it")
        import h5py

        name, dataset = item.text.strip().rsplit(":", 1)
        try:
            with h5py.File(path.parent / name, "r") as file:
                return file[dataset][()]
        except (OSError, KeyError) as error:
            raise MeshError(f"its data file {name} is missing or damaged ({error})") from error
    if storage != "XML":
        raise MeshError(f"it stores arrays as {storage}. Write them as HDF or XML")
    # DOLFINx does not declare the type of its tags.
    declared = item.get("NumberType", item.get("DataType", ""))
    whole = "Int" in declared if declared else bool(re.fullmatch(r"[-\d\s]*", item.text))
    shape = [int(length) for length in item.attrib["Dimensions"].split()]
    return np.array(item.text.split(), dtype=np.int64 if whole else np.float64).reshape(shape)
