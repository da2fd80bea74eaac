"""The shifted summation against matrix exponentials."""

import warnings
from itertools import islice

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from linear_cases import CASES, Square, block, dense, edge_of, hill, rest
from ufl import dx, grad, inner

import fe_resum as fr


def state_at(steps, time, derivative=0):
    step = next(step for step in steps if step.t_end >= time)
    return step.evaluate(time, derivative=derivative).x.array


@pytest.mark.parametrize("rtol", [1e-4, 1e-9])
@pytest.mark.parametrize("name", CASES)
def test_error_is_within_tolerance_at_and_between_step_ends(name, rtol):
    initial, end, values = CASES[name]
    problem = Square(initial, 7 if "wave" in name else 11, **values)
    exact, stepper = problem.exact(), problem.stepper(rtol=rtol)
    steps = list(stepper.steps(end))
    assert problem.error(exact(end)) < 10 * rtol
    for time in end * np.array([0.77, 0.5, 0.13, 1e-2, 1e-3]):
        assert problem.error(exact(time), state_at(steps, time)) < 10 * rtol


def test_first_instants_of_rough_data_are_computed_only_when_asked_for():
    problem = Square(block, 20, r=-19.0)
    exact, stepper = problem.exact(), problem.stepper(rtol=1e-9)
    steps = list(stepper.steps(20.0))
    assert stepper.stats.solves <= 40
    assert stepper.stats.factorizations == 1
    problem.k.value = 5.0  # a finished step must not see this
    stepper.solve(20.5)
    for time in (1e-3, 1e-6, 0.1, 3e-5, 0.0):
        assert problem.error(exact(time), state_at(steps, time)) < 1e-8
    assert problem.error(exact(0.0, 1), state_at(steps, 0.0, 1)) < 1e-6


@pytest.mark.parametrize("name", ["moving boundary", "driven wave"])
def test_dense_output_has_derivatives(name):
    initial, _, values = CASES[name]
    problem = Square(initial, 7, **values)
    exact = problem.exact()
    steps = list(problem.stepper(rtol=1e-10).steps(1.0))
    for time in (0.3, 1.0):
        for derivative in (1, 2):
            found = state_at(steps, time, derivative)
            assert problem.error(exact(time, derivative), found) < 1e-6


def test_faint_ripples_on_a_smooth_wave_are_not_damped_away():
    def rippled(x):
        noise = np.random.default_rng(0).normal(size=x.shape[1])
        return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]) * (1 + 1e-3 * noise)

    problem = Square(rippled, 10, second=True)
    exact = problem.exact()
    problem.stepper(rtol=1e-6).solve(4.0)
    assert problem.error(exact(4.0)) < 1e-5


@pytest.mark.parametrize(("seed", "end"), [(1e-6, 0.4), (1e-10, 0.7), (1e-11, 0.85)])
def test_an_instability_far_below_the_tolerance_still_grows(seed, end):
    problem = Square(rest, 8)
    free = np.setdiff1d(np.arange(81), problem.edge)
    trial, inside = ufl.TrialFunction(problem.V), np.ix_(free, free)
    mass, stiffness = dense(trial * problem.v * dx), dense(problem.operator(trial))
    rates, modes = scipy.linalg.eigh(stiffness[inside], mass[inside])
    problem.r.value = -rates[1]  # the second mode is steady, and the first grows
    problem.u.x.array[free] = modes[:, 1] + seed * modes[:, 0]
    exact = problem.exact()
    problem.stepper(rtol=1e-3).solve(end)
    assert problem.error(exact(end)) < 1e-2


@pytest.mark.parametrize("seed", range(6))
def test_random_problems(seed):
    random = np.random.default_rng(seed)
    k, w, a, b, f, end, rtol = 10 ** random.uniform(
        [-3, -1, -2, -2, -1, -2, -10], [1, 1, 2, 1, 1.5, 0.7, -3]
    )
    problem = Square(lambda x: random.normal(size=x.shape[1]), 9, k=k, w=w, a=a, b=b, f=f)
    problem.t.value = start = random.uniform(-50, 50)
    exact = problem.exact()
    for time in problem.stepper(rtol=rtol).sample(start + end * np.geomspace(1e-4, 1, 7)):
        assert problem.error(exact(time)) < 10 * rtol


@pytest.mark.parametrize("cells", [30, 120])
def test_gaussian_heat_takes_few_solves_and_one_factorisation(cells):
    domain = mesh.create_rectangle(MPI.COMM_SELF, [(-2, -2), (2, 2)], [cells, cells])
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
    u.interpolate(lambda x: np.exp(-5 * x[0] ** 2 - 5 * x[1] ** 2))
    F = (fr.Dt(u) * v + inner(grad(u), grad(v))) * dx
    bcs = [fem.dirichletbc(0.0, edge_of(V), V)]
    stepper = fr.Stepper(F, u, t, bcs, summation="shifted", rtol=1e-8)
    assert stepper.stats.factorizations == 0
    list(stepper.sample(np.linspace(0.1, 1, 10)))
    assert stepper.stats.solves <= 40
    assert stepper.stats.factorizations == 1
    # The hill on the whole plane, with its mirror images in the four walls.
    peak = np.sum((-1.0) ** np.arange(-3, 4) * np.exp(-80 / 21 * np.arange(-3, 4) ** 2)) ** 2 / 21
    assert u.x.array.max() == pytest.approx(peak, rel=5 / cells**2)


