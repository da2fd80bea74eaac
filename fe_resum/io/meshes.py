"""Reads a mesh file on one rank and distributes it with its groups."""

import math
import os
import warnings
from dataclasses import dataclass, field
from numbers import Integral
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import graph
from dolfinx import mesh as meshing
from dolfinx.io.gmsh import PhysicalGroup
from dolfinx.io.utils import distribute_entity_data

from fe_resum.errors import MeshError, OptionError
from fe_resum.io.first_rank import on_first_rank
from fe_resum.io.gmsh_files import read_gmsh
from fe_resum.io.mesh_arrays import SHAPES, Elements, degree_of, merge
from fe_resum.io.xdmf_files import read_xdmf
from fe_resum.parallel import raised_together

_FLAT = 1e-12  # of the greatest coordinate; a mesher's rounding lifts a plane mesh by less


@dataclass(frozen=True)
class MeshData:
    """A distributed mesh and its groups.

    Attributes:
        mesh: The mesh, with a layer of ghost cells.
        cell_tags: Group numbers of the cells, or None if the file has none.
        facet_tags: Group numbers of the facets, or None if the file has none.
        physical_groups: Dimension and number of each named group.
    """

    mesh: meshing.Mesh
    cell_tags: meshing.MeshTags | None
    facet_tags: meshing.MeshTags | None
    physical_groups: dict[str, PhysicalGroup]
    _boundaries: dict[str, np.ndarray] = field(repr=False)

    def facets(self, *boundaries: str | int) -> np.ndarray:
        """This rank's facets, ghosts included, in any of the groups given by name or number.

        Raises:
            MeshError: There is no such group. The message lists those there are.
        """
        found = [np.empty(0, dtype=np.int32)]
        for boundary in boundaries:
            if str(boundary) not in self._boundaries:
                known = ", ".join(key if key.isdigit() else repr(key) for key in self._boundaries)
                raise MeshError(
                    f"The mesh has no boundary {boundary!r}. Its boundary names and numbers are: "
                    f"{known or 'none. Add physical groups to it'}."
                )
            found.append(self._boundaries[str(boundary)])
        return np.unique(np.concatenate(found))


def read_mesh(
    path: str | os.PathLike,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    refine: int = 0,
    size_factor: float = 1.0,
    geometric_dimension: int | None = None,
) -> MeshData:
    """Reads a Gmsh .msh or .geo file, or an XDMF file. Collective.

    Args:
        path: The file, which only rank 0 opens.
        comm: The ranks that share the mesh.
        refine: How many times to halve every edge of a Gmsh mesh.
        size_factor: Multiplies the element sizes of a .geo file.
        geometric_dimension: Coordinates to keep. By default, trailing ones that are zero go.

    Raises:
        MeshError: On every rank, if the file is missing, damaged or unsupported.
    """
    path = Path(path)
    _check_options(path, refine, size_factor, geometric_dimension)

    def load() -> tuple[_Layout, list[np.ndarray]]:
        try:
            return _prepare(_read(path, refine, size_factor), geometric_dimension)
        except (MeshError, OSError, SyntaxError, ValueError, LookupError) as error:
            cause = getattr(error, "strerror", None) or str(error)
            raise MeshError(f"Cannot read the mesh {path}: {cause.rstrip('.')}.") from error

    layout, arrays = on_first_rank(comm, load) or (None, [])
    layout, empty = comm.bcast((layout, [array[:0] for array in arrays]))
    return _distribute(comm, layout, *(arrays or empty))


@dataclass
class _Layout:
    """What every rank needs to know of the file."""

    shape: str
    cell_groups: list[frozenset[int]]
    facet_groups: list[frozenset[int]]
    facet_count: int
    names: list[tuple[str, PhysicalGroup]]


def _check_options(path: Path, refine: int, size_factor: float, dimension: int | None) -> None:
    if not isinstance(refine, Integral) or refine < 0:
        raise OptionError(f"refine must be a whole number from 0 up, not {refine!r}.")
    if not 0 < size_factor < math.inf:
        raise OptionError(f"size_factor must be positive, not {size_factor!r}.")
    if dimension not in (None, 1, 2, 3):
        raise OptionError(f"geometric_dimension must be 1, 2 or 3, not {dimension!r}.")
    if size_factor != 1 and path.suffix.lower() != ".geo":
        raise OptionError(f"size_factor needs a .geo file, not {path}. Use refine instead.")
    if refine and path.suffix.lower() in (".xdmf", ".xmf"):
        raise OptionError(f"refine needs a Gmsh file, not {path}. Use dolfinx.mesh.refine.")


def _read(path: Path, refine: int, size_factor: float) -> Elements:
    if path.stat().st_size == 0:
        raise MeshError("the file is empty")
    if path.suffix.lower() in (".msh", ".geo"):
        return read_gmsh(path, refine, size_factor)
    if path.suffix.lower() in (".xdmf", ".xmf"):
        return read_xdmf(path)
    raise MeshError("only .msh, .geo and .xdmf files are supported. Convert it with meshio")


