"""Reads Medit's text format, as FreeFEM, Mmg, TetGen and Gmsh write it.

meshio rounds version 1 to single precision, and stops at curved cells, at keywords that it does
not know and at a count on the keyword's line.
"""

import re
from pathlib import Path

import numpy as np

from fe_resum.errors import MeshError
from fe_resum.io.mesh_files.arrays import Block, Elements
from fe_resum.io.mesh_files.node_order import ordered
from fe_resum.io.mesh_files.text import text_of

_SHAPES = {
    "edges": "interval",
    "triangles": "triangle",
    "quadrilaterals": "quadrilateral",
    "tetrahedra": "tetrahedron",
    "hexahedra": "hexahedron",
    "hexaedra": "hexahedron",
    "prisms": "prism",
    "pentahedra": "prism",
    "pyramids": "pyramid",
}


def read_medit(path: Path) -> Elements:
    """The elements, with their references as group numbers."""
    text = re.sub(r'#.*|"[^"]*"', "", text_of(path)).lower()
    if text.lstrip().startswith("mfem"):
        raise MeshError("it is an MFEM mesh, not a Medit mesh. Have MFEM save it as .vtk")
    pieces = re.split(r"(?<!\S)(?!nan\b|inf\b)([a-z]\w*)", text)
    sections = list(zip(pieces[1::2], pieces[2::2], strict=True))
    content = dict(sections)
    if "meshversionformatted" not in content:
        raise MeshError("it lacks the keyword MeshVersionFormatted, so it is not a Medit mesh")
    if "dimension" not in content or "vertices" not in content:
        raise MeshError("it lacks its Dimension or its Vertices")
    vertices, dimension = _table("vertices", content["vertices"]), int(content["dimension"])
    if vertices.shape[1] != dimension + 1:
        raise MeshError(f"its vertices do not have {dimension} coordinates and a reference each")
    points = vertices[:, :-1]
    blocks: list[Block] = []
    for keyword, numbers in sections:
        shape = _SHAPES.get(re.sub(r"[pq]\d$", "", keyword))
        if shape and len(table := _table(keyword, numbers).astype(np.int64)):
            blocks += ordered(shape, table[:, :-1] - 1, points).split(table[:, -1])
    if "end" not in content and max((block.dimension for block in blocks), default=0) < dimension:
        raise MeshError("it lacks its End, so it is truncated. Copy or export it again")
    return Elements(points, blocks)


def _table(keyword: str, text: str) -> np.ndarray:
    """The rows of a section, which starts with their number."""
    numbers = np.array(text.replace("d", "e").split(), dtype=np.float64)
    count = int(numbers[0]) if len(numbers) else -1
    if count == 0:
        return np.empty((0, 0))
    # A whole number of lost columns would pass for elements of another kind.
    lines = re.split(r"\s*\n\s*", text.strip(), maxsplit=2)
    width = len(lines[1].split()) if len(lines) > 2 else (len(numbers) - 1) // count
    if count < 0 or width < 2 or len(numbers) - 1 != count * width:
        raise MeshError(f"its list of {keyword} is truncated or damaged. Copy or export it again")
    return numbers[1:].reshape(count, width)
