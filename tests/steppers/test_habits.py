"""What users do between calls and inside loops."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import Heat, Uniform

import fe_resum as fr

RTOL = 1e-8

pytestmark = pytest.mark.usefixtures("method")


def set_state(heat):
    heat.u.x.array[:] = 1 + heat.u.x.array**2


def set_time(heat):
    heat.t.value = -3.0


def set_conductivity(heat):
    heat.conductivity.value = 0.3


def set_capacity(heat):
    heat.capacity.value = 4.0


def set_source(heat):
    heat.source.interpolate(lambda x: 2 + x[0])


def set_wall(heat):
    heat.wall.interpolate(lambda x: 1 + x[1])


def move_mesh(heat):
    heat.mesh.geometry.x[:, 0] *= 1.5


CHANGES = [set_state, set_time, set_conductivity, set_capacity, set_source, set_wall, move_mesh]


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("where", ["between calls", "steps", "sample", "on_step"])
def test_a_change_holds_from_then_on(change, where, method):
    heat, exact = Heat(12), []
    stepper = heat.stepper(rtol=RTOL)

    def once(*_):
        if not exact:
            change(heat)
            exact.append(heat.exact())

    if where == "between calls":
        once(stepper.solve(0.1))
        stepper.solve(1.0)
    elif where == "on_step":
        stepper.solve(1.0, on_step=once)
    else:
        for _ in stepper.steps(1.0) if where == "steps" else stepper.sample([0.01, 0.02, 1.0]):
            once()
    assert heat.t.value == 1.0
    assert exact[0].error(1.0) <= 10 * RTOL
    if method == "series":
        assert stepper.stats.factorizations == 1 + (change in (set_capacity, move_mesh))


def test_data_in_nonlinear_terms_and_boundary_values_may_change():
    problem = Uniform(1.0)
    scale, field = fem.Constant(problem.mesh, 1.0), fem.Function(problem.space)
    field.x.array[:] = 1
    stepper = problem.stepper(-scale * field * problem.u**2, rtol=RTOL)
    stepper.solve(1.0)
    scale.value = 2.0
    stepper.solve(2.0)
    field.x.array[:] = 3
    stepper.solve(3.0)
    assert problem.value == pytest.approx(1 / (1 + 1 + 2 + 6), rel=10 * RTOL)

    heat = Heat()
    level = fem.Constant(heat.mesh, 1.0)
    heat.bcs = [fr.dirichletbc(level * (1 + heat.wall) * ufl.cos(heat.t), heat.dofs, heat.space)]
    stepper = heat.stepper()
    stepper.solve(0.1)
    level.value, heat.wall.x.array[:] = 2.0, 2.0
    stepper.solve(0.2)
    np.testing.assert_allclose(heat.u.x.array[heat.dofs], 6 * np.cos(0.2), rtol=1e-14)


def test_a_plain_condition_on_a_constant_or_on_the_time():
    heat = Heat()
    level = fem.Constant(heat.mesh, 0.0)
    heat.bcs = [fem.dirichletbc(level, heat.dofs, heat.space)]
    stepper = heat.stepper(rtol=RTOL)
    stepper.solve(0.1)
    level.value = heat.wall.x.array[:] = 2.0
    exact = heat.exact()
    assert exact.error(stepper.solve(0.5)) <= 10 * RTOL

    heat = Heat()
    heat.u.x.array[:], heat.source.x.array[:] = 0, 1
    heat.bcs = [fem.dirichletbc(heat.t, heat.dofs, heat.space)]
    heat.stepper(rtol=RTOL).solve(0.7)
    np.testing.assert_allclose(heat.u.x.array, 0.7, rtol=10 * RTOL)


def test_boundary_data_win_over_initial_data_and_later_conditions_over_earlier():
    heat = Heat()
    heat.u.x.array[:], heat.wall.x.array[:] = 1, -1
    heat.bcs.insert(0, fr.dirichletbc(5 + heat.t, heat.dofs, heat.space))
    exact = heat.exact()
    assert max(map(exact.error, heat.stepper(rtol=RTOL).sample([0, 1e-3, 0.5]))) <= 10 * RTOL


@pytest.mark.parametrize(
    ("second", "kelvin", "start"),
    [(1e-9, 1, 0), (1e7, 1e5, 0), (1e-9, 1e5, 5), (1, 1e-12, -2), (1, 1, 1e6), (1e7, 1e-30, 1)],
)
@pytest.mark.parametrize(
    ("method", "summation"),
    [("auto", None), ("bdf", None), ("series", "pade"), ("series", "borel")],
    indirect=["method"],
)
def test_units_and_start_time_do_not_matter(second, kelvin, start, summation):
    counts = []
    for time_unit, unit, origin in [(1, 1, 0), (second, kelvin, start)]:
        heat = Heat(12)
        heat.capacity.value, heat.t.value = time_unit, origin * time_unit
        heat.u.x.array[:] *= unit
        exact, stepper = heat.exact(), heat.stepper(rtol=RTOL, summation=summation)
        assert exact.error(stepper.solve((origin + 1) * time_unit)) <= 10 * RTOL
        counts.append(stepper.stats.steps)
    assert counts[1] <= 1.2 * counts[0] + 1


@pytest.mark.parametrize("second", [1e-9, 1e7])
def test_units_in_a_forced_oscillator_from_rest(second, method):
    problem = Uniform(0.0)
    u, velocity, period = problem.u, fem.Function(problem.space), fem.Constant(problem.mesh, second)
    force = 3e5 * ufl.sin(2 * problem.t / period)
    form = (period**2 * fr.Dt(fr.Dt(u)) + u - force) * problem.v * ufl.dx
    stepper = fr.Stepper(form, u, problem.t, velocity=velocity, rtol=RTOL)
    stepper.solve(10 * second)
    assert problem.value == pytest.approx(1e5 * (2 * np.sin(10) - np.sin(20)), rel=10 * RTOL)
    slope = 2e5 * (np.cos(10) - np.cos(20)) / second
    assert velocity.x.array[0] == pytest.approx(slope, rel=10 * RTOL)
    assert stepper.stats.steps < (1000 if method == "bdf" else 15)


def test_the_velocity_function_in_the_form_is_the_time_derivative():
    problem = Uniform(1.0)
    u, velocity = problem.u, fem.Function(problem.space)
    form = (fr.Dt(velocity) + 2 * velocity + u) * problem.v * ufl.dx
    fr.Stepper(form, u, problem.t, velocity=velocity, rtol=RTOL).solve(2.0)
    assert problem.value == pytest.approx(3 * np.exp(-2), rel=10 * RTOL)


def test_two_steppers_share_conditions_and_time():
    heat = Heat()
    heat.bcs = [fr.dirichletbc(ufl.sin(3 * heat.t), heat.dofs, heat.space)]
    twin = heat.u.copy()
    first = heat.stepper(rtol=RTOL)
    second = fr.Stepper(ufl.replace(heat.form, {heat.u: twin}), twin, heat.t, heat.bcs, rtol=RTOL)
    for start in (0.0, 0.25, 0.5):
        first.solve(start + 0.25)
        heat.t.value = start
        second.solve(start + 0.25)
    alone = Heat()
    alone.bcs = [fr.dirichletbc(ufl.sin(3 * alone.t), alone.dofs, alone.space)]
    alone.stepper(rtol=RTOL).solve(0.75)
    np.testing.assert_allclose(heat.u.x.array, alone.u.x.array, atol=10 * RTOL)
    np.testing.assert_allclose(twin.x.array, alone.u.x.array, atol=10 * RTOL)


def test_leaving_a_loop_or_evaluating_into_the_unknown():
    heat = Heat(12)
    exact, stepper = heat.exact(), heat.stepper(rtol=RTOL)
    assert next(stepper.sample([0.01, 1.0])) == heat.t.value == 0.01
    assert exact.error(stepper.solve(0.02)) <= 10 * RTOL
    for step in stepper.steps(1.0):
        step.evaluate((step.t_start + step.t_end) / 2, heat.u)
        assert exact.error(float(heat.t.value)) <= 10 * RTOL
    assert heat.t.value == 1.0
    assert exact.error(1.0) <= 10 * RTOL


def test_consistent_initial_values_of_a_field_without_time_derivative():
    problem = Uniform(0.0)
    space = fem.functionspace(problem.mesh, ("Lagrange", 1, (2,)))
    w, (p, q) = fem.Function(space), ufl.TestFunctions(space)
    w.x.array[::2] = 2.0
    form = ((fr.Dt(w[0]) + w[1]) * p + (w[1] - w[0] ** 2) * q) * ufl.dx
    stepper = fr.Stepper(form, w, problem.t, rtol=RTOL)
    for time in stepper.sample([0.0, 0.3, 1.0]):
        value = 2 / (1 + 2 * time)
        np.testing.assert_allclose(w.x.array[:2], [value, value**2], rtol=10 * RTOL)


@pytest.mark.parametrize(("large", "small"), [(300.0, 1e-9), (1.0, 0.0), (1e5, 0.0)])
def test_a_tiny_field_beside_a_large_one(large, small, method):
    """A trace is held to rtol, and a field of pure rounding error does not stall the run."""
    problem = Uniform(0.0)
    element = basix.ufl.mixed_element([problem.space.ufl_element()] * 2)
    space = fem.functionspace(problem.mesh, element)
    w, (p, q) = fem.Function(space), ufl.TestFunctions(space)
    for part, value in zip(w.split(), (large, small), strict=True):
        part.interpolate(lambda x, value=value: value + 0 * x[0])
    nothing = (w[0] / 3 + w[0] / 7 - w[0] * 10 / 21) * fem.Constant(problem.mesh, float(not small))
    trace = fr.Dt(w[1]) - 5 * ufl.cos(5 * problem.t) * w[1] + ufl.exp(-problem.t) * nothing
    stepper = fr.Stepper(((fr.Dt(w[0]) + w[0] / 9) * p + trace * q) * ufl.dx, w, problem.t)
    stepper.solve(10.0)
    expected = pytest.approx(small * np.exp(np.sin(50)), rel=1e-5, abs=0 if small else 1e-9)
    assert fr.Probe(w.sub(1), [0.5])() == expected
    assert stepper.stats.steps < (3000 if method == "bdf" else 100)
