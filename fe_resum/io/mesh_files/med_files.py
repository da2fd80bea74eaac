"""Reads Salome's MED files.

meshio stops at families without groups, at names beyond ASCII and at 9- and 27-node cells, so
this walks the HDF5 file itself.
"""

import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fe_resum.errors import MeshError
from fe_resum.io.mesh_files.arrays import Block, Elements
from fe_resum.io.mesh_files.named_sets import NamedSets
from fe_resum.io.mesh_files.node_order import ordered
from fe_resum.io.mesh_files.packages import required

if TYPE_CHECKING:
    import h5py

_SHAPES = {
    "PO1": "point",
    r"SE\d": "interval",
    r"TR\d": "triangle",
    r"QU\d": "quadrilateral",
    "TE4|T10": "tetrahedron",
    "HE8|H20|H27": "hexahedron",
    "PY5|P13": "pyramid",
    "PE6|P15|P18": "prism",
    "POG|PO2": "polygon",
    "POE": "polyhedron",
}


def read_med(path: Path) -> Elements:
    """The file's one mesh, with its groups of elements and of nodes."""
    try:
        file = required("h5py").File(path, "r")
    except OSError as error:
        raise MeshError(f"it is truncated, or is not a MED file ({error})") from error
    with file:
        names = list(file.get("ENS_MAA", []))
        if len(names) != 1:
            raise MeshError(f"it holds {len(names)} meshes {names}. Export exactly one")
        mesh = file["ENS_MAA"][names[0]]
        if mesh.attrs.get("TYP", 0) != 0 or mesh.attrs.get("REP", 0) != 0:
            raise MeshError("it is a grid, or is not Cartesian. Export an unstructured mesh")
        families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{names[0]}", {})
        return _elements(mesh if "NOE" in mesh else mesh[min(mesh)], families)


def _elements(mesh: "h5py.Group", families: "h5py.Group") -> Elements:
    points, sets = _rows(mesh["NOE/COO"]), NamedSets()
    element_groups = _groups(families.get("ELEME", {}))
    blocks: list[Block] = []
    numbered: list[Block] = []
    for kind, stored in mesh.get("MAI", {}).items():
        shape = next((_SHAPES[pattern] for pattern in _SHAPES if re.fullmatch(pattern, kind)), kind)
        blocks.append(block := ordered(shape, _rows(stored["NOD"]) - 1, points))
        family = stored["FAM"][()] if "FAM" in stored else np.zeros(len(block.nodes))
        numbered += [part for part in block.split(family) if part.tags != (0,)]
        for name, numbers in element_groups.items():
            sets.add_elements(name, block._replace(nodes=block.nodes[np.isin(family, numbers)]))
    if "FAM" in mesh["NOE"]:
        for name, numbers in _groups(families.get("NOEUD", {})).items():
            sets.add_nodes(name, np.flatnonzero(np.isin(mesh["NOE/FAM"][()], numbers)))
    elements = sets.as_groups(points, blocks)
    if not elements.names and not families.get("ELEME"):  # meshio may write bare numbers.
        elements.blocks += numbered
    return elements


def _rows(dataset: "h5py.Dataset") -> np.ndarray:
    return dataset[()].reshape(dataset.attrs.get("NBR", 1), -1, order="F")


def _groups(families: "h5py.Group") -> dict[str, list[int]]:
    """The numbers of the families that make up each group."""
    groups: dict[str, list[int]] = {}
    for family in sorted(families.values(), key=lambda family: abs(family.attrs["NUM"])):
        letters = family["GRO/NOM"][()].tobytes() if "GRO" in family else b""
        for padded in re.findall(rb"(?s).{80}", letters):
            stored = padded.split(b"\0")[0].strip()
            try:
                name = stored.decode()
            except UnicodeDecodeError:
                name = stored.decode("latin-1")  # as older versions of Salome wrote it
            groups.setdefault(name, []).append(int(family.attrs["NUM"]))
    return groups
