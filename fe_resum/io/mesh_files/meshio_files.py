"""Reads VTK files and binary Medit files through meshio, and checks that it dropped nothing."""

import io
import re
import tempfile
from contextlib import redirect_stderr
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from dolfinx.io.gmsh import PhysicalGroup

from fe_resum.errors import MeshError
from fe_resum.io.mesh_files.arrays import Block, Elements
from fe_resum.io.mesh_files.cell_data import group_numbers
from fe_resum.io.mesh_files.node_order import ordered
from fe_resum.io.mesh_files.packages import required
from fe_resum.io.mesh_files.text import content_of, with_plain_lines, without_declaration

if TYPE_CHECKING:
    import meshio

_SHAPES = {
    "vertex": "point",
    "line": "interval",
    "curve": "interval",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "wedge": "prism",
}
_POLYGONS = {3: "triangle", 4: "quadrilateral"}
_BITS = {b"char": 8, b"short": 16, b"int": 32, b"long": 64}
# Parts of a legacy file that meshio may stop at: those that are not needed go, and the others are
# given a name that it knows.
_UNKNOWN_TO_MESHIO = {
    rb"(?s)\A(DATASET \w+\s+)FIELD .*?\n(?=POINTS \d|DIMENSIONS \d)": rb"\1",
    rb"(?s)\nPOINT_DATA \d+\s.*?(?=\nCELL_DATA \d|\Z)": rb"\n",
    rb"\nNORMALS ": rb"\nVECTORS ",
    rb"\n(?:GLOBAL|PEDIGREE)_IDS (\S+ \w+) *\n": rb"\nSCALARS vtk\1\nLOOKUP_TABLE default\n",
    rb" vtkIdType\b": rb" int",
}
_IN_PARAVIEW = "In ParaView, apply the filter {} and save that"


def read_vtk(path: Path) -> Elements:
    """The cells of a legacy VTK file."""
    content = content_of(path).lstrip()
    header = re.match(
        rb"(?i)#\W*vtk\W+DataFile[^\r\n]*(?:[\r\n]+[^\r\n]*)?\s+(ASCII|BINARY)\s+(?=DATASET\W+(\w+))",
        content,
    )
    if not header:
        raise MeshError("it does not start with the header of a VTK file")
    if header[2].upper() == b"POLYDATA":
        raise MeshError("it is POLYDATA, not a grid. " + _IN_PARAVIEW.format("Append Datasets"))
    body = content[header.end() :]
    if header[1].upper() == b"ASCII":
        body = with_plain_lines(body).decode(errors="replace").encode() + b"\n"
        # Keep all the digits that the file has.
        body = re.sub(rb"(?im)^(\s*POINTS\s+\d+\s+)float", rb"\1double", body, count=1)
        body = re.sub(rb"(?i)\s+(OFFSETS|CONNECTIVITY|LOOKUP_TABLE) ", _on_next_line, body)
    for pattern, replacement in _UNKNOWN_TO_MESHIO.items():
        body = re.sub(pattern, replacement, body)
    # The versions differ only in how they list cells, and meshio reads grids only as the older.
    version = b"5.1" if re.search(rb"\nOFFSETS \w", body) else b"4.2"
    if version == b"4.2":
        body = re.sub(rb" vtktypeu?int64\b", b" long", body)
    else:
        body = re.sub(
            rb"(?m)^((?:SCALARS|VECTORS|\S+ \d+) \S+ )(\w+)(?=[ \d]*$)", _sized_type, body
        )
    start = b"# vtk DataFile Version %b\ntitle\n%b\n" % (version, header[1])
    return _elements(_read("vtk", start + body, ".vtk"))


def read_vtu(path: Path) -> Elements:
    """The cells of an unstructured grid in VTK's XML format."""
    # Appended data may be raw bytes, which must stay as they are.
    text, mark, appended = content_of(path).partition(b"<AppendedData")
    text = without_declaration(text).decode(errors="replace").encode()
    if (pieces := len(re.findall(rb"<Piece\b", text))) > 1:  # meshio would keep only the last.
        raise MeshError(f"it is in {pieces} pieces. " + _IN_PARAVIEW.format("Clean to Grid"))
    if b"vtkLZ4DataCompressor" in text:
        raise MeshError("it is compressed with LZ4. Save it with ZLib, LZMA or no compression")
    # Later versions differ in the order of nodes, which is found anyway, and meshio refuses them.
    text = re.sub(rb"""(<VTKFile[^>]*?)\sversion\s*=\s*["'][^"']*["']""", rb"\1", text)
    return _elements(_read("vtu", (text + mark + appended).rstrip(b"\x1a"), ".vtu"))


