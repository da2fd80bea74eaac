"""Meshes from other programs, against exact lengths, areas and volumes."""

import gzip
import sys
from itertools import product
from pathlib import Path

from mpi4py import MPI

import gmsh
import meshio
import numpy as np
import pytest
from dolfinx import io
from dolfinx import mesh as meshing
from mesh_cases import (
    ABAQUS,
    ASSEMBLY,
    FENICS,
    MEDIT,
    RECTANGLES,
    VTK,
    VTU,
    area,
    cell_count,
    content,
    fenics_facets,
    fenics_xml,
    midpoints,
    volume,
)

import fe_resum as fr
from fe_resum.io.mesh_files.node_order import lagrange, ordered

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
slow = pytest.mark.slow


@pytest.fixture
def read(tmp_path):
    def read(text, name, **options):
        (tmp_path / name).write_bytes(text.encode() if isinstance(text, str) else text)
        return fr.read_mesh(tmp_path / name, **options)

    return read


@pytest.fixture
def block(tmp_path):
    """Has Gmsh save a 2 x 1 (x 3) block whose sides y = 0 and y = 1 are bent alike.

    The bend is a polynomial that the cells hold exactly, and keeps volumes and the side x = 0.
    """

    def save(ending, shape, order=1, **options):
        model, dimension = gmsh.model, 2 if shape in ("triangle", "quadrilateral") else 3
        model.occ.addRectangle(0, 0, 0, 2, 1) if dimension == 2 else model.occ.addBox(
            0, 0, 0, 2, 1, 3
        )
        model.occ.synchronize()
        left = model.getEntitiesInBoundingBox(-1, -1, -1, 0.1, 4, 4, dimension - 1)[0][1]
        others = [tag for _, tag in model.getEntities(dimension - 1) if tag != left]
        model.addPhysicalGroup(dimension - 1, [left], 5, "entrée")
        model.addPhysicalGroup(dimension - 1, others, 3, "walls")
        model.addPhysicalGroup(dimension, [1], 7, "body")
        if shape in ("quadrilateral", "hexahedron"):
            gmsh.option.setNumber("Mesh.MeshSizeMin", 1)
            model.mesh.setTransfiniteAutomatic()
        else:
            gmsh.option.setNumber("Mesh.MeshSizeMin", 0.5 if dimension == 2 else 2)
            gmsh.option.setNumber("Mesh.MeshSizeMax", 0.6 if dimension == 2 else 2)
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        model.mesh.generate(dimension)
        model.mesh.setOrder(order)
        numbers, points, _ = model.mesh.getNodes()
        for number, (x, y, z) in zip(numbers, points.reshape(-1, 3), strict=True):
            model.mesh.setNode(number, [x, y + 0.2 * x**order, z], [])
        if "NbPartitions" in options:
            model.mesh.partition(options["NbPartitions"])
        gmsh.write(str(tmp_path / f"block.{ending}"))
        return tmp_path / f"block.{ending}"

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield save
    gmsh.finalize()


def assert_block(data, order=1, left="entrée", walls="walls", body="body"):
    depth = 3 if data.mesh.topology.dim == 3 else 1
    x, weights = np.polynomial.legendre.leggauss(30)
    bent = weights @ np.hypot(1, 0.2 * order * (x + 1) ** (order - 1))
    assert content(data, body) == volume(data.mesh) == pytest.approx(2 * depth, rel=1e-10)
    assert area(data, left) == pytest.approx(depth, rel=1e-10)
    assert midpoints(data, left)[:, 0] == pytest.approx(0)
    assert area(data, walls) == pytest.approx((1 + 2 * bent) * depth + 4 * (depth > 1), rel=1e-4)
    assert np.array_equal(
        data.facet_tags.indices, meshing.exterior_facet_indices(data.mesh.topology)
    )


SHAPES = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]


@pytest.mark.parametrize("order", [pytest.param(1, marks=slow), 2])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("ending", ["inp", "med", "vtk", "mesh"])
def test_what_gmsh_exports_and_its_refinement(block, ending, shape, order):
    path = block(ending, shape, order, SaveElementTagType=2)
    groups = () if ending in ("inp", "med") else (5, 3, 7)
    data, finer = fr.read_mesh(path), fr.read_mesh(path, refine=1)
    assert_block(data, order, *groups)
    assert_block(finer, order, *groups)
    assert cell_count(finer) == 2**data.mesh.topology.dim * cell_count(data)


