from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from flow_problems import PROJECTIONS, ROOT, Box, cavity, channel, gap, plug, taylor_green

import fe_resum as fr

both = pytest.mark.parametrize("projection", PROJECTIONS)


@pytest.fixture(scope="module")
def cylinder():
    return fr.read_mesh(ROOT / "meshes/cylinder.msh", MPI.COMM_WORLD)


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_probes_reproduce_a_quadratic(cell_type):
    box = Box(3, cell_type)
    box.u.interpolate(lambda x: x[: box.dimension] ** 2)
    points = np.random.default_rng(0).random((4, 5, box.dimension))
    points[0], points[1] = points[0].round(), (3 * points[1]).round() / 3
    probe = fr.Probe(box.u, points)
    assert probe() == pytest.approx(points**2, abs=1e-12)
    box.u.x.array[:] *= 2
    assert probe() == pytest.approx(2 * points**2, abs=1e-12)
    assert fr.Probe(box.u.sub(1), points[2, 0])() == pytest.approx(2 * points[2, 0, 1] ** 2)


def test_probes_follow_a_moved_mesh():
    box = Box(4)
    box.p.interpolate(lambda x: x[0] ** 2)
    probe = fr.Probe(box.p, (1.0, 0.3))
    assert isinstance(probe(), float)
    box.mesh.geometry.x[:] *= 2
    assert probe() == pytest.approx(0.25)


def test_probes_see_curved_cells(cylinder):
    radius = fem.Function(fem.functionspace(cylinder.mesh, ("Lagrange", 2)))
    radius.interpolate(lambda x: np.hypot(x[0] - 0.2, x[1] - 0.2))
    angles = np.linspace(0, 2 * np.pi, 97)
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    assert fr.Probe(radius, 0.2 + 0.05 * directions)() == pytest.approx(0.05, abs=2e-6)
    # These are inside the polygon's cells, but not the curved ones.
    with pytest.raises(fr.MeshError, match="as are 96 more"):
        fr.Probe(radius, 0.2 + 0.0499 * directions)


def test_bad_probes():
    box = Box(2)
    with pytest.raises(fr.MeshError, match=r"\(1.001, 0.5\) is outside"):
        fr.Probe(box.u, [(0.5, 0.5), (1.001, 0.5)])
    with pytest.raises(fr.MeshError, match="outside"):
        fr.Probe(box.u, (0.5, 0.5, 0.1))
    for points in (0.5, [(0.5, np.nan)], "centre", np.zeros((2, 5))):
        with pytest.raises(fr.OptionError, match="coordinates"):
            fr.Probe(box.u, points)
    with pytest.raises(fr.OptionError, match="Function"):
        fr.Probe(2 * box.u, (0.5, 0.5))
    assert fr.Probe(box.u, np.empty((0, 2)))().shape == (0, 2)


@both
def test_force_on_one_wall_of_a_channel(projection):
    box = Box(4)
    box.u.interpolate(lambda x: (4 * x[1] * (1 - x[1]), 0 * x[0]))
    flow = channel(box, projection=projection)
    assert flow.force_on(box.facets("y0")) == pytest.approx([4, -4])
    assert flow.force_on(box.facets("y0 y1")) == pytest.approx([8, 0], abs=1e-10)
    box.u.x.array[:] *= 0
    assert flow.force_on(box.facets("y1"))[0] < 0.5
    with pytest.raises(fr.OptionError, match="interior"):
        flow.force_on(np.arange(50))


@pytest.mark.parametrize(("projection", "error"), [("darcy", 1e-7), ("chorin", 1e-2)])
def test_force_includes_inertia_between_step_ends(projection, error):
    box = Box(4)
    flow = plug(box, ufl.sin(3 * box.t), projection=projection, rtol=1e-9, nu=box.nu / 100)
    for time in flow.sample([0.1, 0.2, 0.9]):
        assert flow.force_on(box.facets("x0")) == pytest.approx(
            [-3 * np.cos(3 * time), 0], abs=error
        )


