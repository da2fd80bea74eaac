"""Forms and loops that are legal but out of the way."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.integrate
import ufl
from dolfinx import fem, mesh
from problems import Uniform, boundary_dofs
from ufl import conditional, cos, ds, dx, grad, inner, sin

import fe_resum as fr
from fe_resum import Dt

pytestmark = pytest.mark.usefixtures("method")


def two_fields():
    domain = mesh.create_unit_interval(MPI.COMM_SELF, 4)
    element = basix.ufl.element("Lagrange", "interval", 1)
    space = fem.functionspace(domain, basix.ufl.mixed_element([element, element]))
    w = fem.Function(space)
    return w, fem.Constant(domain, 0.0), ufl.split(w), ufl.TestFunctions(space)


def test_cells_that_are_not_affine_get_the_quadrature_of_dolfinx():
    domain = mesh.create_unit_square(MPI.COMM_SELF, 2, 2, mesh.CellType.quadrilateral)
    random = np.random.default_rng(0)
    domain.geometry.x[:, :2] += random.uniform(-0.1, 0.1, (9, 2))
    space = fem.functionspace(domain, ("Lagrange", 1))
    u, v = fem.Function(space), ufl.TestFunction(space)
    u.x.array[:] = random.random(9)
    rest = inner(grad(u), grad(v)) * dx + ufl.exp(3 * u) * v * ds
    mass = fem.assemble_matrix(fem.form(ufl.TrialFunction(space) * v * dx)).to_dense()
    rate = -np.linalg.solve(mass, fem.assemble_vector(fem.form(rest)).array)
    step = next(fr.Stepper(Dt(u) * v * dx + rest, u, fem.Constant(domain, 0.0)).steps(1e-6))
    assert step.evaluate(0.0, derivative=1).x.array == pytest.approx(rate, rel=1e-10)


def test_data_put_back_after_a_failed_change_are_used():
    problem = Uniform(0.0)
    density = fem.Constant(problem.mesh, 1.0)
    stepper = fr.Stepper(density * (Dt(problem.u) - 1) * problem.v * dx, problem.u, problem.t)
    density.value = 0
    with pytest.raises(fr.StepFailure):
        stepper.solve(2.0)
    density.value = 1
    stepper.solve(2.0)
    assert problem.value == pytest.approx(2)


@pytest.mark.parametrize(
    ("rate", "start", "end", "expected"),
    [
        (lambda u, t: 1 + conditional(u > 1, ufl.min_value(ufl.sqrt(u), 1), 0), -1, 3, 3),
        (lambda u, t: -1 - ufl.sqrt(u * u), 1, 2, 1 - np.exp(2) / 2),
        (lambda u, t: sin(t) ** 40, 1, 6 * np.pi, 1 + 6 * np.pi * 137846528820 / 2**40),
        (lambda u, t: ((1 - cos(t)) / 2) ** 20, 1, 6 * np.pi, 1 + 6 * np.pi * 137846528820 / 2**40),
    ],
    ids=["NaN in a branch not taken", "root of a square", "pulse train", "raised cosines"],
)
def test_awkward_rates(rate, start, end, expected):
    problem = Uniform(start)
    problem.stepper(rate(problem.u, problem.t)).solve(end)
    assert problem.value == pytest.approx(expected, rel=1e-5)


def test_a_loop_whose_times_have_been_passed_is_refused():
    problem = Uniform(0.0)
    stepper = problem.stepper(cos(problem.t))
    samples, steps = stepper.sample([0.1, 0.2]), stepper.steps(0.3)
    next(samples)
    stepper.solve(0.5)
    for loop in (samples, steps):
        with pytest.raises(fr.OptionError, match="Cannot step back"):
            next(loop)
    assert (problem.t.value, problem.value) == pytest.approx((0.5, np.sin(0.5)))


def test_on_step_sees_steps_that_a_change_at_a_sample_ends():
    problem = Uniform(0.0)
    stepper, greatest = problem.stepper(cos(problem.t)), fr.Maximum(problem.u * dx)
    for _ in stepper.sample([1.0, 2.0, 3.0], on_step=greatest):
        problem.u.x.array[:] -= 0.25
    assert greatest.value == pytest.approx(np.sin(1))
    assert (problem.t.value, problem.value) == pytest.approx((3, np.sin(3) - 0.75))


@pytest.mark.parametrize(("direction", "times"), [(0, [1, 2]), (1, [1]), (-1, [2])])
def test_an_event_sees_a_jump_at_a_switch(direction, times):
    w, t, (a, b), (p, q) = two_fields()
    pulse = conditional(abs(t - 1.5) < 0.5, 1.0, 0.0)
    event = fr.Event(b * dx, 0.5, direction=direction, terminal=False)
    fr.Stepper(((Dt(a) - b) * p + (b - pulse) * q) * dx, w, t).solve(3.0, events=[event])
    assert event.times == pytest.approx(times)


def test_an_event_is_not_lost_when_the_loop_is_left_at_it():
    problem, calls = Uniform(0.0), []
    stepper = problem.stepper(cos(problem.t))
    event = fr.Event(problem.u * dx, 0.5, callback=calls.append)
    while problem.t.value < 3:
        next(stepper.steps(3.0, events=[event]))
    assert calls == event.times == pytest.approx([np.pi / 6, 5 * np.pi / 6])


def test_dt_outside_a_stepper_is_refused_by_name():
    with pytest.raises(fr.UnsupportedFormError, match="Only a Stepper's form"):
        fr.Event(Dt(Uniform(0.0).u) * dx)


def test_dofs_of_a_collapsed_space_are_refused():
    w, t, (a, b), (p, q) = two_fields()
    part = w.function_space.sub(1)
    wrong = fr.dirichletbc(1.0, boundary_dofs(part.collapse()[0]), part)
    with pytest.raises(fr.OptionError, match="not in its subspace"):
        fr.Stepper((Dt(a) * p + Dt(b) * q) * dx, w, t, [wrong])


def test_dofs_that_are_a_mask_or_out_of_range_are_refused():
    w, t, (a, b), (p, q) = two_fields()
    part, size = w.function_space.sub(1), len(w.x.array)
    with pytest.raises(fr.OptionError, match="not a mask"):
        fr.dirichletbc(1.0, np.arange(size) == 3, part)
    for dof in (-1, size):
        with pytest.raises(fr.OptionError, match="does not have"):
            fr.Stepper((Dt(a) * p + Dt(b) * q) * dx, w, t, [fr.dirichletbc(1.0, [dof], part)])


def test_a_first_order_field_has_no_velocity_on_its_boundary():
    w, t, (a, b), (p, q) = two_fields()
    part, velocity = w.function_space.sub(1), fem.Function(w.function_space)
    bcs = [fr.dirichletbc(sin(t), boundary_dofs(part), part)]
    fr.Stepper((Dt(Dt(a)) * p + Dt(b) * q) * dx, w, t, bcs, velocity=velocity).solve(1.0)
    assert not velocity.x.array.any()


@pytest.mark.parametrize("varying", [False, True], ids=["constant matrix", "varying matrix"])
def test_joule_heating_is_not_linear_in_a_field_without_time_derivative(varying, method):
    w, t, (heat, potential), (p, q) = two_fields()
    part = w.function_space.sub(1)
    x = ufl.SpatialCoordinate(part.mesh)[0]
    conductivity = 1 / (1 + heat) if varying else 1
    power = conductivity * ufl.min_value(potential.dx(0) ** 2, 0.5)
    form = (Dt(heat) + heat - power + potential.dx(0) / 4) * p * dx
    form += conductivity * inner(grad(potential), grad(q)) * dx
    stepper = fr.Stepper(form, w, t, [fr.dirichletbc(x * sin(t), boundary_dofs(part), part)])
    stepper.solve(3.0)

    def rate(time, y):
        return min(np.sin(time) ** 2, 0.5) / (1 + varying * y) - y - np.sin(time) / 4

    exact = scipy.integrate.solve_ivp(rate, (0, 3), [0.0], rtol=1e-11, atol=1e-13).y[0, -1]
    assert w.sub(0).collapse().x.array == pytest.approx(exact, rel=1e-5)
    assert varying or method == "bdf" or stepper.stats.factorizations == 1


def test_a_mass_term_may_depend_on_a_field_without_time_derivative(method):
    w, t, (a, b), (p, q) = two_fields()
    form = (((1 + b) * Dt(a) - 1) * p + (b - a) * q) * dx
    if method == "series":
        with pytest.raises(fr.UnsupportedFormError, match="not linear in the highest"):
            fr.Stepper(form, w, t)
        return
    fr.Stepper(form, w, t).solve(4.0)
    assert w.x.array == pytest.approx(2, rel=1e-5)


def test_a_switch_that_only_a_field_without_time_derivative_feels():
    w, t, (a, b), (p, q) = two_fields()
    w.x.array[:] = 1
    stepper = fr.Stepper(((Dt(a) + 1) * p + (b - ufl.max_value(a, 0)) * q) * dx, w, t)
    for time in stepper.sample([0.5, 1.001, 2.0, 3.0]):
        assert w.sub(1).collapse().x.array == pytest.approx(max(1 - time, 0), abs=1e-6)


def test_boundary_data_that_switch_by_place_and_time():
    problem = Uniform(0.0)
    x = ufl.SpatialCoordinate(problem.mesh)[0]
    pulse = conditional(abs(problem.t - x - 1.5) < 0.5, 1.0, 0.0)
    stepper = problem.stepper(0, bcs=[fr.dirichletbc(pulse, [0], problem.space)])
    values = [problem.value for _ in stepper.sample([0.999, 1.001, 1.999, 2.001, 9])]
    assert values == pytest.approx([0, 1, 1, 0, 0], abs=1e-15)


def test_a_ball_that_bounces_long_before_the_end():
    problem = Uniform(0.0)
    velocity = fem.Function(problem.space)
    velocity.x.array[:] = 1
    form = (Dt(Dt(problem.u)) + 2) * problem.v * dx
    stepper = fr.Stepper(form, problem.u, problem.t, velocity=velocity)
    ground = fr.Event(problem.u * dx)
    for _ in range(3):
        stepper.solve(1e7, events=[ground])
        velocity.x.array[:] *= -0.5
    assert ground.times == pytest.approx([1, 1.5, 1.75])


def test_the_time_derivative_of_a_mixed_function_can_be_split():
    w, t, _, (p, q) = two_fields()
    first, second = ufl.split(Dt(w))
    fr.Stepper(((first - 1) * p + (second - 2) * q) * dx, w, t).solve(1.0)
    assert w.sub(1).collapse().x.array == pytest.approx(2)
