"""Reads Gmsh meshes and geometries."""

import codecs
import re
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from dolfinx.io.gmsh import PhysicalGroup, cell_perm_array
from dolfinx.mesh import to_type

from fe_resum.errors import MeshError
from fe_resum.io.mesh_arrays import Block, Elements, degree_of

_SCRIPT = Path(__file__).with_name("gmsh_process.py")
# Enough to hold the format line and the last section's end, so a large file is not searched whole.
_FORMAT_BYTES, _ENDING_BYTES = 40, 200


def read_gmsh(path: Path, refine: int, size_factor: float) -> Elements:
    """The elements of a .msh file, or those that Gmsh generates from a .geo file."""
    if not find_spec("gmsh"):
        raise MeshError("that needs the gmsh package. Install it, or convert the mesh to XDMF")
    with tempfile.TemporaryDirectory() as scratch:
        stored, version = path.read_bytes(), "geo"
        content = _without_mark(stored)
        source, target = Path(scratch) / f"mesh{path.suffix.lower()}", Path(scratch) / "mesh.npz"
        if source.suffix == ".msh":
            content, version = _checked_msh(content)
            source.write_bytes(content)
        elif (content := re.sub(rb"\r(?!\n)", b"\n", content)) == stored and stored[-1:] == b"\n":
            source = path.absolute()
        else:
            # Gmsh silently drops a last line that has no line end.
            source.write_bytes(_anchored(content, path.absolute().parent) + b"\n")
        arguments = map(str, (_SCRIPT, source, target, refine, size_factor, version))
        result = subprocess.run(
            [sys.executable, "-P", *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
        if result.returncode != 0 or not target.exists():
            raise MeshError(_cause(result).replace(str(source), str(path)))
        with np.load(target) as arrays:
            return _elements(arrays)


def _without_mark(content: bytes) -> bytes:
    """UTF-8 text, if an editor or a Windows shell saved it with a byte-order mark."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16").encode()
    return content.removeprefix(codecs.BOM_UTF8)


def _anchored(geometry: bytes, folder: Path) -> bytes:
    """A script that finds its neighbours in the folder from anywhere."""
    relative = rb'\b(Include|Merge|ShapeFromFile)[\s(]*"(?!/)'
    return re.sub(relative, lambda match: match[0] + bytes(folder) + b"/", geometry)


def _checked_msh(content: bytes) -> tuple[bytes, str]:
    """The file as Gmsh expects it, and its major version."""
    # Gmsh would run anything without this header as a script.
    header = re.match(rb"(?s)\s*(?:\$Comments.*?\$EndComments\s*)?(\$MeshFormat\s+)", content)
    start = content[header.end() : header.end() + _FORMAT_BYTES] if header else b""
    fields = re.match(rb"(\d)\S*\s+([01])\s", start)
    if not header or not fields:
        raise MeshError("it does not start with a $MeshFormat section, so it is not a Gmsh mesh")
    if fields[1] not in (b"2", b"4"):
        raise MeshError(f"it has format version {fields[1].decode()}. Save it as 2.2 or 4.1")
    content = content[header.start(1) :]
    if fields[2] == b"0":
        content = re.sub(rb"[ \t]*[\r\n]\s*", b"\n", content + b"\n")
        try:
            content.decode()
        except UnicodeDecodeError as error:
            line = content[: error.start].count(b"\n") + 1
            raise MeshError(f"line {line} is not UTF-8 text. Save it in that encoding") from error
    if b"$EndElements" not in content or not re.search(rb"\$End\w+\s*$", content[-_ENDING_BYTES:]):
        raise MeshError("it is truncated, or was saved before meshing. Copy or export it again")
    return content, fields[1].decode()


def _cause(result: subprocess.CompletedProcess) -> str:
    lines = result.stderr.strip().splitlines()
    if result.returncode < 0:
        return f"Gmsh crashed on it (signal {-result.returncode}). The file is probably damaged"
    if not lines:
        return "Gmsh stopped before it gave a mesh. Remove any Exit or Abort command"
    if "cannot open shared object" in lines[-1]:
        return f"Gmsh lacks a system library ({lines[-1]}). See docs/installation.md"
    return lines[-1]


def _elements(arrays: np.lib.npyio.NpzFile) -> Elements:
    blocks = []
    for index, title in enumerate(arrays["shapes"].tolist()):
        shape, nodes = {"line": "interval"}.get(title, title), arrays[f"nodes{index}"]
        degree_of(shape, nodes.shape[1])
        if shape != "point":
            nodes = nodes[:, cell_perm_array(to_type(shape), nodes.shape[1])]
        blocks.append(Block(shape, nodes, tuple(arrays[f"tags{index}"].tolist())))
    groups = [PhysicalGroup(*group) for group in arrays["groups"].tolist()]
    names = list(zip(arrays["names"].tolist(), groups, strict=True))
    return Elements(arrays["points"], blocks, names, int(arrays["dimension"]))