@pytest.mark.parametrize("shape", ["quadrilateral", "hexahedron"])
@pytest.mark.parametrize("ending", ["inp", "med", "vtk"])
def test_cells_with_nodes_on_edges_only(block, ending, shape):
    data = fr.read_mesh(block(ending, shape, 2, SecondOrderIncomplete=1))
    assert_block(data, 2, *((5, 3, 7) if ending == "vtk" else ()))
    inner = data.mesh.geometry.x[data.mesh.geometry.dofmaps[0][:, -1]]
    corners = data.mesh.geometry.x[data.mesh.geometry.dofmaps[0][:, : 2**data.mesh.topology.dim]]
    for points in (inner, corners):
        points[..., 1] -= 0.2 * points[..., 0] ** 2
    np.testing.assert_allclose(inner, corners.mean(axis=1), atol=1e-10)


@pytest.mark.parametrize(
    ("ending", "shape", "order"),
    [("vtu", "hexahedron", 2), ("vtk", "tetrahedron", 2), ("meshb", "quadrilateral", 1)],
)
def test_what_meshio_converts(block, tmp_path, ending, shape, order):
    source = meshio.read(block("msh", shape, order, MshFileVersion=2.2), "gmsh")
    tags = {
        "medit:ref" if ending == "meshb" else "gmsh:physical": source.cell_data["gmsh:physical"]
    }
    meshio.Mesh(source.points, source.cells, cell_data=tags).write(tmp_path / f"copy.{ending}")
    assert_block(fr.read_mesh(tmp_path / f"copy.{ending}"), order, 5, 3, 7)


@pytest.mark.parametrize("shape", ["hexahedron", pytest.param("tetrahedron", marks=slow)])
def test_cubic_cells_from_gmsh_and_through_vtu(block, tmp_path, shape):
    data = fr.read_mesh(block("msh", shape, 3))
    assert_block(data, 3)
    with io.VTKFile(MPI.COMM_SELF, tmp_path / "cubic.pvd", "w") as file:
        file.write_mesh(data.mesh)
    (piece,) = tmp_path.glob("cubic*.vtu")
    assert volume(fr.read_mesh(piece, refine=1).mesh) == pytest.approx(6, rel=1e-5)


@pytest.mark.parametrize("shape", ["triangle", pytest.param("tetrahedron", marks=slow)])
@pytest.mark.parametrize(
    "options",
    [
        {"MshFileVersion": 2.2},
        {"MshFileVersion": 2.2, "PartitionOldStyleMsh2": 0},
        {"MshFileVersion": 4.1},
        pytest.param({"MshFileVersion": 2.2, "Binary": 1}, marks=slow),
        pytest.param({"MshFileVersion": 4.1, "Binary": 1}, marks=slow),
    ],
    ids=str,
)
def test_partitioned_files_keep_their_groups(block, shape, options):
    path = block("msh", shape, NbPartitions=3, PartitionCreateGhostCells=1, **options)
    data = fr.read_mesh(path, refine=1)
    assert_block(data)
    assert set(data.physical_groups) == {"entrée", "walls", "body"}
    assert (set(data.cell_tags.values), set(data.facet_tags.values)) == ({7}, {3, 5})


def test_med_families_without_names(tmp_path):
    points, cells = [[0, 0], [2, 0], [2, 1], [0, 1.0]], [("triangle", [[0, 1, 2], [0, 2, 3]])]
    tags = {"cell_tags": [[4, 0], [9]]}
    meshio.Mesh(points, [*cells, ("line", [[0, 1]])], cell_data=tags).write(tmp_path / "a.med")
    data = fr.read_mesh(tmp_path / "a.med")
    assert (content(data, 4), area(data, 9)) == pytest.approx((1, 2))


@pytest.mark.parametrize("shape", SHAPES)
def test_nodes_in_any_order_on_a_thin_and_strongly_bent_cell(shape):
    random = np.random.default_rng(len(shape))
    for degree, thickness in product((2, 3), (1, 1e-2, 1e-5)):
        reference = lagrange(shape, degree).points
        radius, angle = 1 + thickness * reference[:, 0], np.pi / 2 * reference[:, 1]
        points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), reference[:, 2:]])
        corners = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}.get(
            shape, range(reference.shape[1] + 1)
        )
        nodes = np.array([[*corners, *random.permutation(range(len(corners), len(points)))]])
        assert ordered(shape, nodes, points).nodes.tolist() == [list(range(len(points)))]


