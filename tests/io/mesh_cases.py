"""Measures of meshes, and small files as other programs write them."""

from itertools import combinations

import basix
import numpy as np
from dolfinx import mesh as meshing


def measure(domain, dimension, entities):
    """The length, area or volume of some cells or facets on all ranks, without compiling a form."""
    topology = domain.topology
    entities = np.asarray(entities, dtype=np.int32)
    entities = entities[entities < topology.index_map(dimension).size_local]
    if dimension == 0:
        return domain.comm.allreduce(len(entities))
    cell = domain.ufl_domain().ufl_coordinate_element().basix_element
    shape = basix.cell.subentity_types(cell.cell_type)[dimension][0]
    element = basix.create_element(cell.family, shape, cell.degree, cell.lagrange_variant)
    points, weights = basix.make_quadrature(shape, 8)
    if dimension == topology.dim:
        nodes = domain.geometry.dofmaps[0][entities]
    else:
        topology.create_entity_permutations()
        topology.create_connectivity(topology.dim, dimension)
        nodes = meshing.entities_to_geometry(domain, dimension, entities, True)
    slopes = element.tabulate(1, points)[1:, :, :, 0]
    jacobian = np.einsum("dqn,cnx->cqxd", slopes, domain.geometry.x[nodes])
    return domain.comm.allreduce((np.sqrt(np.linalg.det(jacobian.mT @ jacobian)) @ weights).sum())


def volume(domain):
    dimension = domain.topology.dim
    return measure(domain, dimension, np.arange(domain.topology.index_map(dimension).size_local))


def area(data, *boundaries):
    return measure(data.mesh, data.mesh.topology.dim - 1, data.facets(*boundaries))


def content(data, *regions):
    return measure(data.mesh, data.mesh.topology.dim, data.cells(*regions))


def midpoints(data, *boundaries):
    return meshing.compute_midpoints(
        data.mesh, data.mesh.topology.dim - 1, data.facets(*boundaries)
    )


def cell_count(data):
    return data.mesh.topology.index_map(data.mesh.topology.dim).size_global


def fenics_xml(points, cells, domains=""):
    shape = ["interval", "triangle", "tetrahedron"][cells.shape[1] - 2]

    def rows(tag, keys, table):
        pairs = (" ".join(f'{k}="{v}"' for k, v in zip(keys, row, strict=False)) for row in table)
        return "".join(f'<{tag} index="{index}" {text}/>\n' for index, text in enumerate(pairs))

    return f"""<?xml version="1.0" encoding="UTF-8"?>
<dolfin xmlns:dolfin="http://fenicsproject.org">
<mesh celltype="{shape}" dim="{points.shape[1]}">
<vertices size="{len(points)}">\n{rows("vertex", "xyz", points)}</vertices>
<cells size="{len(cells)}">\n{rows(shape, ["v0", "v1", "v2", "v3"], cells)}</cells>
{domains}</mesh>
</dolfin>
"""


def fenics_facets(cells):
    """(cell, its number for the facet, corners), in the order of a loop over the cells."""
    return [
        (index, local, corners)
        for index, cell in enumerate(cells.tolist())
        for local, corners in enumerate(list(combinations(sorted(cell), len(cell) - 1))[::-1])
    ]


# Two copies of a 2 x 1 plate; the second stands on the line x = 5, from y = 0 to 2.
ASSEMBLY = """*Heading
 Plaque chauffée
** Job name: Job-1 Model name: Model-1
*Preprint, echo=NO, model=NO, history=NO, contact=NO
*Part, name=Plate
*Node
      1,           0.,           0.
      2,           1.,           0.
      3,           2.,           0.
     14,           0.,           1.
     15,           1.,           1.
     16,           2.,           1.
*Element, type=DC2D4
1,  1,  2, 15, 14
2,  2,  3, 16, 15
*Nset, nset=Steel
  1,  2, 14, 15
*Elset, elset=Steel
 1,
*Elset, elset=_PickedSet2, internal, generate
 1,  2,  1
** Section: Section-1
*Solid Section, elset=_PickedSet2, material=Material-1
,
*End Part
*Assembly, name=Assembly
*Instance, name=Plate-1, part=Plate
*End Instance
*Instance, name=Plate-2, part=Plate
          5.,           0.,           0.
          5.,           0.,           0.,           5.,           0.,           1.,          90.
*End Instance
*Node
      1,           9.,           9.,           0.
*Nset, nset=Reference
 1,
*Nset, nset="Cold side", instance=Plate-1, generate
 1,  3,  1
*Elset, elset="Cold side", instance=Plate-1
 1, 2
*Elset, elset=_Hot_S2, internal, instance=Plate-2
 2,
*Surface, type=ELEMENT,
 name=Hot
_Hot_S2, S2
Plate-1.1, S4
*End Assembly
*Step, name=Step-1
*Node Output
NT,
*End Step
"""

