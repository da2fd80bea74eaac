import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from exact import COMM, check
from periodic_cases import case_flow_in_a_channel
from steppers.families import shuffled_mesh

import fe_resum as fr
from fe_resum import Dt


def space(cells=4, element=("Lagrange", 1)):
    return fem.functionspace(mesh.create_unit_square(COMM, cells, cells), element)


@pytest.mark.parametrize("kind", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_twins_are_a_shift_apart_in_every_orientation(kind):
    domain = shuffled_mesh(kind, COMM)
    V = fem.functionspace(domain, ("Lagrange", 4))
    shift = np.eye(domain.geometry.dim)[0]
    x = V.tabulate_dof_coordinates()[:, : len(shift)]
    pairs = fr.periodic(V, shift).pairs
    np.testing.assert_allclose(x[pairs[:, 1]] - x[pairs[:, 0]] - shift, 0, atol=1e-12)
    assert len(pairs) == np.isclose(x[:, 0], 1).sum()


def test_the_far_side_takes_the_values_of_the_near_one():
    V = space()
    u, t = fem.Function(V), fem.Constant(V.mesh, 0.0)
    u.interpolate(lambda x: x[0] + x[1])
    fr.Stepper(Dt(u) * ufl.TestFunction(V) * ufl.dx, u, t, [fr.periodic(V, (1, 0))]).solve(0.0)
    assert fr.Probe(u, [(0, 0.5), (1, 0.5)])() == pytest.approx([0.5, 0.5])


def test_walls_keep_their_untagged_and_tagged_terms():
    V = space()
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    left = mesh.locate_entities_boundary(V.mesh, 1, lambda x: x[0] < 1e-9)
    ds = ufl.Measure("ds", subdomain_data=mesh.meshtags(V.mesh, 1, left, 3))
    fr.Stepper(Dt(u) * v * ufl.dx - v * ds - 10 * v * ds(3), u, t, [fr.periodic(V, (1, 0))]).solve(
        1
    )
    assert fem.assemble_scalar(fem.form(u * ufl.dx)) == pytest.approx(12)


def test_the_split_projection_is_periodic_too(tmp_path):
    case = case_flow_in_a_channel(projection="chorin")
    case.error = 2e-3  # The split is not exact on so coarse a mesh.
    check(case, tmp_path)


def test_a_moved_node_is_refused_with_its_place():
    V = space()
    x = V.mesh.geometry.x
    x[np.isclose(x[:, 0], 1) & np.isclose(x[:, 1], 0.75), 1] = 0.7
    with pytest.raises(fr.MeshError, match=r"do not match: the mesh near \((0, 0.625|1, 0.6)\)"):
        fr.periodic(V, (1, 0))


def test_sides_of_unlike_length_are_refused():
    whole = space().mesh
    cells = mesh.locate_entities(whole, 2, lambda x: (x[0] < 0.51) | (x[1] < 0.51))
    V = fem.functionspace(mesh.create_submesh(whole, 2, cells)[0], ("Lagrange", 1))
    with pytest.raises(fr.MeshError, match=r"near \(0, 0.625\)"):
        fr.periodic(V, (1, 0))


@pytest.mark.parametrize("shift", [(0.5, 0), (2, 0), (1, 1)])
def test_a_wrong_shift_is_refused(shift):
    with pytest.raises(fr.MeshError, match="No two sides"):
        fr.periodic(space(), shift)


@pytest.mark.parametrize("shift", [(0, 0), (1,), (1, np.nan), "x", (1, 0, 1)])
def test_what_is_no_shift_is_refused(shift):
    with pytest.raises(fr.OptionError, match="shift must be"):
        fr.periodic(space(), shift)


@pytest.mark.parametrize("element", [("DG", 1), ("N1curl", 1)])
def test_other_elements_are_refused(element):
    with pytest.raises(fr.OptionError, match="Lagrange"):
        fr.periodic(space(element=element), (1, 0))


def test_a_flux_that_would_stop_at_the_sides_is_refused():
    parts = [basix.ufl.element(family, "triangle", 1) for family in ("Lagrange", "DG")]
    W = space(element=basix.ufl.mixed_element(parts))
    w, v = fem.Function(W), ufl.TestFunction(W)
    form = ufl.inner(Dt(w), v) * ufl.dx + ufl.jump(w[1]) * ufl.jump(v[1]) * ufl.dS
    with pytest.raises(fr.UnsupportedFormError, match="across periodic sides"):
        fr.Stepper(form, w, fem.Constant(W.mesh, 0.0), [fr.periodic(W, (1, 0))])


def test_a_flow_must_be_periodic_in_all_components():
    V = space(element=("Lagrange", 2, (2,)))
    u, p = fem.Function(V), fem.Function(fem.functionspace(V.mesh, ("Lagrange", 1)))
    with pytest.raises(fr.OptionError, match="all components"):
        fr.NavierStokes(u, p, fem.Constant(V.mesh, 0.0), nu=1, bcs=[fr.periodic(V.sub(0), (1, 0))])