def test_one_partition_alone_is_refused(block):
    path = block("msh", "triangle", NbPartitions=2, PartitionSplitMeshFiles=1)
    with pytest.raises(fr.MeshError, match="some of its 2 partitions"):
        fr.read_mesh(path.with_name("block_1.msh"))


def test_an_abaqus_assembly(read):
    with pytest.warns(UserWarning, match=r"'Steel', 'Plate-1.Steel'.*overlap"):
        data = read(ASSEMBLY.encode("cp1252"), "Job-1.inp")
    assert (data.mesh.geometry.dim, volume(data.mesh)) == (2, pytest.approx(4))
    names = {"Steel": 2, "Plate-1.Steel": 2, "Plate-2.Steel": 2, "Cold side": 1, "Hot": 1}
    assert {name: group.dim for name, group in data.physical_groups.items()} == names
    assert content(data, "STEEL") == pytest.approx(2)
    centre = meshing.compute_midpoints(data.mesh, 2, data.cells("Plate-2.Steel"))
    np.testing.assert_allclose(centre, [[4.5, 0.5, 0]])
    np.testing.assert_allclose(sorted(midpoints(data, "Hot").tolist()), [[0, 0.5, 0], [4.5, 2, 0]])
    assert sorted(midpoints(data, "cold side").tolist()) == [[0.5, 0, 0], [1.5, 0, 0]]


@pytest.mark.parametrize(
    ("kind", "corners", "faces"),
    [
        ("CPS3", "00 10 01", "12 23 31"),
        ("CAX4R", "00 10 11 01", "12 23 34 41"),
        ("DC3D4", "000 100 010 001", "123 142 243 341"),
        ("C3D8R", "000 100 110 010 001 101 111 011", "1234 5876 1562 2673 3784 4851"),
    ],
)
def test_abaqus_numbers_of_faces(read, kind, corners, faces):
    points = np.array([[*map(int, corner.ljust(3, "0"))] for corner in corners.split()])
    text = "*Node\n" + "".join(f"{k}, {x}, {y}, {z}\n" for k, (x, y, z) in enumerate(points, 1))
    text += f"*Element, type={kind}\n9, 1,\n" + ", ".join(map(str, range(2, len(points) + 1)))
    text += "".join(f"\n*Surface, name=F{k}\n9, S{k}" for k in range(1, len(faces.split()) + 1))
    data = read(text, "cell.inp")
    for k, face in enumerate(faces.split(), 1):
        centre = points[[int(node) - 1 for node in face]].mean(axis=0)
        np.testing.assert_allclose(midpoints(data, f"F{k}"), [centre])


@pytest.mark.parametrize("shape", ["triangle", "tetrahedron"])
def test_node_sets_give_the_facets_between_their_nodes(read, shape):
    """The walls' nodes include every corner of some facets inside, and of some of the inlet's."""
    if shape == "triangle":
        domain, kind = meshing.create_unit_square(MPI.COMM_SELF, 4, 4), "CPS3"
    else:
        domain, kind = meshing.create_unit_cube(MPI.COMM_SELF, 4, 4, 4), "C3D4"
    x, dimension = domain.geometry.x, domain.topology.dim
    sets = {
        "inlet": x[:, 0] == 0,
        "walls": (x[:, 0] == 1) | np.isin(x[:, 1:dimension], [0, 1]).any(axis=1),
        "middle": x[:, 0] == 0.5,
    }
    text = "*NODE, NSET=Nall\n" + "".join(f"{k},{a},{b},{c}\n" for k, (a, b, c) in enumerate(x, 1))
    text += f"*ELEMENT, TYPE={kind}, ELSET=Eall\n"
    for k, cell in enumerate(domain.geometry.dofmaps[0] + 1, 1):
        text += ",".join(map(str, [k, *cell])) + "\n"
    for name, chosen in sets.items():
        text += f"*NSET, NSET={name}\n" + ",".join(map(str, np.flatnonzero(chosen) + 1)) + "\n"
    data = read(text, "box.inp")
    assert set(data.physical_groups) == {"Eall", *sets}
    assert [area(data, name) for name in sets] == pytest.approx([1, 2 * dimension - 1, 1])


