"""Reads Gmsh meshes and geometries."""

import re
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from dolfinx.io.gmsh import PhysicalGroup

from fe_resum.errors import MeshError
from fe_resum.io.mesh_files.arrays import SHAPES, Block, Elements, degree_of
from fe_resum.io.mesh_files.node_order import node_order
from fe_resum.io.mesh_files.refinement import most_cells
from fe_resum.io.mesh_files.text import check_utf8, content_of, ending_of, with_plain_lines

_SCRIPT = Path(__file__).with_name("gmsh_process.py")
# Enough to hold the format line and the last section's end, so a large file is not searched whole.
_FORMAT_BYTES, _ENDING_BYTES = 40, 200


def read_gmsh(path: Path, refine: int, size_factor: float) -> Elements:
    """The elements of a .msh file, or those that Gmsh generates from a .geo file."""
    if not find_spec("gmsh"):
        raise MeshError("that needs the gmsh package. Install it, or convert the mesh to XDMF")
    with tempfile.TemporaryDirectory() as scratch:
        content, version = content_of(path), "geo"
        source, target = Path(scratch) / f"mesh{ending_of(path)}", Path(scratch) / "mesh.npz"
        if source.suffix == ".msh":
            content, version = _checked_msh(content)
            source.write_bytes(content)
        elif (content := with_plain_lines(content)) == path.read_bytes() and content[-1:] == b"\n":
            source = path.absolute()
        else:
            # Gmsh silently drops a last line that has no line end.
            source.write_bytes(_anchored(content, path.absolute().parent) + b"\n")
        arguments = map(str, (_SCRIPT, source, target, refine, size_factor, version, most_cells()))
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
            return _elements(arrays, version)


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
        check_utf8(content)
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


def _elements(arrays: np.lib.npyio.NpzFile, version: str) -> Elements:
    blocks = []
    for index, title in enumerate(arrays["shapes"].tolist()):
        shape, nodes = {"line": "interval"}.get(title, title), arrays[f"nodes{index}"]
        order, width = int(arrays[f"order{index}"]), nodes.shape[1]
        if shape in SHAPES and order > 1 and width not in SHAPES[shape].node_counts[order - 1 :]:
            raise MeshError(
                f"it has {shape} cells of order {order} with {width} nodes. Use complete elements "
                "(Mesh.SecondOrderIncomplete = 0) of order 1 to 3"
            )
        degree_of(shape, width)
        nodes = nodes[:, node_order(shape, arrays[f"reference{index}"].reshape(1, width, -1))]
        blocks.append(Block(shape, nodes, tuple(arrays[f"tags{index}"].tolist())))
    groups = [PhysicalGroup(*group) for group in arrays["groups"].tolist()]
    return Elements(
        arrays["points"],
        blocks,
        list(zip(arrays["names"].tolist(), groups, strict=True)),
        model_dimension=int(arrays["dimension"]),
        may_lack_domain=version == "2",
        refinements=int(arrays["refinements"]),
    )
