import numpy as np
import pytest
import ufl
from dolfinx import fem
from flow_problems import (
    PROJECTIONS,
    Box,
    cavity,
    channel,
    distance,
    energy,
    ethier_steinman,
    gap,
    lshape,
    plug,
    solved_errors,
    taylor_green,
)
from references import LSHAPE_ENERGY

import fe_resum as fr

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
both = pytest.mark.parametrize("projection", PROJECTIONS)


@pytest.mark.parametrize(("projection", "slack"), [("darcy", 5e-9), ("chorin", 5e-8)])
def test_lshape_energy_and_cost(projection, slack):
    flow, u = lshape(32, projection=projection, method="series", rtol=1e-7)
    flow.solve(2.0)
    assert energy(u) == pytest.approx(LSHAPE_ENERGY["h = 1/32"], abs=slack)
    assert flow.stats.solves <= 900
    tight, reference = lshape(32, projection=projection, method="series", rtol=1e-10)
    tight.solve(2.0)
    u.x.array[:] -= reference.x.array
    assert np.sqrt(energy(u) / energy(reference)) <= 1e-7


def test_the_published_split_drifts_and_the_one_with_feedback_does_not():
    def velocity(**options):
        flow, u = lshape(16, method="series", **options)
        flow.solve(2.0)
        return u.x.array

    exact = velocity(projection="darcy")
    assert 0.05 < distance(velocity(feedback=0), exact) < 0.15
    assert distance(velocity(projection="chorin"), exact) < 3e-4


def test_the_split_has_the_exact_projections_steady_state():
    boxes = Box(6), Box(6)
    for box, projection in zip(boxes, PROJECTIONS, strict=True):
        box.nu.value = 0.1
        cavity(box, projection=projection, method="series", rtol=1e-9).solve(5.0)
    assert distance(boxes[0].u.x.array, boxes[1].u.x.array) < 1e-7
    assert distance(boxes[0].p.x.array, boxes[1].p.x.array) < 1e-6
    assert boxes[0].integral(boxes[0].p) == pytest.approx(0, abs=1e-13)


@both
def test_channel_start_up_follows_the_fourier_series(projection):
    box, modes = Box(8), np.pi * np.arange(1, 100, 2)[:, np.newaxis]
    flow = channel(box, projection=projection)
    for time in flow.sample([0.05, 0.2]):

        def exact(x, time=time):
            decaying = 32 / modes**3 * np.sin(modes * x[1]) * np.exp(-(modes**2) * time)
            return 4 * x[1] * (1 - x[1]) - decaying.sum(axis=0), 0

        assert gap(box.u, exact) < 2e-4
    flow.solve(2.0)
    assert gap(box.u, lambda x: (4 * x[1] * (1 - x[1]), 0)) < 1e-5
    assert gap(box.p, lambda x: [8 - 8 * x[0]]) < 1e-3


@both
@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_spatial_order(projection, cell_type):
    coarse, fine = (
        solved_errors(Box(n, cell_type), taylor_green, 0.1, 0.2, projection=projection)
        for n in (8, 16)
    )
    assert (np.log2(coarse / fine) > [2.9, 1.9]).all()
    assert (fine < [1e-4, 1e-3]).all()


@both
def test_three_dimensions(projection):
    coarse, fine = (
        solved_errors(Box(n, "tetrahedron"), ethier_steinman, 1.0, 0.02, projection=projection)
        for n in (2, 4)
    )
    assert (np.log2(coarse / fine) > [2.7, 1.8]).all()
    assert (fine < [2e-3, 0.1]).all()


@both
def test_a_plug_in_hexahedra(projection):
    box = Box(2, "hexahedron")
    slip = box.fixed(0, "y0 y1", component=1), box.fixed(0, "z0 z1", component=2)
    box.flow(*slip, open_boundaries=[(box.facets("x0"), 2.0)], projection=projection).solve(0.1)
    assert gap(box.u, lambda x: (0.2, 0, 0)) < 1e-6
    assert gap(box.p, lambda x: [2 - 2 * x[0]]) < 1e-4


@both
def test_open_boundary_carries_viscous_normal_stress(projection):
    box = Box(3)
    # Stagnation flow, whose convection the force cancels: nu du/dx - p = -pressure at x = 1.
    velocity = ufl.as_vector([box.x[0], -box.x[1]])
    box.start_from(velocity)
    outlet = [(box.facets("x1"), 2.0)]
    inflow = box.fixed(velocity, "x0 y0 y1")
    flow = box.flow(inflow, force=box.x, open_boundaries=outlet, projection=projection)
    flow.solve(1.0)
    assert gap(box.u, lambda x: (x[0], -x[1])) < 1e-9
    assert gap(box.p, lambda x: [3.0]) < 1e-9


