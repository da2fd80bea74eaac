"""What an integral runs over, and whether its functions have values there."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags
from ufl.classes import FormArgument, GeometricQuantity, Grad, SpatialCoordinate
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal
from ufl.domain import extract_unique_domain

from fe_resum.forms.expressions import arguments_of
from fe_resum.forms.mesh_links import mesh_of
from fe_resum.forms.refusals import refusal
from fe_resum.forms.unknowns import Unknowns
from fe_resum.parallel import on_any_rank

# An entity is a cell, a cell with the local number of one of its parts, or two such pairs.
ENTITY_COLUMNS = {"cell": 1, "exterior_facet": 2, "interior_facet": 4, "ridge": 2, "vertex": 2}
_CODIMENSIONS = {"cell": 0, "exterior_facet": 1, "interior_facet": 1, "ridge": 2}


def entity_dimension(integral: ufl.Integral) -> int:
    """That of the cells, facets, ridges or vertices which it runs over."""
    dimension = integral.ufl_domain().topological_dimension
    return dimension - _CODIMENSIONS.get(integral.integral_type(), dimension)


def subdomain_data(integrals: Sequence[ufl.Integral]) -> MeshTags | None:
    """The tags that some integrals of one kind share. Collective."""
    first, kind = integrals[0], integrals[0].integral_type()
    if kind not in ENTITY_COLUMNS or entity_dimension(first) < 0:
        raise refusal(
            f"DOLFINx cannot assemble integrals of type {kind!r} on this mesh",
            first,
            "Use dx, ds, dS or dP.",
        )
    if "facet" in kind and len(first.ufl_domain().ufl_cell().facet_types) > 1:
        raise refusal(
            "DOLFINx cannot assemble facet integrals on prisms and pyramids",
            first,
            "Use a mesh of tetrahedra or hexahedra.",
        )
    if kind == "interior_facet":
        _check_ghost_cells(first, mesh_of(first.ufl_domain()))
    tagged = [i for i in integrals if i.subdomain_id() != "everywhere"]
    for integral in tagged:
        if integral.subdomain_data() is None or (
            integral.subdomain_data() is not tagged[0].subdomain_data()
        ):
            raise refusal(
                "An integral names a subdomain, but its measure has no tags, or other tags than "
                "the rest of its kind",
                integral,
                "Take all of them from one ufl.Measure(..., subdomain_data=tags).",
            )
    tags = tagged[0].subdomain_data() if tagged else None
    if isinstance(tags, MeshTags) and tags.dim != entity_dimension(first):
        raise refusal(
            f"An integral runs over entities of dimension {entity_dimension(first)}, but its tags "
            f"mark entities of dimension {tags.dim}",
            first,
            "Give dx the cell tags, ds and dS the facet tags, and dP the vertex tags.",
        )
    return tags


def check_meshes(integral: ufl.Integral, unknowns: Unknowns) -> None:
    """Refuses an expanded integral with a function that has no value on its entities."""
    own, integrand = integral.ufl_domain(), integral.integrand()
    for terminal in traverse_unique_terminals(integrand):
        if not isinstance(terminal, FormArgument | GeometricQuantity):
            continue
        domain = extract_unique_domain(terminal)
        if isinstance(terminal, FormArgument) and not unknowns.fields.links.joins(own, domain):
            raise refusal(
                "A Function is on another mesh than its integral, and no entity map joins the two",
                integral,
                "For a submesh, pass the map from create_submesh in entity_maps. Otherwise "
                "interpolate the Function onto the integral's mesh.",
            )
        if domain.topological_dimension != own.topological_dimension:
            _check_other_dimension(integral, terminal, domain)
    if integral.integral_type() == "vertex":
        for test in arguments_of(integrand):
            if not any(map(_has_point_values, _leaves(test.ufl_element()))):
                raise refusal(
                    "A point integral is tested with a discontinuous function, which has no one "
                    "value at a vertex",
                    integral,
                    "Spread the source over a cell with dx, or use a Lagrange space.",
                )


def _check_other_dimension(
    integral: ufl.Integral, terminal: FormArgument, domain: ufl.Mesh
) -> None:
    dimension = domain.topological_dimension
    if dimension != entity_dimension(integral) or (
        dimension and integral.integral_type() == "ridge"
    ):
        raise refusal(
            f"An integral over entities of dimension {entity_dimension(integral)} holds a function "
            f"on another mesh, of dimension {dimension}",
            integral,
            "Write a term that couples a mesh with its boundary or an interface with ds or dS of "
            "the larger mesh.",
        )
    differentiated = any(
        isinstance(node, Grad) and node.ufl_operands[0] == terminal
        for node in unique_pre_traversal(integral.integrand())
    )
    is_plain = isinstance(terminal, SpatialCoordinate) or (
        isinstance(terminal, FormArgument)
        and all(e.pullback.is_identity for e in _leaves(terminal.ufl_element()))
    )
    if differentiated or not is_plain:
        # DOLFINx takes the larger mesh's Jacobian for the submesh's, and returns wrong numbers.
        raise refusal(
            "A facet integral holds a derivative or the geometry of a submesh of facets, which "
            "DOLFINx cannot assemble correctly",
            integral,
            "Write that term with the submesh's own dx.",
        )


def _leaves(element: ufl.AbstractFiniteElement) -> list[ufl.AbstractFiniteElement]:
    return [leaf for part in element.sub_elements for leaf in _leaves(part)] or [element]


def _has_point_values(element: ufl.AbstractFiniteElement) -> bool:
    return element.is_real or element.sobolev_space <= ufl.H1


def _check_ghost_cells(integral: ufl.Integral, mesh: Mesh) -> None:
    topology = mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    cell_counts = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)
    if on_any_rank(mesh.comm, (cell_counts[topology.interprocess_facets()] < 2).any()):
        raise refusal(
            "dS needs the cells on both sides of a facet, but the mesh has no ghost cells",
            integral,
            "Create the mesh with ghost_mode=GhostMode.shared_facet.",
        )