def test_a_set_of_everything_does_not_hide_the_others(read):
    text = ABAQUS.replace("elset=1", "elset=A").replace("elset=2", "elset=B")
    with pytest.warns(UserWarning, match="overlap"):
        data = read(text + "*Elset, elset=All\nA, b\n*Elset, elset=Copy\n1\n", "sets.inp")
    groups = data.physical_groups
    assert sorted(data.cell_tags.values) == [groups["A"].tag, groups["B"].tag]
    assert groups["Copy"] == groups["A"]
    assert content(data, "All") == pytest.approx(0.03)


@pytest.mark.parametrize(
    ("system", "middle"),
    [
        ("", [0.05, 0, 0]),
        ("5, 1, 0\n", [5.05, 1, 0]),
        ("5, 1, 0, 5, 3, 0\n", [5, 1.05, 0]),
        ("5, 1, 0, 5, 1, 2\n7, 1, 1\n", [5, 1, 0.05]),
    ],
)
def test_abaqus_nodes_in_a_local_system(read, system, middle):
    data = read(f"*System\n{system}{ABAQUS}", "flat.inp")
    assert volume(data.mesh) == pytest.approx(0.03)
    np.testing.assert_allclose(midpoints(data, 7), [middle])


def test_abaqus_includes_and_curved_trusses(read, tmp_path):
    (tmp_path / "nodes.inp").write_text("1, 0, 0\n2, 1, 0\n3, 2, 0\n")
    text = (
        "*Node\n*Include, input=.\\NODES.INP\n*Element, type=T2D3\n1, 1, 2, 3\n*Nset, nset=End\n3"
    )
    data = read(text, "rod.inp")
    assert volume(data.mesh) == pytest.approx(2)
    assert midpoints(data, "End").tolist() == [[2, 0, 0]]


@pytest.mark.parametrize("numbering", ["sorted", "as met", "by cell"])
@pytest.mark.parametrize("dimension", [2, 3])
def test_fenics_markers_beside_the_mesh(read, tmp_path, dimension, numbering):
    create = meshing.create_unit_square if dimension == 2 else meshing.create_unit_cube
    domain, random = create(MPI.COMM_SELF, *[2] * dimension), np.random.default_rng(dimension)
    points = domain.geometry.x[:, :dimension]
    cells = random.permuted(random.permutation(domain.geometry.dofmaps[0]), axis=1)

    def mark(corners):
        return 4 * all(points[corners, 0] == 0) + 9 * all(points[corners, 1] == 1)

    def function(entities, values):
        rows = "".join(f'<entity index="{k}" value="{value}"/>' for k, value in enumerate(values))
        size = f'type="uint" dim="{entities}" size="{len(values)}"'
        return f"<dolfin><mesh_function {size}>{rows}</mesh_function></dolfin>"

    facets = fenics_facets(cells)
    met = list(dict.fromkeys(corners for _, _, corners in facets))
    text = function(
        dimension - 1, [mark(f) for f in (sorted(met) if numbering == "sorted" else met)]
    )
    if numbering == "by cell":
        rows = "".join(
            f'<value cell_index="{cell}" local_entity="{local}" value="{mark(corners)}"/>'
            for cell, local, corners in facets
        )
        collection = f'<mesh_value_collection dim="{dimension - 1}">{rows}</mesh_value_collection>'
        text = f"<dolfin><mesh_function>{collection}</mesh_function></dolfin>"
    (tmp_path / "box_facet_region.xml").write_text(text)
    regions = function(dimension, 1 + (points[cells, 0].mean(axis=1) > 0.5))
    (tmp_path / "box_physical_region.xml.gz").write_bytes(gzip.compress(regions.encode()))
    data = read(gzip.compress(fenics_xml(points, cells).encode()), "box.xml.gz")
    assert [area(data, tag) for tag in (4, 9, 0)] == pytest.approx([1, 1, 2 * dimension - 2])
    assert midpoints(data, 4)[:, 0] == pytest.approx(0)
    assert midpoints(data, 9)[:, 1] == pytest.approx(1)
    assert content(data, 2) == pytest.approx(0.5)
    assert meshing.compute_midpoints(data.mesh, dimension, data.cells(2))[:, 0].min() > 0.5
    with pytest.raises(fr.MeshError, match="belong to another mesh"):
        read(fenics_xml(points, cells[1:]), "box.xml")
    with pytest.raises(fr.MeshError, match="markers but no mesh"):
        fr.read_mesh(tmp_path / "box_facet_region.xml")