def oscillating_plug_errors(cells, projection):
    """The greatest errors in velocity and pressure at times that are mostly inside steps."""
    box = Box(cells)
    flow = plug(box, ufl.sin(3 * box.t), projection=projection, nu=0.01, rtol=1e-8)
    errors = [
        (
            gap(box.u, lambda x, time=time: (np.sin(3 * time), 0)),
            gap(box.p, lambda x, time=time: [3 * np.cos(3 * time) * (1 - x[0])]),
        )
        for time in flow.sample(np.linspace(0, 1, 40))
    ]
    assert flow.stats.steps < 20
    return np.max(errors, axis=0)


def test_pressure_at_any_time_from_velocity_data_in_time():
    assert (oscillating_plug_errors(4, "darcy") < [1e-7, 1e-6]).all()


def test_the_splits_lag_behind_a_changing_pressure_falls_faster_than_the_elements_error():
    coarse, fine = (oscillating_plug_errors(cells, "chorin") for cells in (4, 8))
    assert (fine < coarse / 8).all()
    assert (fine < 1e-2).all()


@both
def test_velocity_data_with_a_kink_and_a_jump(projection):
    box = Box(4)
    speed = ufl.conditional(box.t < 0.7, ufl.min_value(2 * box.t, 1), 0.25)
    flow = plug(box, speed, projection=projection, nu=0.01)
    expected = {0.3: (0.6, 2), 0.6: (1, 0), 0.71: (0.25, 0), 1.0: (0.25, 0)}
    for time in flow.sample(expected):
        value, slope = expected[time]
        assert gap(box.u, lambda x, value=value: (value, 0)) < 1e-6
        assert gap(box.p, lambda x, slope=slope: [slope * (1 - x[0])]) < 1e-5


@both
def test_switched_pressure_and_body_force_accelerate_a_plug(projection):
    box = Box(4)
    flow = box.flow(
        box.fixed(0, "y0 y1", component=1),
        open_boundaries=[(box.facets("x0"), ufl.conditional(box.t < 0.5, 2.0, -1.0))],
        force=[ufl.cos(box.t), 0],
        nu=0.1,
        projection=projection,
    )
    flow.solve(0.8)
    assert gap(box.u, lambda x: (0.7 + np.sin(0.8), 0)) < 1e-5
    assert gap(box.p, lambda x: [x[0] - 1]) < 1e-5


@both
@pytest.mark.parametrize("state", ["zero", "poiseuille", "hydrostatic", "open hydrostatic"])
def test_steady_states_reach_the_end_at_once(projection, state):
    box = Box(8)
    velocity, pressure = (lambda x: (0, 0)), (lambda x: [0])
    if state == "zero":
        flow = cavity(box, 0.0, projection=projection)
    elif state == "poiseuille":
        velocity, pressure = (
            (lambda x: (4 * x[1] * (1 - x[1]), 0 * x[1])),
            (lambda x: [8 - 8 * x[0]]),
        )
        box.u.interpolate(velocity)
        flow = channel(box, projection=projection)
    else:
        walls, level = ("x0 x1 y0", 1.0) if "open" in state else ("x0 x1 y0 y1", 0.5)
        box.nu.value, pressure = 1e-6, (lambda x: [9.81 * (level - x[1])])
        flow = box.flow(box.fixed([0, 0], walls), force=[0, -9.81], projection=projection)
    flow.solve(100.0)
    assert flow.stats.steps <= 3
    assert gap(box.u, velocity) < 1e-10
    assert gap(box.p, pressure) < 1e-10


@both
def test_changed_gravity_leaves_the_fluid_at_rest(projection):
    box = Box(8)
    box.nu.value, gravity = 1e-3, fem.Constant(box.mesh, (0.0, -1.0))
    flow = box.flow(box.fixed([0, 0]), force=gravity, projection=projection)
    flow.solve(1.0)
    gravity.value = 3.0, -5.0
    flow.solve(2.0)
    assert gap(box.u, lambda x: (0, 0)) < 1e-10
    assert gap(box.p, lambda x: [3 * x[0] - 5 * x[1] + 1]) < 1e-10


