import json
import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import Heat
from scipy.sparse.linalg import spsolve

import fe_resum as fr


def worst_error(heat, stepper, end):
    exact, worst = heat.exact(), 0.0
    for step in stepper.steps(end):
        inside = step.t_start + (step.t_end - step.t_start) * np.array([0.37, 0.93])
        worst = max(
            worst, exact.error(step.t_end), *(exact.error(t, step.evaluate(t)) for t in inside)
        )
    return worst


@pytest.mark.parametrize("summation", ["pade", "borel", "taylor"])
@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-10])
def test_error_is_within_ten_tolerances_everywhere(summation, rtol):
    heat = Heat(24)
    stepper = heat.stepper(summation=summation, rtol=rtol)
    assert worst_error(heat, stepper, 1.0) <= 10 * rtol
    assert stepper.stats.factorizations == 1


@pytest.mark.parametrize("seed", range(6))
def test_random_data_and_orders(seed):
    random = np.random.default_rng(seed)
    heat = Heat(16)
    for function in (heat.u, heat.source, heat.wall):
        function.x.array[:] = random.normal(size=len(function.x.array)) * random.choice([0.01, 1])
    rtol = 10 ** random.uniform(-10, -4)
    stepper = heat.stepper(rtol=rtol, order=int(random.integers(6, 31)))
    assert worst_error(heat, stepper, 3.0) <= 10 * rtol


def test_slow_modes_gather_no_error_over_a_long_run():
    heat = Heat(30)
    heat.u.interpolate(lambda x: np.exp(-5 * (x[0] - 0.1) ** 2 - 5 * x[1] ** 2))
    assert worst_error(heat, heat.stepper(rtol=1e-9, order=20), 4.0) <= 3e-9


def test_solves_on_the_60_by_60_mesh():
    heat = Heat(60)
    free = np.setdiff1d(np.arange(len(heat.u.x.array)), heat.dofs)
    mass, stiffness = (matrix.to_scipy()[free][:, free].tocsc() for matrix in heat.matrices())
    exact = exponential_by_contour(mass, stiffness, heat.u.x.array[free])
    stepper = heat.stepper(rtol=1e-7)
    for time in stepper.sample([0.1, 0.5, 1.0]):
        wanted = exact(time)
        assert np.linalg.norm(heat.u.x.array[free] - wanted) <= 1e-7 * np.linalg.norm(wanted)
    assert stepper.stats.solves <= 1300


def exponential_by_contour(mass, stiffness, start):
    """The inverse Laplace transform along a parabola, good to about 1e-11."""
    count = 26
    angles = np.pi * np.arange(1, count, 2) / count
    nodes = count * (0.1309 - 0.1194 * angles**2 + 0.25j * angles)
    weights = 2 / 1j * np.exp(nodes) * (0.25j - 0.2388 * angles)
    return lambda time: sum(
        (weight * spsolve(node * mass + time * stiffness, mass @ start + 0j)).real
        for node, weight in zip(nodes, weights, strict=True)
    )


def test_many_short_calls_share_one_series_and_one_factorisation():
    heat = Heat()
    exact, stepper = heat.exact(), heat.stepper()
    for _ in range(100):
        stepper.solve(heat.t.value + 0.01)
    assert exact.error(1.0) < 1e-5
    assert stepper.stats.factorizations == 1
    assert stepper.stats.solves < 300


def test_sampling_does_not_shorten_steps():
    plain, sampled = Heat(16), Heat(16)
    first, second = plain.stepper(method="series"), sampled.stepper(method="series")
    first.solve(1.0)
    times = np.linspace(0, 1, 201)
    assert [float(sampled.t.value) for _ in second.sample(times)] == list(times)
    assert second.stats.solves == first.stats.solves
    np.testing.assert_array_equal(sampled.u.x.array, plain.u.x.array)


def test_steps_join_up_and_outlive_the_loop():
    heat = Heat(16)
    exact, steps = heat.exact(), list(heat.stepper(method="series", rtol=1e-9).steps(1.0))
    assert [step.t_start for step in steps] == [0.0, *(step.t_end for step in steps[:-1])]
    time = steps[0].t_end / 2
    assert exact.error(time, steps[0].evaluate(time)) < 1e-8
    slope = (exact(time + 1e-6) - exact(time - 1e-6)) / 2e-6
    np.testing.assert_allclose(steps[0].evaluate(time, derivative=1).x.array, slope, atol=1e-6)
    with pytest.raises(fr.OptionError, match="outside this step"):
        steps[0].evaluate(1.0)


@pytest.mark.parametrize("summation", ["pade", "borel", "taylor"])
@pytest.mark.parametrize("level", [0.0, 3.0])
def test_zero_or_steady_state_ends_at_once(summation, level):
    heat = Heat(24)
    for function in (heat.u, heat.wall):
        function.interpolate(lambda x: level * (1 + x[0] / 7 - x[1] / 3))
    start, stepper = heat.u.x.array.copy(), heat.stepper(summation=summation)
    with warnings.catch_warnings(action="error"):
        stepper.solve(100.0)
    assert stepper.stats.steps <= 3
    np.testing.assert_allclose(heat.u.x.array, start, atol=1e-12)


def test_max_step_and_fixed_step():
    heat = Heat()
    assert max(s.t_end - s.t_start for s in heat.stepper(max_step=0.03).steps(0.5)) <= 0.03 + 1e-12
    heat = Heat()
    exact = heat.exact()
    ends = [step.t_end for step in heat.stepper(fixed_step=0.1).steps(1.0)]
    np.testing.assert_allclose(ends, np.arange(1, 11) / 10)
    assert exact.error(1.0) < 1e-5


def test_an_unstable_fixed_step_is_not_silent():
    with (
        pytest.raises(fr.StepFailure, match="fixed_step"),
        warnings.catch_warnings(action="ignore"),
    ):
        Heat(24).stepper(summation="taylor", fixed_step=0.1).solve(1.0)


@pytest.mark.parametrize("criterion", ["cochelin", "residual"])
def test_the_papers_criteria(criterion):
    errors = []
    for rtol in (1e-3, 1e-7):
        heat = Heat(16)
        errors.append(
            worst_error(heat, heat.stepper(summation="taylor", criterion=criterion, rtol=rtol), 1.0)
        )
        assert errors[-1] < 10 * rtol
    assert errors[1] < errors[0] / 100


def probe_values(comm):
    heat = Heat(20, comm)
    x = ufl.SpatialCoordinate(heat.mesh)
    heat.bcs = [fr.dirichletbc(ufl.sin(heat.t * x[0]), heat.dofs, heat.space)]
    heat.form += heat.u**3 * heat.v * ufl.dx
    heat.stepper(rtol=1e-8).solve(0.5)
    forms = [heat.u**2 * ufl.dx, heat.u * x[0] * ufl.dx]
    return [comm.allreduce(fem.assemble_scalar(fem.form(form))) for form in forms]


@pytest.mark.parametrize("ranks", [2, pytest.param(4, marks=pytest.mark.slow)])
def test_rank_counts_agree(mpirun, ranks):
    expected = probe_values(MPI.COMM_SELF)
    np.testing.assert_allclose(json.loads(mpirun(ranks, __file__).stdout), expected, rtol=1e-8)


if __name__ == "__main__":
    values = probe_values(MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(values))