def test_force_is_that_of_the_symmetric_stress():
    box = Box(16)
    box.nu.value = 0.1
    velocity, pressure = taylor_green(box)
    box.start_from(velocity)
    flow = box.flow(box.fixed(velocity))
    flow.solve(0.3)
    pressure -= box.integral(pressure)
    stress = 2 * box.nu * ufl.sym(ufl.grad(velocity)) - pressure * ufl.Identity(2)
    on_side = ufl.conditional(box.x[0] < 1e-9, 1, 0)
    forms = fem.form([stress[i, 0] * on_side * ufl.ds(degree=8) for i in range(2)])
    exact = [fem.assemble_scalar(form) for form in forms]
    assert flow.force_on(box.facets("x0")) == pytest.approx(exact, abs=3e-4)


def test_steady_drag_of_the_cylinder(cylinder):
    """DFG 2D-1 (Schaefer and Turek 1996); these P2 elements are too coarse for its small lift."""
    V = fem.functionspace(cylinder.mesh, ("Lagrange", 2, (2,)))
    u, p = fem.Function(V), fem.Function(fem.functionspace(cylinder.mesh, ("Lagrange", 1)))
    t, y = fem.Constant(cylinder.mesh, 0.0), ufl.SpatialCoordinate(cylinder.mesh)[1]
    bcs = [
        fr.dirichletbc(value, fem.locate_dofs_topological(V, 1, cylinder.facets(*names)), V)
        for value, names in [
            ([1.2 * y * (0.41 - y) / 0.41**2, 0], ["inlet"]),
            ([0, 0], ["walls", "cylinder"]),
        ]
    ]
    flow = fr.NavierStokes(u, p, t, nu=1e-3, bcs=bcs, rtol=1e-4)
    flow.solve(5.0)
    drag, _ = flow.force_on(cylinder.facets("cylinder")) * 500
    assert drag == pytest.approx(5.57953523, rel=2e-3)

    # The stream function takes its own constant on the cylinder.
    psi = fr.Probe(fr.stream_function(u), [(1, 0), (1, 0.41), (0.15, 0.2), (0.25, 0.2)])()
    assert psi[:2] == pytest.approx([0, 0.2 * 0.41], abs=1e-6)
    assert psi[2] == pytest.approx(psi[3], abs=1e-7)
    assert 0.45 < psi[2] / psi[1] < 0.5


def test_stream_function_and_vorticity_of_a_polynomial():
    box = Box(3)
    box.u.interpolate(lambda x: (x[0] ** 2 + 3 * x[1] ** 2, -2 * x[0] * x[1] - 1))
    psi, omega = fr.stream_function(box.u), fr.vorticity(box.u)
    assert gap(psi, lambda x: [x[0] ** 2 * x[1] + x[1] ** 3 + x[0]]) < 1e-9
    assert gap(omega, lambda x: [-8 * x[1]]) < 1e-11
    box.u.x.array[:] *= 2
    assert fr.vorticity(box.u, omega) is omega
    assert gap(omega, lambda x: [-16 * x[1]]) < 1e-11
    with pytest.raises(fr.OptionError, match="shape"):
        fr.vorticity(box.u, box.u)
    with pytest.raises(fr.OptionError, match="vector Function"):
        fr.stream_function(box.p)


def test_vorticity_in_three_dimensions():
    box = Box(2, "tetrahedron")
    box.u.interpolate(lambda x: (x[1] ** 2, x[2] ** 2, x[0] ** 2))
    assert gap(fr.vorticity(box.u), lambda x: (-2 * x[2], -2 * x[0], -2 * x[1])) < 1e-11
    with pytest.raises(fr.OptionError, match="2D"):
        fr.stream_function(box.u)