SAVED = {
    "plain": str.encode,
    "Notepad": lambda text: text.replace("\n", " \r\n").encode("utf-8-sig"),
    "PowerShell": lambda text: ("\n" + text.strip()).replace("\n", "\r\n").encode("utf-16"),
    "no mark": lambda text: text.encode("utf-16-be"),
    "old Mac": lambda text: text.replace("\n", "\r").encode(),
    "packed": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("ending", RECTANGLES)
def test_text_however_it_is_saved(read, ending):
    text = RECTANGLES[ending]
    files = [save(text) for save in SAVED.values()]
    if ending in ("mesh", "inp", "vtk"):
        files += [text.upper(), text.lower()]
    for saved in files:
        data = read(saved, f"My Mesh.{ending.upper()}")
        assert [content(data, 1), content(data, 2)] == pytest.approx([0.015] * 2, rel=1e-12)
        np.testing.assert_allclose(midpoints(data, 7), [[0.05, 0, 0]])


@pytest.mark.parametrize("ending", ["mesh", "vtk", "vtu", "xml", "xdmf"])
def test_a_cut_file_is_refused_or_has_all_its_cells(read, ending):
    text = RECTANGLES[ending]
    for length in range(1, len(text), 19):
        try:
            data = read(text[:length], f"cut.{ending}")
        except fr.MeshError:
            continue
        assert volume(data.mesh) == pytest.approx(0.03)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("tie.inp", ABAQUS + "*Tie, name=Glue\nA, B\n", r"\*TIE in line 12"),
        ("generated.inp", ABAQUS + "*NGEN\n1, 4\n", "generates or transforms"),
        ("user.inp", ABAQUS.replace("CPE3", "U1"), "unknown type U1"),
        ("wedge.inp", ABAQUS + "*Element, type=C3D6\n3, 1, 2, 3, 1, 2, 4\n", "prism"),
        ("lost.inp", ABAQUS.replace("4, 0, 0.3\n", ""), "node 4"),
        ("short.inp", ABAQUS.replace("1, 3, 4", "1, 3"), "line 8 .* 3 nodes"),
        ("set.inp", ABAQUS + "*Elset, elset=A\nB\n", "no set B"),
        ("loop.inp", "*Include, input=loop.inp", "includes itself"),
        ("part.inp", ASSEMBLY[:400], "truncated"),
        ("latin.inp", ABAQUS.replace("=7", "=entrée").encode("cp1252"), "line 10 is not UTF-8"),
        ("ansys.inp", "/PREP7\nN,1,0,0\n", "not an Abaqus mesh"),
        ("mfem.mesh", "MFEM mesh v1.0\n", "MFEM"),
        ("far.mesh", MEDIT.replace("1 3 4 2", "1 3 5 2"), "node that the file lacks"),
        ("surface.vtk", VTK.replace("UNSTRUCTURED_GRID", "POLYDATA"), "Append Datasets"),
        ("strip.vtu", VTU.replace("3 69 69", "3 69 6"), "strips"),
        ("pieces.vtu", VTU.replace("</Piece>", "</Piece><Piece/>"), "2 pieces"),
        ("tags.vtu", VTU.replace("vtkOriginalCellIds", "layer"), "layer.*region"),
        ("text.med", "text", "not a MED file"),
        ("page.xml", "<html/>", "not a FEniCS mesh"),
        ("gap.xml", FENICS.replace('vertex index="3"', 'vertex index="4"'), "vertices are missing"),
        ("cut.xml.gz", gzip.compress(FENICS.encode())[:99], "ended before"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 14 else "",
)
def test_refusals_name_the_cause(read, name, text, cause):
    with pytest.raises(fr.MeshError, match=cause):
        read(text, name)


@pytest.mark.parametrize("binary", [False, True])
def test_vtk_with_the_arrays_that_paraview_adds(read, binary):
    def data(values, kind):
        return (np.array(values, kind).tobytes() if binary else str(values)[1:-1].encode()) + b"\n"

    parts = [
        b"# vtk DataFile Version 5.1\nvtk output\n%b\n" % (b"BINARY" if binary else b"ASCII"),
        b"DATASET UNSTRUCTURED_GRID\nFIELD FieldData 1\nTitle 1 1 string\nplate\n\n",
        b"POINTS 3 double\n" + data([0, 0, 0, 2, 0, 0, 0, 3, 0], ">f8"),
        b"CELLS 2 3\nOFFSETS vtktypeint64\n" + data([0, 3], ">i8"),
        b"CONNECTIVITY vtktypeint64\n" + data([0, 1, 2], ">i8"),
        b"CELL_TYPES 1\n" + data([5], ">i4"),
        b"CELL_DATA 1\nSCALARS layer long\nLOOKUP_TABLE default\n" + data([4], ">i8"),
        b"NORMALS Normals float\n" + data([0, 0, 1], ">f4"),
        b"GLOBAL_IDS GlobalElementId vtkIdType\n" + data([1], ">i4"),
        b"POINT_DATA 3\nTEXTURE_COORDINATES uv 1 float\n" + data([0, 0, 1], ">f4"),
    ]
    saved = b"".join(parts)
    assert content(
        read(saved if binary else saved.replace(b",", b""), "a.vtk"), 4
    ) == pytest.approx(3)


def test_without_meshio(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "meshio", None)
    with pytest.raises(fr.MeshError, match="pip install meshio"):
        read(VTK, "mesh.vtk")


def test_nodes_on_other_nodes_are_reported(read):
    text = ABAQUS.replace("2, 1, 3, 4", "2, 1, 5, 4").replace("*Node", "*Node\n5, 0.1, 0.3")
    with pytest.warns(UserWarning, match=r"x = 0.1, y = 0.3\), so the mesh is cut"):
        read(text, "crack.inp")


def test_names_in_another_case(read, tmp_path):
    mesh = meshio.read(Path(__file__).parents[2] / "meshes" / "lshape.msh", "gmsh")
    mesh.field_data["INLET"] = mesh.field_data.pop("outlet")
    meshio.write(tmp_path / "bend.msh", mesh, "gmsh22")
    data = fr.read_mesh(tmp_path / "bend.msh")
    assert np.array_equal(data.facets("Walls"), data.facets(3))
    assert np.array_equal(data.facets("INLET"), data.facets(2))
    with pytest.raises(fr.MeshError, match=r"could be any of \['INLET', 'inlet'\]"):
        data.facets("Inlet")


def test_flat_meshes_in_other_planes(read):
    def moved(points):
        return VTK.replace("0 0 0 0.1 0 0 0.1 0.3 0 0 0.3 0", points)

    upright = moved("0 4 0 0.1 4 0 0.1 4 0.3 0 4 0.3")
    assert read(upright, "upright.vtk").mesh.geometry.dim == 3
    data = read(upright, "upright.vtk", geometric_dimension=2)
    assert data.mesh.geometry.x.max(axis=0).tolist() == [0.1, 0.3, 0]
    for points, cause in [
        ("0 0 0 1 0 0 1 1 1 0 1 1", "tilted"),
        ("0 0 0 1 0 0 1 1 1 0 1 0", "no single"),
    ]:
        with pytest.raises(fr.MeshError, match=f"{cause} plane"):
            read(moved(points), "tilted.vtk", geometric_dimension=2)


@pytest.mark.parametrize("ending", ["xdmf", "xml"])
def test_intervals_with_one_coordinate(tmp_path, ending):
    points, cells = np.array([[0], [0.5], [2.0]]), np.array([[0, 1], [1, 2]])
    path = tmp_path / f"rod.{ending}"
    if ending == "xml":
        path.write_text(fenics_xml(points, cells))
    else:
        meshio.write(path, meshio.Mesh(points, [("line", cells)]))
    domain = fr.read_mesh(path, refine=1).mesh
    assert domain.geometry.dim == 1
    assert sorted(domain.geometry.x[:, 0]) == [0, 0.25, 0.5, 1.25, 2]


def test_too_many_cells_are_refused_with_the_limit(read):
    meshes = Path(__file__).parents[2] / "meshes"
    with pytest.raises(fr.OptionError, match=r"refine=30 .* 232 cells .* refine=\d+\."):
        fr.read_mesh(meshes / "lshape.msh", refine=30)
    with pytest.raises(fr.OptionError, match="limit for this mesh"):
        read(MEDIT, "mesh.mesh", refine=10**12)
    with pytest.raises(fr.MeshError, match=r"size_factor=1e-06 .* limit"):
        fr.read_mesh(meshes / "lshape.geo", size_factor=1e-6)


@pytest.mark.parametrize("ranks", [2, *(pytest.param(n, marks=slow) for n in (1, 3, 5))])
def test_branching_meshes_stay_joined(mpirun, ranks):
    mpirun(ranks, Path(__file__).with_name("branching_ranks.py"))
