"""Reads the XML meshes of legacy FEniCS. meshio would drop their markers of facets and domains."""

from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fe_resum.errors import MeshError
from fe_resum.io.mesh_files.arrays import SHAPES, Block, Elements, distinct_elements, sides
from fe_resum.io.mesh_files.text import xml_root

_COMPANIONS = ("_physical_region", "_facet_region")  # as dolfin-convert names them
_UNSET = np.iinfo(np.int32).max  # DOLFIN fills in the greatest number of the marker's type.


def read_fenics(path: Path) -> Elements:
    """The mesh, with the markers in its own file or, rather, those in its companions."""
    root = xml_root(path)
    if (mesh := next(root.iter("mesh"), None)) is None:
        raise MeshError(
            "it holds markers but no mesh. Give the mesh's own file, and keep this one beside it"
            if _markers(root)
            else "it has no <mesh> element, so it is not a FEniCS mesh"
        )
    shape, axes = mesh.attrib["celltype"].lower(), "xyz"[: int(mesh.attrib["dim"])]
    if shape not in SHAPES:
        raise MeshError(f"it has cells of the unknown type {shape}")
    points = _listed(mesh, "vertices", list(axes)).astype(np.float64)
    corners = [f"v{index}" for index in range(SHAPES[shape].node_counts[0])]
    cells = Block(shape, _listed(mesh, "cells", corners).astype(np.int64), ())
    markers = [marker for domains in mesh.iter("domains") for marker in _markers(domains)]
    markers += [marker for file in _companions(path) for marker in _markers(xml_root(file))]
    by_dimension = {int(marker.attrib["dim"]): marker for marker in markers if len(marker)}
    blocks = [cells]
    if (marker := by_dimension.get(cells.dimension)) is not None:
        blocks += _marked_cells(marker, cells)
    if (marker := by_dimension.get(cells.dimension - 1)) is not None:
        blocks += _marked_facets(marker, cells)
    return Elements(points, blocks)


def _companions(path: Path) -> list[Path]:
    stem = path.name[: path.name.lower().rindex(".xml")]
    found = []
    for companion in _COMPANIONS:
        names = [f"{stem}{companion}.xml{packed}".lower() for packed in ("", ".gz")]
        files = sorted(file for file in path.parent.iterdir() if file.name.lower() in names)
        # Of several, take the one that is spelled and packed as the mesh is.
        files.sort(key=lambda file: (not file.name.startswith(stem), file.suffix != path.suffix))
        found += files[:1]
    return found


def _markers(parent: Element) -> list[Element]:
    functions = [*parent.iter("mesh_function"), *parent.iter("meshfunction")]
    whole = [function for function in functions if function.find("entity") is not None]
    return whole + list(parent.iter("mesh_value_collection"))


def _table(parent: Element, keys: list[str]) -> np.ndarray:
    try:
        return np.array([[row.attrib[key] for key in keys] for row in parent], dtype=np.float64)
    except KeyError as error:
        raise MeshError(f"an entry of its <{parent.tag}> lacks the attribute {error}") from error


def _listed(mesh: Element, name: str, keys: list[str]) -> np.ndarray:
    """The attributes of the vertices or the cells, in the order of their indices."""
    parent = mesh.find(name)
    if parent is None or not len(parent):
        raise MeshError(f"it has no {name}")
    table = _table(parent, ["index", *keys])
    table = table[np.argsort(table[:, 0])]
    if not np.array_equal(table[:, 0], np.arange(int(parent.get("size", len(table))))):
        raise MeshError(f"some of its {name} are missing, or are listed twice")
    return table[:, 1:]


def _entries(marker: Element, sizes: dict[str, int]) -> tuple[np.ndarray, np.ndarray]:
    """The indices, which must be below their sizes, and the values of the entries that are set."""
    table = _table(marker, [*sizes, "value"])
    indices, values = table[:, :-1].astype(np.int64), table[:, -1]
    fits = "index" not in sizes or int(marker.get("size", len(table))) == sizes["index"]
    if not fits or (indices < 0).any() or (indices >= list(sizes.values())).any():
        raise MeshError(
            f"its markers of dimension {marker.get('dim')} belong to another mesh. Convert the "
            "mesh again, or remove the old _physical_region and _facet_region files"
        )
    if (values != np.rint(values)).any():
        raise MeshError(f"its markers of dimension {marker.get('dim')} are not whole numbers")
    return indices[values < _UNSET], values[values < _UNSET]


def _marked_cells(marker: Element, cells: Block) -> list[Block]:
    key = "cell_index" if marker.tag == "mesh_value_collection" else "index"
    indices, values = _entries(marker, {key: len(cells.nodes)})
    return list(cells._replace(nodes=cells.nodes[indices[:, 0]]).split(values))


def _marked_facets(marker: Element, cells: Block) -> list[Block]:
    if cells.shape in ("quadrilateral", "hexahedron"):
        raise MeshError(
            f"it marks facets of {cells.shape} cells, whose numbering depends on DOLFIN's version. "
            "Have DOLFIN write the mesh and its markers as XDMF"
        )
    # DOLFIN sorts the corners of a simplex, and then numbers its facets as DOLFINx does.
    facets = sides(cells._replace(nodes=np.sort(cells.nodes, axis=1)))
    count = len(facets.nodes) // len(cells.nodes)
    first, places = distinct_elements(facets.nodes)
    is_interior = np.bincount(places)[places] > 1
    if marker.tag == "mesh_value_collection":
        indices, values = _entries(marker, {"cell_index": len(cells.nodes), "local_entity": count})
        rows = count * indices[:, 0] + indices[:, 1]
    else:
        indices, values = _entries(marker, {"index": len(first)})
        # DOLFIN numbers facets in the order of their corners; early versions did so as they met
        # them. The file does not say which, but the wrong order scatters the boundary's markers.
        orders = [first, np.sort(first)] if cells.dimension > 1 else [first]
        rows = min(
            (order[indices[:, 0]] for order in orders),
            key=lambda rows: _exceptions(values[is_interior[rows]]),
        )
    marked = (values != 0) | ~is_interior[rows]
    return list(facets._replace(nodes=facets.nodes[rows[marked]]).split(values[marked]))


def _exceptions(values: np.ndarray) -> int:
    """How many values are not the commonest one."""
    return len(values) - int(np.unique(values, return_counts=True)[1].max(initial=0))