@both
def test_a_flow_stops_when_steady(projection):
    box, steady = Box(4), fr.SteadyState(window=0.1)
    flow = channel(box, projection=projection)
    # The slowest mode, exp(-pi^2 t), changes by 1e-5 over the window that ends at t = 1.22.
    assert 1.2 < flow.solve(5.0, events=[steady]) < 1.4
    assert steady.times == [box.t.value]
    assert gap(box.u, lambda x: (4 * x[1] * (1 - x[1]), 0)) < 2e-5
    box.nu.value = 2.0
    assert flow.solve(5.0, events=[steady]) > steady.times[0] + 0.5
    assert gap(box.u, lambda x: (2 * x[1] * (1 - x[1]), 0)) < 2e-5


def relaxing(forcing, **options):
    """u' = forcing(t) - u from u = 1."""
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, 2)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, t = fem.Function(V), fem.Constant(domain, 0.0)
    u.x.array[:] = 1
    return fr.Stepper(
        (fr.Dt(u) + u - forcing(t)) * ufl.TestFunction(V) * ufl.dx, u, t, **options
    ), u


def test_decay_to_zero_is_steady_and_a_crossing_may_come_first():
    stepper, u = relaxing(lambda t: 0)
    events = [fr.SteadyState(window=1.0, rtol=1e-4), fr.Event(u * ufl.dx, 0.01)]
    assert stepper.solve(100.0, events=events) == pytest.approx(np.log(100), abs=1e-4)
    assert not events[0].times
    assert stepper.solve(100.0, events=events) < 18
    assert u.x.array.max() < 1e-6


def test_a_period_equal_to_the_step_is_not_steady():
    stepper, _ = relaxing(lambda t: ufl.sin(8 * np.pi * t), fixed_step=0.25, order=30)
    assert stepper.solve(30.0, events=[fr.SteadyState(window=2.0, rtol=1e-3)]) == 30


def test_a_state_at_rest_stops_early_within_its_one_step():
    box = Box(2)
    assert cavity(box, 0.0).solve(10.0, events=[fr.SteadyState(window=1.0)]) == pytest.approx(1)


def test_bad_steady_states():
    for options in ({"window": 0}, {"window": np.inf}, {"window": 1, "rtol": 0}):
        with pytest.raises(fr.OptionError, match="must be"):
            fr.SteadyState(**options)
    with pytest.raises(fr.OptionError, match="Lower the stepper's rtol"):
        relaxing(lambda t: 0)[0].solve(1.0, events=[fr.SteadyState(window=1, rtol=1e-9)])


def test_maxima_between_step_ends():
    # u = (1 + t^2) exp(-t / 4) has a minimum, then a maximum, at t = 4 -+ sqrt(15).
    stepper, u = relaxing(lambda t: (0.75 + 2 * t + 0.75 * t**2) * ufl.exp(-t / 4), rtol=1e-10)
    greatest, both_ways = (
        fr.Maximum(u * ufl.dx),
        fr.Maximum(lambda: u.x.array[0] * np.array([1, -1])),
    )
    for step in stepper.steps(12.0):
        greatest(step)
        both_ways(step)
    times = 4 + np.sqrt(15) * np.array([1, -1])
    values = (1 + times**2) * np.exp(-times / 4)
    assert (greatest.time, greatest.value) == pytest.approx((times[0], values[0]), rel=1e-6)
    assert both_ways.time == pytest.approx(times, abs=1e-5)
    assert both_ways.value == pytest.approx(values * [1, -1], rel=1e-9)
    assert u.x.array == pytest.approx(145 * np.exp(-3), rel=1e-9)


def test_maximum_of_a_pressure():
    box = Box(4)
    flow = plug(box, -ufl.cos(3 * box.t), projection="darcy", nu=0.01, rtol=1e-9)
    greatest = fr.Maximum(fr.Probe(box.p, (0.0, 0.3)))
    flow.solve(1.0, on_step=greatest)
    assert (greatest.time, greatest.value) == pytest.approx((np.pi / 6, 3), rel=1e-5)
