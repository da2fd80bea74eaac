import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from exact import COMM, values
from scipy.integrate import solve_ivp
from seriesless_cases import at, case_conductor_and_air, case_pendulum, functions
from ufl import dx

import fe_resum as fr
from fe_resum import Dt


def test_the_air_is_made_consistent_and_the_metal_is_left_alone():
    (a,), (v,), t = functions(1)
    x = ufl.SpatialCoordinate(a.function_space.mesh)[0]
    a.interpolate(lambda x: np.where(x[0] < 0.6, 1 + x[0], 99.0))
    form = (ufl.conditional(x < 0.5, 1, 0) * Dt(a) * v + a.dx(0) * v.dx(0)) * dx
    fr.Stepper(form, a, t, [fem.dirichletbc(0.0, at(a, 1), a.function_space)]).solve(0.0)
    assert fr.Probe(a, [[0.25], [0.5], [0.75]])() == pytest.approx([1.25, 1.5, 0.75], rel=1e-14)


@pytest.mark.parametrize("storage", [0.0, 0.5, None])
def test_a_sudden_displacement_is_undrained(storage):
    """No water can leave in no time, so the whole column is strained alike."""
    line = mesh.create_unit_interval(COMM, 4)
    U, P = (fem.functionspace(line, ("Lagrange", k)) for k in (2, 1))
    u, w, p, t = fem.Function(U), fem.Function(P), fem.Function(P.clone()), fem.Constant(line, 0.0)
    v, r, q = ufl.TestFunctions(ufl.MixedFunctionSpace(U, P, p.function_space))
    # `w` is the lateral strain, under no lateral stress.
    form = (u.dx(0) - p) * v.dx(0) + (w - p) * r + Dt(u.dx(0) + w) * q + p.dx(0) * q.dx(0)
    if storage is not None:
        form += fem.Constant(line, storage) * Dt(p) * q
    bcs = [fem.dirichletbc(value, at(u, side), U) for side, value in ((0, 0.0), (1, -0.1))]
    fr.Stepper(form * dx, [u, w, p], t, bcs).solve(0.0)
    np.testing.assert_allclose(p.x.array, 0.1 / (1 + (storage or 0)), rtol=1e-9)


def test_a_jump_on_the_boundary_spreads_at_once_through_a_viscous_bar(method):
    (u,), (v,), t = functions(1)
    bcs = [fem.dirichletbc(float(side), at(u, side), u.function_space) for side in (0, 1)]
    fr.Stepper((Dt(u) + u).dx(0) * v.dx(0) * dx, u, t, bcs).solve(0.1)
    assert fr.Probe(u, [0.25])() == pytest.approx(0.25, rel=1e-5)


def test_a_pendulum_is_put_on_its_circle_and_stays_there():
    case = case_pendulum()
    _, x, speed = case.exact
    x.x.array[:], speed.x.array[:] = np.tile([1.2, -1.6], 2), np.tile([1.4, -0.2], 2)
    for time in case.make(rtol=1e-4).sample([0.0, 10.0]):
        if not time:
            assert [*x.x.array[:2], *speed.x.array[:2]] == pytest.approx([0.6, -0.8, 0.8, 0.6])
        assert np.hypot(*x.x.array[:2]) == pytest.approx(1, abs=1e-5)


