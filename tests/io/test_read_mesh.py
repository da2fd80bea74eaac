import codecs
from pathlib import Path

from mpi4py import MPI

import gmsh
import meshio
import numpy as np
import pytest
from dolfinx import io
from dolfinx import mesh as meshing
from mesh_cases import cell_count, midpoints, volume

import fe_resum as fr

MESHES = Path(__file__).parents[2] / "meshes"

# Every element has the same entity, as converters write it, and the nodes' numbers have gaps.
SQUARE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
2
1 1 "entrée gauche"
2 1 "fluid"
$EndPhysicalNames
$Nodes
5
10 0 0 0
99 5 5 5
20 2 0 0
30 2 1 0
40 0 1 0
$EndNodes
$Elements
4
1 1 2 1 1 40 10
2 1 2 7 1 10 20
3 2 2 1 1 10 20 30
4 2 2 2 1 10 30 40
$EndElements
"""
DISK = """SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Physical Curve("rim") = {1};
Physical Surface("disk") = {1};
Mesh.MeshSizeMax = 0.4;
Mesh.ElementOrder = 2;
"""
BOX = 'SetFactory("OpenCASCADE");\nBox(1) = {0, 0, 0, 1, 2, 3};\nMesh.MeshSizeMin = 2;\n'


def assert_lshape(data, inlet="inlet", outlet="outlet", walls="walls"):
    assert data.mesh.geometry.dim == 2
    assert volume(data.mesh) == pytest.approx(0.75)
    assert midpoints(data, inlet)[:, 1] == pytest.approx(1)
    assert midpoints(data, outlet)[:, 0] == pytest.approx(1)
    edge = meshing.exterior_facet_indices(data.mesh.topology)
    assert np.array_equal(data.facets(inlet, outlet, walls), edge)
    assert np.array_equal(data.facet_tags.find(1), data.facets(inlet))


@pytest.fixture
def write(tmp_path):
    def write(content, name="mesh.msh"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.fixture
def export(tmp_path):
    """Has Gmsh mesh a geometry and save it. The session stays open while the test reads."""

    def export(geometry, version=4.1, binary=False):
        (tmp_path / "exported.geo").write_text(geometry)
        gmsh.merge(str(tmp_path / "exported.geo"))
        gmsh.model.mesh.generate(3)
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write(str(tmp_path / "exported.msh"))
        return tmp_path / "exported.msh"

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield export
    gmsh.finalize()


def test_the_shipped_lshape_and_its_refinements():
    data = fr.read_mesh(MESHES / "lshape.msh")
    assert_lshape(data)
    assert cell_count(data) == 232
    assert data.physical_groups["fluid"] == (2, 4)
    with pytest.raises(fr.MeshError, match=r"no boundary 'inflow'.*'inlet', 'outlet', 'walls'"):
        data.facets("inflow")
    refined = fr.read_mesh(MESHES / "lshape.msh", refine=1)
    remeshed = fr.read_mesh(MESHES / "lshape.geo", size_factor=0.5)
    assert_lshape(refined)
    assert_lshape(remeshed)
    assert cell_count(refined) == 4 * 232
    assert cell_count(remeshed) == pytest.approx(4 * 232, rel=0.1)


@pytest.mark.parametrize(("version", "binary"), [(2.2, False), (2.2, True), (4.1, True)])
def test_gmsh_formats_leave_the_callers_session_alone(export, write, version, binary):
    path = export((MESHES / "lshape.geo").read_text(), version, binary)
    models, nodes = gmsh.model.list(), gmsh.model.mesh.getNodes()[1]
    assert_lshape(fr.read_mesh(path))
    assert gmsh.model.list() == models
    assert np.array_equal(gmsh.model.mesh.getNodes()[1], nodes)
    whole = path.read_bytes()
    for length in np.linspace(1, len(whole) - 3, 30, dtype=int):
        with pytest.raises(fr.MeshError, match=r"truncated|not a Gmsh mesh"):
            fr.read_mesh(write(whole[:length]))


@pytest.mark.parametrize(
    "content",
    [
        SQUARE,
        codecs.BOM_UTF8 + SQUARE.replace("\n", " \r\n").encode(),
        ("\n" + SQUARE.strip()).encode("utf-16"),
    ],
    ids=["plain", "windows", "powershell"],
)
def test_tags_follow_elements_however_the_text_is_saved(write, content):
    data = fr.read_mesh(write(content, "My Mesh.MSH"))
    assert volume(data.mesh) == pytest.approx(2)
    assert data.mesh.geometry.dim == 2
    assert midpoints(data, "entrée gauche").tolist() == [[0, 0.5, 0]]
    assert midpoints(data, 7).tolist() == [[1, 0, 0]]
    centre = meshing.compute_midpoints(data.mesh, 2, data.cell_tags.find(2))
    np.testing.assert_allclose(centre, [[2 / 3, 2 / 3, 0]])


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_overlapping_groups_keep_all_their_facets(export, version):
    more = 'Physical Curve("ends", 9) = {2, -5};\nPhysical Surface(8) = {1};\n'
    with pytest.warns(UserWarning, match="overlap"):
        data = fr.read_mesh(export((MESHES / "lshape.geo").read_text() + more, version))
    assert cell_count(data) == 232
    assert len(data.facets("inlet")) == 5
    assert np.array_equal(data.facets("ends"), data.facets("inlet", "outlet"))
    assert np.array_equal(data.facets("ends"), data.facet_tags.find(9))


def test_a_solid_without_groups(export):
    data = fr.read_mesh(export(BOX))
    assert volume(data.mesh) == pytest.approx(6)
    assert (data.cell_tags, data.facet_tags, data.physical_groups) == (None, None, {})
    with pytest.raises(fr.MeshError, match="none"):
        data.facets(1)


def test_an_interval_from_a_script_with_an_include_and_no_last_line_end(write):
    write("Point(1) = {0,0,0}; Point(2) = {3,0,0}; Line(1) = {1,2};\n", "part.geo")
    geometry = '// Old Mac line ends\rInclude "part.geo";\r'
    data = fr.read_mesh(write(geometry + 'Physical Point("right") = {2};', "line.geo"))
    assert (data.mesh.geometry.dim, volume(data.mesh)) == (1, pytest.approx(3))
    assert midpoints(data, "right").tolist() == [[3, 0, 0]]


@pytest.mark.parametrize(
    ("geometry", "expected"),
    [
        (DISK, np.pi),
        (DISK + "Mesh.RecombineAll = 1; Mesh.ElementOrder = 3;", np.pi),
        (BOX + "Mesh.ElementOrder = 2; Physical Surface(1) = {1};", 6),
        (BOX + "Mesh.ElementOrder = 2; Mesh.SubdivisionAlgorithm = 2;", 6),
    ],
    ids=["triangles", "quadrilaterals", "tetrahedra", "hexahedra"],
)
def test_high_order_cells_from_gmsh_and_through_xdmf(write, tmp_path, geometry, expected):
    data = fr.read_mesh(write(geometry, "curved.geo"))
    assert volume(data.mesh) == pytest.approx(expected, rel=1e-4)
    if data.mesh.geometry.cmaps[0].degree == 2:
        with io.XDMFFile(MPI.COMM_SELF, tmp_path / "curved.xdmf", "w") as file:
            file.write_mesh(data.mesh)
        assert volume(fr.read_mesh(tmp_path / "curved.xdmf").mesh) == pytest.approx(
            volume(data.mesh)
        )


def test_refining_follows_the_geometry(write, export):
    data = fr.read_mesh(write(DISK, "disk.geo"), refine=1)
    assert volume(data.mesh) == pytest.approx(np.pi, rel=5e-6)
    with pytest.raises(fr.MeshError, match="flatten"):
        fr.read_mesh(export(DISK), refine=1)


def test_a_plane_off_the_origin_is_a_surface_unless_told(write):
    lifted = SQUARE
    for node in ("10 0 0", "20 2 0", "30 2 1", "40 0 1"):
        lifted = lifted.replace(f"{node} 0\n", f"{node} 4\n")
    assert fr.read_mesh(write(lifted)).mesh.geometry.dim == 3
    assert fr.read_mesh(write(lifted), geometric_dimension=2).mesh.geometry.dim == 2


def test_a_tagged_line_outside_the_mesh_is_reported(write):
    with pytest.warns(UserWarning, match="1 tagged facets are not sides"):
        data = fr.read_mesh(write(SQUARE.replace("7 1 10 20", "7 1 40 20")))
    assert len(data.facets(7)) == 0


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_xdmf_from_dolfinx(tmp_path, encoding):
    domain, path = meshing.create_unit_cube(MPI.COMM_SELF, 2, 2, 2), tmp_path / "cube.xdmf"
    top = meshing.locate_entities_boundary(domain, 2, lambda x: x[2] > 0.99)
    with io.XDMFFile(MPI.COMM_SELF, path, "w", io.XDMFFile.Encoding[encoding]) as file:
        file.write_mesh(domain)
        for dimension, entities, value in [(2, np.sort(top), 5), (3, np.arange(4), 2)]:
            tags = meshing.meshtags(domain, dimension, entities, value)
            tags.name = f"tags{dimension}"
            file.write_meshtags(tags, domain.geometry)
    data = fr.read_mesh(path)
    assert volume(data.mesh) == pytest.approx(1)
    assert midpoints(data, 5)[:, 2] == pytest.approx([1] * 8)
    assert data.cell_tags.values.tolist() == [2] * 4


def test_xdmf_from_meshio_and_its_damage(tmp_path, write):
    source, path = meshio.read(MESHES / "lshape.msh", "gmsh"), tmp_path / "lshape.xdmf"
    meshio.Mesh(source.points, source.cells, cell_data=source.cell_data).write(path)
    assert_lshape(fr.read_mesh(path), 1, 2, 3)
    with pytest.raises(fr.MeshError, match=r"cut\.xdmf"):
        fr.read_mesh(write(path.read_bytes()[:300], "cut.xdmf"))
    write(path.with_suffix(".h5").read_bytes()[:2000], "lshape.h5")
    with pytest.raises(fr.MeshError, match=r"lshape\.h5 is missing or damaged"):
        fr.read_mesh(path)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("empty.msh", "", "is empty"),
        ("mesh.stl", "solid", "only .msh, .geo and .xdmf"),
        ("fluent.msh", '(0 "Fluent mesh")', "not a Gmsh mesh"),
        ("future.msh", SQUARE.replace("2.2 0 8", "5.0 0 8"), "version 5"),
        ("latin.msh", SQUARE.encode("latin-1"), "line 6 is not UTF-8"),
        ("lost.msh", SQUARE.replace("30 2 1 0\n", ""), "Cannot read"),
        ("nan.msh", SQUARE.replace("30 2 1 0", "30 nan 1 0"), "finite"),
        ("mixed.msh", SQUARE.replace("4 2 2 2 1 10", "4 3 2 2 1 99 10"), "mixes"),
        ("syntax.geo", "Point(1) = {0, 0;\n", "line 1: syntax error"),
        ("serendipity.geo", DISK + "Mesh.RecombineAll=1; Mesh.SecondOrderIncomplete=1;", "8 nodes"),
        ("including.geo", DISK + 'Include "absent.geo";\n', "Unable to open.*absent"),
        ("other.xdmf", "<html/>", "no grid"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 16 else "",
)
def test_bad_files_name_the_cause(write, name, content, cause):
    with pytest.raises(fr.MeshError, match=cause):
        fr.read_mesh(write(content, name))


@pytest.mark.parametrize(
    ("geometry", "version"),
    [(DISK.replace("Physical Surface", "//"), 2.2), (BOX + "Physical Surface(1) = {1};", 4.1)],
    ids=["plane", "solid"],
)
def test_a_forgotten_domain_group_is_explained(export, geometry, version):
    with pytest.raises(fr.MeshError, match="put the domain in one too"):
        fr.read_mesh(export(geometry + "\n", version))


@pytest.mark.parametrize("options", [{"refine": -1}, {"size_factor": 0}, {"size_factor": 0.5}])
def test_bad_options(options):
    with pytest.raises(fr.OptionError, match=next(iter(options))):
        fr.read_mesh(MESHES / "lshape.msh", **options)


def test_under_mpi(mpirun, write):
    write(SQUARE, "two_cells.msh")
    write(SQUARE[:200], "cut.msh")
    script = f"""
import fe_resum as fr, numpy as np, pytest
from mpi4py import MPI
from dolfinx import mesh
world = MPI.COMM_WORLD
for name, cause in [("absent.msh", "No such file"), ("cut.msh", "truncated")]:
    with pytest.raises(fr.MeshError, match=cause):
        fr.read_mesh(name, world)
data = fr.read_mesh("two_cells.msh", world)
owned = data.mesh.topology.index_map(1).size_local
assert world.allreduce((data.facets(1, 7) < owned).sum()) == 2
data = fr.read_mesh({str(MESHES / "lshape.msh")!r}, world.Split(world.rank > 0))
on_top = mesh.locate_entities(data.mesh, 1, lambda x: np.isclose(x[1], 1))
assert np.array_equal(data.facets("inlet"), on_top)
cells = data.mesh.topology.index_map(2)
assert len(data.cell_tags.indices) == cells.size_local + cells.num_ghosts
assert (cells.num_ghosts > 0) == (world.rank > 0)
"""
    mpirun(3, "-c", script)
