"""Reads XDMF meshes as DOLFINx and meshio write them.

meshio refuses DOLFINx's files with tags, and DOLFINx needs to be told the names of the grids and
refuses meshio's mixed lists of cells and facets, so this walks the XML itself.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from fe_resum.errors import MeshError
from fe_resum.io.mesh_files.arrays import Block, Elements
from fe_resum.io.mesh_files.cell_data import group_numbers
from fe_resum.io.mesh_files.node_order import ordered
from fe_resum.io.mesh_files.packages import required
from fe_resum.io.mesh_files.text import xml_root

_ALIASES = {"polyvertex": "point", "polyline": "interval", "edge": "interval"}
# Shape and node count by code in a mixed topology. For 0, the count follows the code.
_CODES = {
    1: ("point", 0),
    2: ("interval", 0),
    4: ("triangle", 3),
    5: ("quadrilateral", 4),
    6: ("tetrahedron", 4),
    7: ("pyramid", 5),
    8: ("prism", 6),
    9: ("hexahedron", 8),
    34: ("interval", 3),
    35: ("quadrilateral", 9),
    36: ("triangle", 6),
    37: ("quadrilateral", 8),
    38: ("tetrahedron", 10),
    48: ("hexahedron", 20),
    50: ("hexahedron", 27),
}


def read_xdmf(path: Path) -> Elements:
    """The file's first mesh, with the integer cell attributes of its grids as tags."""
    root = xml_root(path)
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    geometries = [geometry for grid in grids for geometry in grid.findall("Geometry")]
    if not geometries:
        raise MeshError("it has no grid with a Topology and a Geometry")
    points = _array(geometries[0], path).astype(np.float64)
    if any(not np.array_equal(_array(other, path), points) for other in geometries[1:]):
        raise MeshError("it holds several meshes. Write the one to use to a file of its own")
    axes = geometries[0].get("GeometryType", geometries[0].get("Type", "XYZ")).upper()
    if axes not in ("X", "XY", "XYZ"):
        raise MeshError(f"its GeometryType is {axes}. Write the points as X, XY or XYZ")
    points = points.reshape(-1, points.shape[1] if points.ndim == 2 else len(axes))
    blocks = [block for grid in grids for block in _blocks(grid, points, path)]
    return Elements(points, blocks, may_lack_domain=True)


def _blocks(grid: ElementTree.Element, points: np.ndarray, path: Path) -> Iterator[Block]:
    attributes = grid.findall("Attribute[@Center='Cell']")
    tags = group_numbers({each.get("Name", ""): _array(each, path) for each in attributes})
    for shape, nodes, rows in _cells(grid.findall("Topology")[0], path):
        block = ordered(shape, nodes, points)
        yield from [block] if tags is None else block.split(tags[rows])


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
        if count < 1:
            raise MeshError("its list of cells is damaged")
        found.setdefault((shape, count), []).append((start, row))
        start, row = start + count, row + 1
    for (shape, count), places in found.items():
        starts, rows = np.transpose(places)
        yield shape, values[starts[:, None] + np.arange(count)], rows


def _array(parent: ElementTree.Element, path: Path) -> np.ndarray:
    item = parent.find("DataItem")
    if item is None or not item.text:
        raise MeshError(f"its {parent.tag} has no data")
    storage = item.get("Format", "XML")
    if storage == "HDF":
        h5py = required("h5py")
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
