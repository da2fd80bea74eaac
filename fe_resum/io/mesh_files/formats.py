"""Chooses the reader for a file."""

from pathlib import Path

from fe_resum.errors import MeshError
from fe_resum.io.mesh_files.abaqus_files import read_abaqus
from fe_resum.io.mesh_files.arrays import Elements
from fe_resum.io.mesh_files.fenics_files import read_fenics
from fe_resum.io.mesh_files.gmsh_files import read_gmsh
from fe_resum.io.mesh_files.med_files import read_med
from fe_resum.io.mesh_files.medit_files import read_medit
from fe_resum.io.mesh_files.meshio_files import read_binary_medit, read_vtk, read_vtu
from fe_resum.io.mesh_files.text import ending_of
from fe_resum.io.mesh_files.xdmf_files import read_xdmf

_READERS = {
    ".xdmf": read_xdmf,
    ".xmf": read_xdmf,
    ".inp": read_abaqus,
    ".vtk": read_vtk,
    ".vtu": read_vtu,
    ".mesh": read_medit,
    ".meshb": read_binary_medit,
    ".med": read_med,
    ".xml": read_fenics,
}


def read_elements(path: Path, refine: int, size_factor: float) -> Elements:
    """What the file holds. Only Gmsh refines it already, as it knows the true boundary."""
    if path.stat().st_size == 0:
        raise MeshError("the file is empty")
    ending = ending_of(path)
    if ending in (".msh", ".geo"):
        return read_gmsh(path, refine, size_factor)
    if ending not in _READERS:
        others = ", ".join(key for key in _READERS if key not in (".xdmf", ".xmf"))
        raise MeshError(
            f"only .msh, .geo and .xdmf files are supported, and from other programs {others}. "
            "Export it as one of those"
        )
    return _READERS[ending](path)