def _prepare(elements: Elements, kept: int | None) -> tuple[_Layout, list[np.ndarray]]:
    """Picks out cells and facets, and drops the nodes and coordinates that no cell uses."""
    blocks = [block for block in elements.blocks if len(block.nodes)]
    dimension = max((block.dimension for block in blocks), default=0)
    if dimension == 0:
        raise MeshError("it has no cells")
    if any(b.nodes.min() < 0 or b.nodes.max() >= len(elements.points) for b in blocks):
        raise MeshError("an element refers to a node that the file lacks")
    cell_blocks = [block for block in blocks if block.dimension == dimension]
    cells, cell_members, cell_groups = merge(cell_blocks)
    used = np.unique(cells)
    number = np.full(len(elements.points), -1, dtype=np.int64)
    number[used] = np.arange(len(used))
    points = _coordinates(elements.points[used], dimension, elements.model_dimension, kept)

    layout = _Layout(cell_blocks[0].shape, cell_groups, [], 0, elements.names)
    facets, facet_members = np.empty((0, 1), dtype=np.int64), np.empty(0, dtype=np.int32)
    if facet_blocks := [b for b in blocks if b.dimension == dimension - 1 and b.tags]:
        facets, facet_members, layout.facet_groups = merge(facet_blocks)
        layout.facet_count = len(facets)
        attached = (number[facets] >= 0).all(axis=1)
        facets, facet_members = number[facets[attached]], facet_members[attached]
    return layout, [points, number[cells], cell_members, facets, facet_members]


def _coordinates(points: np.ndarray, dimension: int, model: int, kept: int | None) -> np.ndarray:
    if not np.isfinite(points).all():
        raise MeshError("a node has a coordinate that is not a finite number")
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    rounding = _FLAT * np.abs(points).max()
    if kept is None:
        kept = max([dimension, *(1 + np.flatnonzero(np.abs(points).max(axis=0) > rounding))])
        if model > dimension or dimension == 1 < kept:
            raise MeshError(
                f"it has only elements of dimension {dimension}, which look like a boundary. Gmsh "
                "saves only what is in a physical group, so put the domain in one too. If this is "
                "the mesh you mean, pass geometric_dimension"
            )
    elif kept < dimension or (np.ptp(points[:, kept:], axis=0) > rounding).any():
        raise MeshError(f"it does not fit in geometric_dimension={kept}")
    return np.ascontiguousarray(points[:, :kept])


def _distribute(
    comm: MPI.Comm,
    layout: _Layout,
    points: np.ndarray,
    cells: np.ndarray,
    cell_members: np.ndarray,
    facets: np.ndarray,
    facet_members: np.ndarray,
) -> MeshData:
    dimension = SHAPES[layout.shape].dimension
    element = basix.ufl.element(
        "Lagrange",
        layout.shape,
        degree_of(layout.shape, cells.shape[1]),
        basix.LagrangeVariant.equispaced,
        shape=(points.shape[1],),
    )
    partitioner = meshing.create_cell_partitioner(meshing.GhostMode.shared_facet, 2)
    mesh = meshing.create_mesh(comm, cells, ufl.Mesh(element), points, partitioner)
    mesh.topology.create_connectivity(dimension - 1, dimension)
    cell_tags, _ = _tags(mesh, dimension, cells, cell_members, layout.cell_groups)
    facet_tags, members = _tags(mesh, dimension - 1, facets, facet_members, layout.facet_groups)
    if facet_tags is not None:
        owned = facet_tags.indices < mesh.topology.index_map(dimension - 1).size_local
        if stray := layout.facet_count - comm.allreduce(int(owned.sum())):
            _warn(comm, f"{stray} tagged facets are not sides of any cell, and are left out.")
    boundaries = {
        name: members[group.tag] for name, group in layout.names if group.dim == dimension - 1
    }
    boundaries |= {str(tag): members[tag] for tag in members if str(tag) not in boundaries}
    return MeshData(mesh, cell_tags, facet_tags, dict(layout.names), boundaries)


def _tags(
    mesh: meshing.Mesh,
    dimension: int,
    nodes: np.ndarray,
    membership: np.ndarray,
    groups: list[frozenset[int]],
) -> tuple[meshing.MeshTags | None, dict[int, np.ndarray]]:
    """One tag for each grouped entity, and all the entities of each group."""
    if not any(groups):
        return None, {}
    mesh.topology.create_connectivity(dimension, mesh.topology.dim)
    vertices, values = distribute_entity_data(mesh, dimension, nodes, membership)
    local = meshing.meshtags_from_entities(mesh, dimension, graph.adjacencylist(vertices), values)

    def among(wanted: list[bool]) -> np.ndarray:
        return np.array(wanted)[local.values]

    members = {
        tag: local.indices[among([tag in group for group in groups])]
        for tag in sorted(frozenset().union(*groups))
    }
    kind = "cell" if dimension == mesh.topology.dim else "facet"
    if shared := [sorted(group) for group in groups if len(group) > 1]:
        _warn(mesh.comm, f"Groups {shared} overlap; {kind}_tags holds the highest number of each.")
    grouped = among([bool(group) for group in groups])
    highest = np.array([max(group, default=0) for group in groups], dtype=np.int32)
    tags = meshing.meshtags(mesh, dimension, local.indices[grouped], highest[local.values[grouped]])
    tags.name = f"{kind}_tags"
    return tags, members


def _warn(comm: MPI.Comm, message: str) -> None:
    with raised_together(comm):  # The user may have turned warnings into errors.
        if comm.rank == 0:
            warnings.warn(message, skip_file_prefixes=(str(Path(__file__).parent),), stacklevel=2)
