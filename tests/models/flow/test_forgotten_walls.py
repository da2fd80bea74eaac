import numpy as np
import pytest
from dolfinx import fem
from flow_problems import ROOT, Box, channel

import fe_resum as fr

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def bend(path, geometry):
    """The L-shape with its walls and nothing else, as in the cavity demo."""
    path.write_text(geometry)
    data = fr.read_mesh(path, size_factor=2)
    V = fem.functionspace(data.mesh, ("Lagrange", 2, (2,)))
    p = fem.Function(fem.functionspace(data.mesh, ("Lagrange", 1)))
    walls = fem.locate_dofs_topological(V, 1, data.facets("walls"))
    bcs = [fem.dirichletbc(np.zeros(2), walls, V)]
    return fr.NavierStokes(fem.Function(V), p, fem.Constant(data.mesh, 0.0), nu=1.0, bcs=bcs)


def test_a_side_in_no_group_is_reported_with_its_place(tmp_path):
    geometry = (ROOT / "meshes/lshape.geo").read_text().replace("{1, 3, 4, 6}", "{1, 3, 4}")
    with pytest.warns(UserWarning, match=r"no group .* \(x = 0, y from 0 to 1\)") as caught:
        bend(tmp_path / "bend.geo", geometry)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_flat_mesh_in_another_plane_is_named(tmp_path):
    turn = "Rotate {{1, 0, 0}, {0, 0, 0}, Pi / 2} { Surface{1}; }\n"
    with pytest.raises(fr.OptionError, match=r"y = 0, z from 0 to 1.*geometric_dimension=2"):
        bend(tmp_path / "bend.geo", (ROOT / "meshes/lshape.geo").read_text() + turn)


def test_sides_left_over_beside_given_pressures_are_reported():
    box = Box(2)
    inlet, outlet = (box.facets("x0"), 8.0), (box.facets("x1"), 0.0)
    with pytest.warns(UserWarning, match=r"4 boundary facets") as caught:
        box.flow(open_boundaries=[inlet, outlet])
    assert all(f"x from 0 to 1, y = {y}" in str(caught[0].message) for y in (0, 1))
    with pytest.warns(UserWarning, match=r"\(x from 0 to 1, y = 1\)"):
        box.flow(box.fixed([1, 0], "x0"), box.fixed([0, 0], "y0"), open_boundaries=[outlet])
    with pytest.warns(UserWarning, match=r"4 boundary facets"):
        box.flow(box.fixed([0, 0], "y0"), open_boundaries=[inlet])


def test_an_outflow_that_is_meant_is_not_reported():
    box = Box(2)
    walls, straight = box.fixed([0, 0], "y0 y1"), box.fixed(0, "x1", component=1)
    flows = [
        channel(box),
        box.flow(box.fixed([1, 0], "x0"), walls),
        box.flow(walls, straight, open_boundaries=[(box.facets("x0"), 0.0)]),
    ]
    assert all(np.isin(box.facets("x1"), flow._system.permeable).all() for flow in flows)