def test_a_field_of_unit_vectors_diffuses_in_few_steps():
    (m,), (v,), t = functions(1, ("Lagrange", 1, (2,)), cells=12)
    Q = fem.functionspace(m.function_space.mesh, ("Lagrange", 1))
    force, x = fem.Function(Q), m.function_space.tabulate_dof_coordinates()[:, 0]
    order, angles = np.argsort(x), np.cos(np.pi * x)
    m.x.array[:] = np.column_stack([np.cos(angles), np.sin(angles)]).ravel()
    nodes = dx(scheme="vertex", degree=1)
    turning = ufl.dot(Dt(m) + force * m, v) * nodes + ufl.inner(ufl.grad(m), ufl.grad(v)) * dx
    stepper = fr.Stepper(
        [turning, (ufl.dot(m, m) - 1) * ufl.TestFunction(Q) * nodes], [m, force], t
    )
    stepper.solve(0.2)

    def rates(_, a):
        return 144 * np.diff(np.pad(np.sin(np.diff(a)), 1)) * np.r_[2, np.ones(11), 2]

    exact = solve_ivp(rates, (0, 0.2), angles[order], rtol=1e-10, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(m.x.array[1::2][order], np.sin(exact), atol=1e-5)
    assert stepper.stats.steps < 300


def test_a_switch_makes_a_field_without_rate_jump():
    (u, w), (v, q), t = functions(2)
    form = ((Dt(u) - w) * v + (w + w**3 - ufl.conditional(t < 0.5, 2, 10)) * q) * dx
    fr.Stepper(form, [u, w], t).solve(1.0)
    np.testing.assert_allclose([u.x.array[0], w.x.array[0]], [1.5, 2], rtol=1e-5)


def test_a_jump_that_the_state_sets_off_is_crossed():
    (u, w), (v, q), t = functions(2)
    form = ((Dt(u) - w) * v + (w + w**3 - ufl.conditional(u < 0.5, 2, 10)) * q) * dx
    fr.Stepper(form, [u, w], t).solve(1.0)
    np.testing.assert_allclose([u.x.array[0], w.x.array[0]], [1.5, 2], rtol=1e-5)


def test_a_capacity_may_be_switched_off_and_on(method):
    (u,), (v,), t = functions(1)
    capacity = fem.Constant(u.function_space.mesh, 1.0)
    stepper = fr.Stepper((capacity * Dt(u) + u - t) * v * dx, u, t)
    stepper.solve(1.0)
    capacity.value = 0.0
    if method == "series":
        with pytest.raises(fr.StepFailure, match="leave out method"):
            stepper.solve(2.0)
        return
    stepper.solve(2.0)
    capacity.value = 1.0
    stepper.solve(3.0)
    np.testing.assert_allclose(u.x.array, 2 + np.exp(-1), rtol=1e-5)


def test_a_capacity_that_is_zero_at_the_start():
    (u,), (v,), t = functions(1)
    fr.Stepper((t * Dt(u) + u - 3 * t**2) * v * dx, u, t).solve(2.0)
    np.testing.assert_allclose(u.x.array, 4, rtol=1e-5)


def test_an_enthalpy_may_be_written_with_conditional():
    (u,), (v,), t = functions(1)
    enthalpy = ufl.conditional(u < 1, u, 4 * u - 3)
    fr.Stepper((Dt(enthalpy) - 1) * v * dx, u, t).solve(5.0)
    np.testing.assert_allclose(u.x.array, 2, rtol=1e-5)
    with pytest.raises(fr.UnsupportedFormError, match="may jump"):
        fr.Stepper(((1 + u) * Dt(enthalpy) - 1) * v * dx, u, t)


def test_the_latent_heat_in_a_conditional_is_not_skipped():
    (u,), (v,), t = functions(1, ("DG", 0))
    with pytest.raises(fr.StepFailure) as failure:
        fr.Stepper((Dt(ufl.conditional(u < 1, u, u + 50)) - 1) * v * dx, u, t).solve(5.0)
    assert failure.value.time == pytest.approx(1, rel=1e-4)


def test_a_solution_that_ceases_to_exist_ends_the_run():
    (u, w), (v, q), t = functions(2)
    u.x.array[:] = w.x.array[:] = 1
    with pytest.raises(fr.StepFailure) as failure:
        fr.Stepper(((Dt(u) + 1) * v + (w**2 - u) * q) * dx, [u, w], t).solve(2.0)
    assert failure.value.time == pytest.approx(1, rel=1e-5)
    u.x.array[:] = -1
    with pytest.raises(fr.StepFailure, match="No consistent state"):
        fr.Stepper(((Dt(u) + 1) * v + (w**2 - u) * q) * dx, [u, w], t).solve(2.0)


@pytest.mark.parametrize("options", [{"method": "series"}, {"method": "shifted"}, {"order": 9}])
def test_a_named_series_says_what_to_leave_out(options):
    with pytest.raises(fr.UnsupportedFormError, match="leave out method"):
        case_conductor_and_air().make(**options)


def test_air_without_a_gauge_is_refused_as_singular():
    square = mesh.create_unit_square(COMM, 3, 3)
    V = fem.functionspace(square, ("N1curl", 1))
    a, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(square)[0]
    form = ufl.conditional(x < 0.34, 1, 0) * ufl.dot(Dt(a), v) + ufl.curl(a) * ufl.curl(v)
    with pytest.raises(fr.UnsupportedFormError, match=r"(?s)problem is singular.*gauge"):
        fr.Stepper(form * dx, a, fem.Constant(square, 0.0))


@pytest.mark.parametrize("rtol", [1e-3, 1e-10])
def test_loose_and_tight_tolerances(rtol):
    case = case_conductor_and_air()
    ((a, exact),) = case.exact.items()
    case.make(rtol=rtol).solve(case.end)
    np.testing.assert_allclose(a.x.array, values(a, exact, case.end), rtol=10 * rtol, atol=1e-18)