MEDIT = """MeshVersionFormatted 1
# A rectangle
Dimension 2
Vertices 4
0 0 1
0.1 0 1
0.1 0.3 0
0 0.3 0
RequiredEdges
1
1
Edges
1
1 2 7
Triangles
2
1 2 3 1
1 3 4 2
End
"""

VTK = """# vtk DataFile Version 2.0
A rectangle
ASCII
DATASET UNSTRUCTURED_GRID
POINTS 4 float
0 0 0 0.1 0 0 0.1 0.3 0 0 0.3 0
CELLS 3 11
2 0 1
3 0 1 2
3 0 2 3
CELL_TYPES 3
3 5 5
CELL_DATA 3
SCALARS material float
LOOKUP_TABLE default
7 1 2
"""

VTU = """<?xml version="1.0"?>
<VTKFile type="UnstructuredGrid" version="2.2">
<UnstructuredGrid>
<Piece NumberOfPoints="4" NumberOfCells="3">
<Points><DataArray type="Float64" NumberOfComponents="3" format="ascii">
0 0 0 0.1 0 0 0.1 0.3 0 0 0.3 0
</DataArray></Points>
<Cells>
<DataArray type="Int32" Name="connectivity" format="ascii">0 1 0 1 2 0 2 3</DataArray>
<DataArray type="Int32" Name="offsets" format="ascii">2 5 8</DataArray>
<DataArray type="UInt8" Name="types" format="ascii">3 69 69</DataArray>
</Cells>
<CellData>
<DataArray type="Int32" Name="vtkOriginalCellIds" format="ascii">0 1 2</DataArray>
<DataArray type="Int32" Name="region" format="ascii">7 1 2</DataArray>
</CellData>
</Piece>
</UnstructuredGrid>
</VTKFile>
"""

ABAQUS = """*Node
1, 0, 0
2, 1.D-1, 0
3, 0.1, 0.3
4, 0, 0.3
*Element, type=CPE3, elset=1
1, 1, 2, 3
*Element, type=CPE3, elset=2
2, 1, 3, 4
*Nset, nset=7
1, 2
"""

FENICS = fenics_xml(
    np.array([[0, 0], [0.1, 0], [0.1, 0.3], [0, 0.3]]),
    np.array([[2, 0, 1], [0, 2, 3]]),
    """<domains>
<mesh_value_collection type="uint" dim="1" size="1">
<value cell_index="0" local_entity="2" value="7"/>
</mesh_value_collection>
<mesh_value_collection type="uint" dim="2" size="2">
<value cell_index="0" local_entity="0" value="1"/>
<value cell_index="1" local_entity="0" value="2"/>
</mesh_value_collection>
</domains>""",
)

XDMF = """<?xml version="1.0" encoding="utf-8"?>
<Xdmf Version="3.0"><Domain><Grid Name="Grid">
<Geometry GeometryType="XY"><DataItem DataType="Float" Dimensions="4 2" Format="XML">
0 0 0.1 0 0.1 0.3 0 0.3
</DataItem></Geometry>
<Topology TopologyType="Mixed" NumberOfElements="3"><DataItem DataType="Int" Dimensions="12">
2 2 0 1 4 0 1 2 4 0 2 3
</DataItem></Topology>
<Attribute Name="tags" Center="Cell"><DataItem DataType="Int" Dimensions="3">7 1 2</DataItem>
</Attribute>
</Grid></Domain></Xdmf>
"""

# A 0.1 x 0.3 rectangle of the triangles 1 and 2, with the boundary 7 at y = 0.
RECTANGLES = {"mesh": MEDIT, "vtk": VTK, "vtu": VTU, "inp": ABAQUS, "xml": FENICS, "xdmf": XDMF}
