"""Reads a mesh file on one rank and distributes it with its groups."""

import math
import os
import unicodedata
import zlib
from dataclasses import dataclass, field
from numbers import Integral
from pathlib import Path
from weakref import WeakKeyDictionary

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
from fe_resum.io.mesh_files.arrays import SHAPES, degree_of
from fe_resum.io.mesh_files.formats import read_elements
from fe_resum.io.mesh_files.preparation import Layout, prepare
from fe_resum.io.mesh_files.text import ending_of
from fe_resum.parallel import warn_together

_DAMAGE = (OSError, EOFError, zlib.error, ValueError, LookupError, OverflowError)
_MOST_LISTED = 5  # overlaps in one warning
_GROUPED: WeakKeyDictionary[meshing.Mesh, np.ndarray] = WeakKeyDictionary()


@dataclass(frozen=True)
class MeshData:
    """A distributed mesh and its groups of cells and facets, as `read_mesh` returns them.

    `MeshTags` hold one number for each entity. Where groups overlap they hold the highest number,
    but the methods `facets` and `cells` still give each group whole.

    Attributes:
        mesh: The mesh, with the ghost cells that integrals over interior facets need.
        cell_tags: The group numbers of the cells, for `dx`. It is `None` if there are no groups.
        facet_tags: The group numbers of the facets, for `ds`. It is `None` if there are no groups.
        physical_groups: The dimension `dim` and the number `tag` of each group, by its name.
    """

    mesh: meshing.Mesh
    cell_tags: meshing.MeshTags | None
    facet_tags: meshing.MeshTags | None
    physical_groups: dict[str, PhysicalGroup]
    _boundaries: dict[str, np.ndarray] = field(repr=False)
    _regions: dict[str, np.ndarray] = field(repr=False)

    def facets(self, *boundaries: str | int) -> np.ndarray:
        """Finds the facets that are in any of the given groups.

        Args:
            *boundaries: The names or numbers of the groups. Letter case matters only if two names
                differ in nothing else.

        Returns:
            The sorted indices of this rank's facets in these groups, ghosts included.

        Raises:
            MeshError: There is no such group. The message lists the groups of the mesh.
        """
        return _members(self._boundaries, boundaries, "boundary")

    def cells(self, *regions: str | int) -> np.ndarray:
        """Finds the cells that are in any of the given groups.

        Args:
            *regions: The names or numbers of the groups, as for `facets`.

        Returns:
            The sorted indices of this rank's cells in these groups, ghosts included.

        Raises:
            MeshError: There is no such group. The message lists the groups of the mesh.
        """
        return _members(self._regions, regions, "region")


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    refine: int = 0,
    size_factor: float = 1.0,
    geometric_dimension: int | None = None,
) -> MeshData:
    """Reads a mesh file with its groups, and distributes it. All ranks must call it together.

    The ending of the file's name gives the format.

    | ending | format | the groups are |
    |---|---|---|
    | `.msh` | Gmsh 2.2 or 4.1, text or binary | the physical groups |
    | `.geo` | a Gmsh script, which is meshed as it is read | the physical groups |
    | `.xdmf` | XDMF, as DOLFINx or meshio write it | the integer cell attribute |
    | `.inp` | Abaqus or CalculiX | the element sets, surfaces and node sets |
    | `.med` | Salome | the groups of elements and of nodes |
    | `.vtk`, `.vtu` | a VTK grid in one piece; needs meshio | the integer cell array |
    | `.mesh`, `.meshb` | Medit; the binary form needs meshio | the references |
    | `.xml`, `.xml.gz` | legacy FEniCS | `<domains>`, or the region files beside it |

    The cells may be intervals, triangles, quadrilaterals, tetrahedra or hexahedra of order 1 to 3,
    and must all be of one kind. A `.geo` script can run commands, so read only files that you
    trust. You get a warning if groups overlap, or if nodes lie on other nodes and so cut the mesh.

    Args:
        path: The file. Rank 0 reads all of it, so the whole mesh must fit in that rank's memory.
        comm: The ranks that share the mesh.
        refine: How many times every edge is halved, 0 or more. With a `.geo` file, the new nodes
            lie on the true boundary. A curved mesh from a `.msh` file cannot be refined.
        size_factor: A positive factor on the element sizes. It needs a `.geo` file.
        geometric_dimension: How many coordinates to keep, from 1 to 3. Constant coordinates are
            dropped, so with 2 a mesh in the x-z plane gets the coordinates (x, z). By default
            only the last coordinates are dropped, and only if they are zero everywhere.

    Returns:
        The mesh and its groups.

    Raises:
        MeshError: The file is missing, damaged or not supported.
        OptionError: An argument is outside its limits, or the refined mesh would not fit in memory.

    Examples:
        >>> import fe_resum as fr
        >>> from pathlib import Path
        >>> script = '''
        ... Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Line(1) = {1, 2};
        ... Transfinite Curve{1} = 5;
        ... Physical Point("hot") = {1}; Physical Curve("rod") = {1};
        ... '''
        >>> _ = Path("rod.geo").write_text(script)
        >>> data = fr.read_mesh("rod.geo", refine=1)
        >>> len(data.cells("rod")), len(data.facets("hot"))
        (8, 1)
    """
    path = Path(path)
    _check_options(path, refine, size_factor, geometric_dimension)

    def load() -> tuple[Layout, list[np.ndarray]]:
        try:
            return prepare(read_elements(path, refine, size_factor), refine, geometric_dimension)
        except OptionError:
            raise
        except (MeshError, *_DAMAGE) as error:
            cause = getattr(error, "strerror", None) or str(error)
            raise MeshError(f"Cannot read the mesh {path}: {cause.rstrip('.')}.") from error

    layout, arrays = on_first_rank(comm, load) or (None, [])
    layout, empty = comm.bcast((layout, [array[:0] for array in arrays]))
    return _distribute(comm, layout, *(arrays or empty))