def read_binary_medit(path: Path) -> Elements:
    """The elements of a .meshb file, with their references as group numbers."""
    return _elements(_read("medit", path.read_bytes(), ".meshb"))


def _on_next_line(match: re.Match[bytes]) -> bytes:
    return b"\n" + match[1].upper() + b" "


def _sized_type(match: re.Match[bytes]) -> bytes:
    """In version 5.1, meshio knows only those names of integer types that give their size."""
    name = match[2].removeprefix(b"unsigned_").removeprefix(b"signed_")
    if name not in _BITS:
        return match[0]
    return b"%bvtktype%bint%d" % (match[1], b"u" * match[2].startswith(b"unsigned"), _BITS[name])


def _read(kind: str, content: bytes, ending: str) -> "meshio.Mesh":
    # Not meshio.read, which ends the program if it fails.
    reader = getattr(required("meshio"), kind).read
    with tempfile.TemporaryDirectory() as scratch, redirect_stderr(io.StringIO()) as remarks:
        copy = Path(scratch) / f"mesh{ending}"
        copy.write_bytes(content)
        try:
            mesh = reader(str(copy))
        except Exception as error:  # It has no error of its own for most kinds of damage.
            if not re.search("cannot handle|pixel|polyhedra", str(error)):
                detail = f" ({error})" if str(error) else ""
                raise MeshError(
                    f"it is truncated, or is not a {ending} file that meshio can read{detail}"
                ) from error
            remarks.write("cannot handle")
    said = " ".join(remarks.getvalue().split())
    if re.search(r"cannot handle|know Gmf\w+[PQ]\d", said):
        raise MeshError(
            "it has cells that meshio cannot read, such as pixels, voxels, strips, polylines or "
            "some curved ones. " + _IN_PARAVIEW.format("Tetrahedralize")
        )
    if "End-of-file" in said:
        raise MeshError("it is truncated. Copy or export it again")
    return mesh


def _elements(mesh: "meshio.Mesh") -> Elements:
    points = np.asarray(mesh.points, dtype=np.float64)
    tags = _tags({name: np.concatenate(parts) for name, parts in mesh.cell_data.items() if parts})
    kinds: dict[tuple[str, int], list[tuple[np.ndarray, np.ndarray]]] = {}
    start = 0
    for cells in mesh.cells:
        name = cells.type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
        if name == "polyhedron":
            raise MeshError("it has polyhedra. " + _IN_PARAVIEW.format("Tetrahedralize"))
        width, rows = cells.data.shape[1], start + np.arange(len(cells))
        shape = _POLYGONS.get(width, name) if name == "polygon" else _SHAPES.get(name, name)
        kinds.setdefault((shape, width), []).append((cells.data, rows))
        start += len(cells)
    blocks: list[Block] = []
    for (shape, _), parts in kinds.items():
        nodes, rows = map(np.concatenate, zip(*parts, strict=True))
        block = ordered(shape, nodes, points)
        blocks += [block] if tags is None else block.split(tags[rows])
    # Gmsh and meshio mark with -1 what is in no group.
    blocks = [block._replace(tags=()) if block.tags == (-1,) else block for block in blocks]
    present = {PhysicalGroup(block.dimension, tag) for block in blocks for tag in block.tags}
    # meshio keeps a group's name as a field that holds its number and its dimension.
    pairs = {name: np.ravel(pair).tolist()[::-1] for name, pair in mesh.field_data.items()}
    names = [(name, group) for name in pairs for group in present if list(group) == pairs[name]]
    return Elements(points, blocks, names)


def _tags(arrays: dict[str, np.ndarray]) -> np.ndarray | None:
    if (tags := group_numbers(arrays)) is not None:
        return tags
    # Many writers store every array as floating-point numbers.
    limit = np.iinfo(np.int32).max
    whole = [
        values.astype(np.int64)
        for values in arrays.values()
        if values.dtype.kind == "f"
        and values.size == len(values)
        and ((np.abs(values) <= limit) & (values == np.rint(values))).all()
    ]
    return whole[0].ravel() if len(whole) == 1 else None