@both
@pytest.mark.parametrize("changed", ["nu", "u", "lid"])
def test_a_change_in_mid_run_acts_like_a_new_start(projection, changed):
    box, fresh = Box(8), Box(8)
    speed = fem.Constant(box.mesh, 1.0)
    box.nu.value = 0.05
    flow = cavity(box, speed, projection=projection)
    flow.solve(1.0)
    before = box.u.x.array.copy()
    if changed == "nu":
        box.nu.value = 0.2
    elif changed == "u":
        box.u.x.array[:] *= -0.5
    else:
        speed.value = -2.0
    fresh.u.x.array[:], fresh.nu.value = box.u.x.array, box.nu.value
    cavity(fresh, float(speed.value), projection=projection).solve(0.2)
    flow.solve(1.2)
    assert distance(box.u.x.array, before) > 0.02
    assert distance(box.u.x.array, fresh.u.x.array) < 1e-4


@both
@pytest.mark.parametrize("interruption", ["checkpoint", "break", "idle change"])
def test_an_interrupted_run_matches_an_unbroken_one(projection, interruption, tmp_path):
    def started():
        box = Box(4)
        box.nu.value, unit = 0.01, fem.Constant(box.mesh, 1.0)
        lid = unit * ufl.conditional(box.t < 0.5, ufl.sin(4 * box.t), np.sin(2.0))
        return box, unit, cavity(box, lid, projection=projection, rtol=1e-9)

    whole, _, flow = started()
    flow.solve(1.0)
    for pause in (0.3, 0.5):
        box, unit, flow = started()
        next(flow.sample([pause, 1.0]))
        if interruption == "checkpoint":
            flow.save(tmp_path / "state.npz")
            box, _, flow = started()
            flow.load(tmp_path / "state.npz")
        elif interruption == "idle change":
            unit.value += 1e-14
        flow.solve(1.0)
        assert distance(box.u.x.array, whole.u.x.array) < 1e-8


@pytest.mark.parametrize("summation", ["borel", "taylor", "factorial"])
def test_summations_agree(summation):
    velocities = []
    for chosen in (summation, "pade"):
        flow, u = lshape(8, summation=chosen)
        flow.solve(2.0)
        velocities.append(u.x.array)
    assert distance(*velocities) < 1e-5


@both
def test_no_viscosity(projection):
    box = Box(4)
    plug(box, 1 + 2 * box.t, projection=projection, nu=0).solve(0.2)
    assert gap(box.u, lambda x: (1.4, 0)) < 1e-6
    assert gap(box.p, lambda x: [2 - 2 * x[0]]) < 1e-5


def test_the_tolerance_holds_while_the_feedback_follows_the_flow():
    boxes = Box(8), Box(8)
    for box, rtol in zip(boxes, (1e-6, 1e-9), strict=True):
        box.nu.value = 1e-3
        cavity(box, ufl.sin(box.t), projection="chorin", method="series", rtol=rtol).solve(3.0)
    assert distance(boxes[0].u.x.array, boxes[1].u.x.array) < 1e-5


@pytest.mark.parametrize(
    "viscosity",
    [lambda box: 0.05 * ufl.exp(box.t), lambda box: 0.02 * ufl.sqrt(1 + ufl.grad(box.u) ** 2)],
)
def test_the_feedback_follows_a_varying_viscosity(viscosity):
    boxes = Box(6), Box(6)
    for box, projection in zip(boxes, PROJECTIONS, strict=True):
        options = {"projection": projection, "method": "series"}
        cavity(box, ufl.sin(box.t), nu=viscosity(box), **options).solve(1.0)
    assert distance(boxes[0].u.x.array, boxes[1].u.x.array) < 5e-3


def test_viscosity_in_time_rescales_the_decay_of_a_shear_wave():
    box = Box(8)
    box.u.interpolate(lambda x: (np.sin(np.pi * x[1]), 0 * x[0]))
    box.flow(box.fixed([0, 0], "y0 y1"), nu=0.2 * box.t).solve(1.0)
    assert gap(box.u, lambda x: (np.exp(-0.1 * np.pi**2) * np.sin(np.pi * x[1]), 0)) < 2e-4


def test_an_unresolved_flow_names_the_mesh_when_it_blows_up():
    box = Box(4)
    box.nu.value = 1e-5
    box.u.x.array[:] = np.random.default_rng(0).normal(size=len(box.u.x.array))
    with pytest.raises(fr.StepFailure, match="mesh is too coarse"):
        cavity(box, rtol=1e-3).solve(100.0)
    assert np.isfinite(box.u.x.array).all()