def grouped_facets(mesh: meshing.Mesh) -> np.ndarray | None:
    """This rank's facets that are in any group, if the mesh is from a file with such groups."""
    return _GROUPED.get(mesh)


def _members(groups: dict[str, np.ndarray], wanted: tuple[str | int, ...], kind: str) -> np.ndarray:
    def plain(name: str) -> str:
        return unicodedata.normalize("NFKC", name).strip().casefold()

    found = [np.empty(0, dtype=np.int32)]
    for group in wanted:
        name = str(group)
        alike = [name] if name in groups else [key for key in groups if plain(key) == plain(name)]
        if len(alike) > 1:
            raise MeshError(
                f"The {kind} {group!r} could be any of {alike}. Spell it as one of them."
            )
        if not alike:
            known = ", ".join(key if key.isdigit() else repr(key) for key in groups)
            raise MeshError(
                f"The mesh has no {kind} {group!r}. Its {kind} names and numbers are: "
                f"{known or 'none. Add physical groups to it'}."
            )
        found.append(groups[alike[0]])
    return np.unique(np.concatenate(found))


def _check_options(path: Path, refine: int, size_factor: float, dimension: int | None) -> None:
    if not isinstance(refine, Integral) or refine < 0:
        raise OptionError(f"refine must be a whole number from 0 up, not {refine!r}.")
    if not 0 < size_factor < math.inf:
        raise OptionError(f"size_factor must be positive, not {size_factor!r}.")
    if dimension not in (None, 1, 2, 3):
        raise OptionError(f"geometric_dimension must be 1, 2 or 3, not {dimension!r}.")
    if size_factor != 1 and ending_of(path) != ".geo":
        raise OptionError(f"size_factor needs a .geo file, not {path}. Use refine instead.")


def _distribute(
    comm: MPI.Comm,
    layout: Layout,
    points: np.ndarray,
    cells: np.ndarray,
    cell_members: np.ndarray,
    facets: np.ndarray,
    facet_members: np.ndarray,
) -> MeshData:
    for message in layout.warnings:
        warn_together(comm, message)
    dimension = SHAPES[layout.shape].dimension
    element = basix.ufl.element(
        "Lagrange",
        layout.shape,
        degree_of(layout.shape, cells.shape[1]),
        basix.LagrangeVariant.equispaced,
        shape=(points.shape[1],),
    )
    # In a network or a shell, any number of cells can meet in a facet. Told of two, DOLFINx would
    # not look for the others on other ranks.
    links = None if dimension == 1 or dimension < points.shape[1] else 2
    partitioner = meshing.create_cell_partitioner(meshing.GhostMode.shared_facet, links)
    mesh = meshing.create_mesh(comm, cells, ufl.Mesh(element), points, partitioner, links)
    mesh.topology.create_connectivity(dimension - 1, dimension)
    cell_tags, regions = _tags(mesh, dimension, cells, cell_members, layout)
    # DOLFINx expects all the nodes of a facet, but looks only at its corners.
    width = len(element.basix_element.entity_closure_dofs[dimension - 1][0])
    facets = np.pad(facets, [(0, 0), (0, width - facets.shape[1])])
    facet_tags, boundaries = _tags(mesh, dimension - 1, facets, facet_members, layout)
    if facet_tags is not None:
        _GROUPED[mesh] = facet_tags.indices.copy()
    return MeshData(mesh, cell_tags, facet_tags, dict(layout.names), boundaries, regions)


def _tags(
    mesh: meshing.Mesh,
    dimension: int,
    nodes: np.ndarray,
    membership: np.ndarray,
    layout: Layout,
) -> tuple[meshing.MeshTags | None, dict[str, np.ndarray]]:
    """One tag for each grouped entity, and all the entities of each group by name and number."""
    kind = "cell" if dimension == mesh.topology.dim else "facet"
    groups = layout.cell_groups if kind == "cell" else layout.facet_groups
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
    names = {name: group.tag for name, group in layout.names if group.dim == dimension}
    titles = {tag: name for name, tag in reversed(names.items())}
    if shared := [[titles.get(tag, tag) for tag in sorted(g)] for g in groups if len(g) > 1]:
        more = " and more" if len(shared) > _MOST_LISTED else ""
        warn_together(
            mesh.comm,
            f"Groups {shared[:_MOST_LISTED]}{more} overlap; {kind}_tags holds the highest number "
            f"of each, which is the last. {kind}s(group) gives a group whole.",
        )
    grouped = among([bool(group) for group in groups])
    highest = np.array([max(group, default=0) for group in groups], dtype=np.int32)
    tags = meshing.meshtags(mesh, dimension, local.indices[grouped], highest[local.values[grouped]])
    tags.name = f"{kind}_tags"
    by_name = {name: members[tag] for name, tag in names.items() if tag in members}
    return tags, by_name | {str(tag): members[tag] for tag in members if str(tag) not in by_name}