def test_many_short_calls_stay_cheap_and_accurate():
    problem = Square(hill, k=0.1, a=1)
    exact, stepper = problem.exact(), problem.stepper(rtol=1e-8)
    for end in np.linspace(0, 2, 401)[1:]:
        stepper.solve(end)
    assert problem.error(exact(2.0)) < 1e-7
    assert stepper.stats.solves < 200
    assert stepper.stats.factorizations <= 3


def test_errors_do_not_pile_up_when_every_call_follows_a_change():
    problem = Square(hill, 8, k=1e-3, w=3)
    exact, stepper = problem.exact(), problem.stepper(rtol=1e-5)
    for end in np.linspace(0, 3, 101)[1:]:
        problem.f.value += 1.0  # multiplies only zeros
        stepper.solve(end)
    assert problem.error(exact(3.0)) < 1e-4
    assert stepper.stats.factorizations == 1


@pytest.mark.parametrize("second", [False, True])
def test_changes_between_calls_hold_from_then_on(second):
    problem = Square(hill, 7, second=second, a=1)
    stepper = problem.stepper(rtol=1e-8)
    stepper.solve(0.2)

    def change_state():
        problem.u.interpolate(block)

    for change in (
        lambda: setattr(problem.a, "value", -4.0),
        lambda: setattr(problem.k, "value", 0.05),
        lambda: setattr(problem.b, "value", 2.0),
        lambda: setattr(problem.c, "value", 3.0),
        lambda: setattr(problem.t, "value", -1.0),
        change_state,
    ):
        change()
        exact, end = problem.exact(), float(problem.t) + 0.2
        stepper.solve(end)
        assert problem.error(exact(end)) < 1e-7


def test_max_step_and_events():
    problem = Square(hill, k=0.1)
    exact, stepper = problem.exact(), problem.stepper(rtol=1e-9, max_step=0.05)
    heat = problem.mass.sum(axis=0)
    event = fr.Event(lambda: heat @ problem.u.x.array, heat @ exact(0.63))
    steps = list(stepper.steps(1.0, events=[event]))
    assert max(step.t_end - step.t_start for step in steps) <= 0.05 * (1 + 1e-9)
    assert event.times == pytest.approx([0.63], abs=1e-8)


def test_events_are_seen_in_a_step_of_many_periods_or_time_scales():
    problem = Square(hill, 2, second=True)  # one free dof, whose frequency is sqrt(32)
    event = fr.Event(lambda: problem.u.x.array.sum(), terminal=False)
    problem.stepper(rtol=1e-9).solve(20.0, events=[event])
    assert event.times == pytest.approx((np.arange(36) + 0.5) * np.pi / 32**0.5, abs=1e-7)

    problem = Square(block)
    exact, spot = problem.exact(), fr.Probe(problem.u, [(0.75, 0.75)])
    peak, steady = fr.Maximum(lambda: spot().item()), fr.SteadyState(window=1.0)
    assert problem.stepper().solve(1e5, events=[steady], on_step=peak) < 5
    values = []
    for time in peak.time * np.array([0.9, 1, 1.1]):
        problem.u.x.array[:] = exact(time)
        values.append(spot().item())
    assert max(values) == values[1] == pytest.approx(peak.value, rel=1e-5)


def test_a_long_periodic_run_reuses_its_basis_and_draws_no_warning():
    problem = Square(hill, 6, a=1, f=100)
    exact, stepper = problem.exact(), problem.stepper()
    with warnings.catch_warnings(action="error"):
        for _ in islice(stepper.steps(1e4), 60):
            pass
    assert problem.error(exact(float(problem.t))) < 1e-5
    assert stepper.stats.solves < 60


def test_rest_stays_at_rest_and_decay_to_nothing_ends():
    problem = Square(rest)
    problem.stepper().solve(5.0)
    assert not problem.u.x.array.any()
    problem = Square(block)
    stepper = problem.stepper()
    stepper.solve(1e6)
    assert np.abs(problem.u.x.array).max() < 1e-12
    assert stepper.stats.solves < 60


def test_the_method_tells_its_solver_and_a_work_that_repeats_and_grows_with_the_mesh():
    totals = []
    for cells in (10, 10, 100):
        stepper = Square(hill, cells, a=1).stepper()
        method = stepper._loop._method
        assert (method.work, method.solver) == (0, None)
        stepper.solve(1.0)
        assert method.solver is not None
        totals.append(method.work)
    assert 0 < totals[0] == totals[1] < totals[2]
