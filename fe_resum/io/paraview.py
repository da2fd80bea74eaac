"""A field's frames as VTK files, with an index that is valid at every moment.

DOLFINx's `VTKFile` writes its index only when it is closed, and does not report a full disk.
"""

import base64
import os
import zlib
from collections.abc import Mapping
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, SubElement, parse, tostring

import numpy as np

from fe_resum.errors import CheckpointError
from fe_resum.io.nodal import NodalField, Piece
from fe_resum.io.whole_files import write_whole
from fe_resum.parallel import raised_together

_VERSION = "2.2"  # In older files VTK expects another order of a curved hexahedron's nodes.
_TYPES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}
_ROLES = {1: "Scalars", 3: "Vectors", 9: "Tensors"}
_FASTEST = 1  # zlib's level; the others gain little on floating-point numbers


class Series:
    """One field's `.pvd` file and its frames. All methods are collective.

    Each rank writes its own cells. A frame enters the index only when all of it is on the disk.
    """

    def __init__(self, index: Path, name: str, field: NodalField) -> None:
        self._index, self._name, self._field, self._comm = index, name, field, field.mesh.comm
        self._frames: list[tuple[float, str]] = []

    def write(self, time: float) -> None:
        """Adds the field's present values as the frame at a time, in place of any from there on."""
        frames = [frame for frame in self._frames if frame[0] < time]
        stem, number = self._index.stem, f"{self._next_number():06}"
        source = f"{stem}_p{self._comm.rank}_{number}.vtu"
        with raised_together(self._comm):
            piece = self._field.piece()
            if len(piece.cells):
                _write(self._index.with_name(source), _piece_file(self._name, piece))
        sources = self._comm.gather(source if len(piece.cells) else None)
        frames.append((time, f"{stem}{number}.pvtu"))
        with raised_together(self._comm):
            if sources is not None:
                frame = _frame_file(self._name, piece, [*filter(None, sources)])
                _write(self._index.with_name(frames[-1][1]), frame)
                _write(self._index, _index_file(frames))
        self._frames = frames

    def continue_from(self, folder: Path, until: float) -> None:
        """Begins with the frames up to a time that an earlier run has left in its folder."""
        frames, earlier = [], folder / self._index.name
        with raised_together(self._comm):
            if self._comm.rank == 0 and earlier.exists():
                try:
                    for entry in parse(earlier).iter("DataSet"):
                        time, path = float(entry.attrib["timestep"]), folder / entry.attrib["file"]
                        if time <= until and path.exists():
                            frames.append((time, self._take(path)))
                except (OSError, ParseError, KeyError, ValueError) as error:
                    raise CheckpointError(
                        f"Cannot continue the frames in {earlier}: {error}. Move that file away to "
                        "go on without them."
                    ) from error
                if frames:
                    _write(self._index, _index_file(frames))
        self._frames = self._comm.bcast(frames)

    def _next_number(self) -> int:
        """Counting will not do, since the user may have deleted frames before a restart."""
        if not self._frames:
            return 0
        return int(Path(self._frames[-1][1]).stem.removeprefix(self._index.stem)) + 1

    def _take(self, frame: Path) -> str:
        """Hard links take no space, and outlast the earlier folder. Returns the frame's address."""
        pieces = [frame.parent / piece.attrib["Source"] for piece in parse(frame).iter("Piece")]
        try:
            for path in (*pieces, frame):
                os.link(path, self._index.with_name(path.name))
        except OSError:  # The file system has no links, or the folder is on another.
            return os.path.relpath(frame.resolve(), self._index.parent.resolve())
        return frame.name


def _write(path: Path, root: Element) -> None:
    write_whole(path, tostring(root, encoding="utf-8", xml_declaration=True))


def _document(kind: str) -> tuple[Element, Element]:
    root = Element("VTKFile", type=kind, version=_VERSION, byte_order="LittleEndian")
    return root, SubElement(root, kind)


def _index_file(frames: list[tuple[float, str]]) -> Element:
    root, collection = _document("Collection")
    collection.text = "\n"
    for time, name in frames:
        SubElement(collection, "DataSet", timestep=repr(time), part="0", file=name).tail = "\n"
    return root


def _frame_file(name: str, piece: Piece, sources: list[str]) -> Element:
    root, grid = _document("PUnstructuredGrid")
    grid.set("GhostLevel", "0")
    for tag, attributes, arrays in _point_arrays(name, piece):
        group = SubElement(grid, f"P{tag}", attributes)
        for label, array in arrays.items():
            SubElement(group, "PDataArray", _description(label, array))
    for source in sources:
        SubElement(grid, "Piece", Source=source)
    return root


def _piece_file(name: str, piece: Piece) -> Element:
    root, grid = _document("UnstructuredGrid")
    root.attrib |= {"header_type": "UInt64", "compressor": "vtkZLibDataCompressor"}
    count, width = piece.cells.shape
    part = SubElement(
        grid, "Piece", NumberOfPoints=str(len(piece.points)), NumberOfCells=str(count)
    )
    cells = {
        "connectivity": piece.cells.astype(np.int64).reshape(-1, 1),
        "offsets": width * np.arange(1, count + 1, dtype=np.int64).reshape(-1, 1),
        "types": np.full((count, 1), piece.cell_type, dtype=np.uint8),
    }
    for tag, attributes, arrays in (*_point_arrays(name, piece), ("Cells", {}, cells)):
        group = SubElement(part, tag, attributes)
        for label, array in arrays.items():
            entry = SubElement(group, "DataArray", _description(label, array), format="binary")
            entry.text = _encoded(array)
    return root


def _point_arrays(
    name: str, piece: Piece
) -> list[tuple[str, dict[str, str], Mapping[str, np.ndarray]]]:
    role = _ROLES.get(piece.values.shape[1])
    return [
        ("PointData", {role: name} if role else {}, {name: piece.values}),
        ("Points", {}, {"Points": piece.points}),
    ]


def _description(name: str, array: np.ndarray) -> dict[str, str]:
    width = {"NumberOfComponents": str(array.shape[1])} if array.shape[1] > 1 else {}
    return {"type": _TYPES[array.dtype.name], "Name": name, **width}


def _encoded(array: np.ndarray) -> str:
    """One compressed block, after a header with the count of blocks and their sizes."""
    raw = array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()
    packed = zlib.compress(raw, _FASTEST)
    header = np.array([1, len(raw), len(raw), len(packed)], dtype="<u8").tobytes()
    return (base64.b64encode(header) + base64.b64encode(packed)).decode()
