import numpy as np
import pytest
import ufl
from dolfinx import fem
from flow_problems import PROJECTIONS, Box, cavity

import fe_resum as fr

both = pytest.mark.parametrize("projection", PROJECTIONS)


def inflow(box, strength):
    return box.fixed([strength * 4 * box.x[1] * (1 - box.x[1]), 0], "x0")


@both
@pytest.mark.parametrize("growth", [lambda t: 1, ufl.sin, lambda t: t**3])
def test_unbalanced_inflow_is_refused(projection, growth):
    box = Box(4)
    with pytest.raises(fr.OptionError, match="inflow and outflow differ"):
        box.flow(box.fixed([0, 0]), inflow(box, growth(box.t)), projection=projection).solve(1.0)
    assert box.t.value == 0
    assert not box.u.x.array.any()


def test_a_sliding_lid_does_not_hide_a_small_inflow():
    box = Box(8)
    seepage = box.fixed([0, ufl.max_value(0.01 - 0.04 * abs(box.x[0] - 0.5), 0)], "y0")
    with pytest.raises(fr.OptionError, match=r"differ by 0\.0025"):
        box.flow(box.fixed([1, 0], "y1"), box.fixed([0, 0], "x0 x1"), seepage)


@both
def test_a_leaky_lid_on_an_uneven_mesh_is_accepted(projection):
    box = Box(16)
    x = box.mesh.geometry.x
    x[:, 1] += 0.4 * x[:, 0] * x[:, 1] * (1 - x[:, 1])
    box.nu.value = 0.01
    cavity(box, leaky=True, projection=projection).solve(1.0)
    assert -0.2 < fr.Probe(box.u, (0.5, 0.7))()[0] < -0.1


@both
def test_balanced_flow_through_a_closed_domain_may_pass_through_zero(projection):
    box = Box(4)
    outflow = box.fixed([ufl.sin(np.pi * box.t) * np.pi / 3 * ufl.sin(np.pi * box.x[1]), 0], "x1")
    conditions = box.fixed([0, 0]), inflow(box, ufl.sin(np.pi * box.t)), outflow
    flow = box.flow(*conditions, projection=projection, nu=0.1)
    for time in flow.sample([0.5, 1.0, 1.5]):
        assert box.integral(box.u[0]) == pytest.approx(2 / 3 * np.sin(np.pi * time), abs=2e-3)


BAD_OPTIONS = {
    "nu must": [{"nu": -1.0}, {"nu": np.nan}, {"nu": "water"}, {"nu": None}],
    "force must": [{"force": 1.0}, {"force": [0, 0, 1]}, {"force": np.sin}, {"force": ["a", "b"]}],
    "projection must": [{"projection": "exact"}],
    "feedback must": [{"feedback": -1}, {"feedback": 1, "projection": "darcy"}],
    "list of .facets, pressure": [
        {"open_boundaries": bad} for bad in (3, [1, 2], [([0], "high")], [([0], 0, 0)])
    ],
    "facet indices": [{"open_boundaries": [(bad, 0)]} for bad in ("inlet", 1, [0.5], [10**6])],
    "has no facets": [{"open_boundaries": [([], 0)]}],
    "interior facets": [{"open_boundaries": [(np.arange(16), 0)]}],
    "shifted": [{"summation": "shifted"}],
}


@pytest.mark.parametrize("message", BAD_OPTIONS)
def test_bad_options(message):
    for options in BAD_OPTIONS[message]:
        with pytest.raises(fr.Error, match=message):
            Box(2).flow(**options)


def test_a_negative_constant_viscosity_is_refused():
    box = Box(2)
    box.nu.value = -1
    with pytest.raises(fr.OptionError, match="nu must"):
        box.flow()


def test_a_pressure_on_a_wall_is_refused():
    box = Box(2)
    with pytest.raises(fr.OptionError, match="no effect"):
        box.flow(box.fixed([0, 0], "x0 y0 y1"), open_boundaries=[(box.facets("x0"), 1.0)])


def test_the_split_sends_a_pressure_that_depends_on_the_flow_to_darcy():
    box = Box(2)
    for pressure in (box.u**2, ufl.FacetNormal(box.mesh)[0]):
        with pytest.raises(fr.UnsupportedFormError, match="darcy"):
            box.flow(open_boundaries=[(box.facets("x0"), pressure)], projection="chorin")


def test_other_elements_are_refused():
    box = Box(2)
    pressures = [("Lagrange", 2), ("DG", 1), ("Lagrange", 1, (2,))]
    wrong = [fem.Function(fem.functionspace(box.mesh, element)) for element in pressures]
    for u, p in [(box.p, box.u), (box.u, None), (box.u, Box(2).p), *((box.u, p) for p in wrong)]:
        with pytest.raises(fr.OptionError, match="Taylor-Hood"):
            fr.NavierStokes(u, p, box.t, nu=1.0)
