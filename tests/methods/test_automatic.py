"""The default chooses its method as the run goes on."""

import json
import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import Heat, Uniform
from stiff_problems import Line
from ufl import dx

import fe_resum as fr

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def names(stepper):
    return [span.method for span in stepper.stats.methods]


def in_and_out_of_stiffness(rtol, comm=MPI.COMM_SELF):
    """Quick swings without diffusion, and slow change under strong diffusion, take turns."""
    line = Line(200, comm=comm)
    t, stiff = line.t, 1 / (1 + ufl.exp(-30 * ufl.sin(line.t)))
    exact = 2 + line.x * ufl.cos(t) + (1 - stiff) * ufl.sin(40 * t) / 2
    line.u.interpolate(lambda x: 2 + x[0])

    def equation(w):
        flux = (1e-7 + stiff) * w.dx(0)
        return ((fr.Dt(w) + 5 * w + w**2) * line.v + flux * line.v.dx(0)) * dx(degree=3)

    stepper = fr.Stepper(equation(line.u) - equation(exact), line.u, t, rtol=rtol)
    x, worst = line.space.tabulate_dof_coordinates()[:, 0], 0.0
    for time in stepper.sample(np.linspace(0, 8, 150)):
        swing = np.sin(40 * time) / 2 / (1 + np.exp(30 * np.sin(time)))
        worst = max(worst, np.abs(line.u.x.array / (2 + x * np.cos(time) + swing) - 1).max())
    return stepper, max(comm.allgather(worst))


@pytest.mark.parametrize("rtol", [1e-4, 1e-7])
def test_a_run_that_changes_method_several_times_keeps_the_tolerance(rtol):
    stepper, error = in_and_out_of_stiffness(rtol)
    assert error <= 10 * rtol
    assert names(stepper)[:4] == ["series", "bdf", "series", "bdf"]
    spans = stepper.stats.methods
    assert [span.t_start for span in spans] == [0, *(span.t_end for span in spans[:-1])]
    assert (spans[-1].t_end, sum(span.steps for span in spans)) == (8, stepper.stats.steps)


def test_the_method_changes_on_all_ranks_alike(mpirun):
    found = json.loads(mpirun(2, __file__).stdout)
    assert found["error"] <= 1e-4 and found["methods"].count("bdf") >= 2


def test_a_run_repeats_exactly():
    first, second = (in_and_out_of_stiffness(1e-3)[0].stats.methods for _ in range(2))
    assert first == second


def test_a_stiff_linear_form_needs_no_mass_factor():
    heat = Heat(30)
    exact, stepper = heat.exact(), heat.stepper()
    assert exact.error(stepper.solve(1.0)) <= 1e-5
    assert (names(stepper), stepper.stats.factorizations) == (["shifted"], 1)
    assert "shifted to t = 1" in str(stepper.stats)


@pytest.mark.parametrize("rtol", [1e-3, 1e-8])
def test_a_very_stiff_nonlinear_form_leaves_the_series_at_once_and_errs_nowhere(rtol):
    line = Line(400)
    line.u.interpolate(lambda x: 1 + x[0])

    def equation(w):
        return (fr.Dt(w) * line.v + (1 + w**2) * w.dx(0) * line.v.dx(0)) * dx(degree=3)

    form = equation(line.u) - equation(1 + line.x * ufl.cos(line.t))
    stepper = fr.Stepper(form, line.u, line.t, rtol=rtol)
    x = line.space.tabulate_dof_coordinates()[:, 0]
    for time in stepper.sample(np.geomspace(1e-8, 2, 120)):
        assert np.abs(line.u.x.array - 1 - x * np.cos(time)).max() <= 10 * rtol
    first, second = stepper.stats.methods
    assert (first.method, second.method) == ("series", "bdf") and first.steps <= 3


def test_an_easy_problem_stays_on_the_series():
    problem = Uniform(1.0)
    stepper = problem.stepper(-(problem.u**2))
    stepper.solve(10.0)
    assert (names(stepper), stepper.stats.factorizations) == (["series"], 1)


@pytest.mark.parametrize("nonlinear", [False, True])
def test_many_short_calls_hand_over_too(nonlinear):
    line = Line(100)
    line.u.interpolate(lambda x: np.cos(np.pi * x[0]))
    weight = 1 + 1e-9 * line.u**2 if nonlinear else 1
    stepper = fr.Stepper((fr.Dt(line.u) * line.v + weight * line.diffusion) * dx, line.u, line.t)
    for end in np.linspace(0, 0.5, 1001):
        stepper.solve(end)
    rate = 6e4 * (1 - np.cos(np.pi / 100)) / (2 + np.cos(np.pi / 100))
    assert line.u.x.array.max() == pytest.approx(np.exp(-rate / 2), rel=1e-5)
    assert stepper.stats.solves < 3000  # the series alone takes 17,000


def test_solver_options_that_suit_only_the_mass_matrix_keep_working():
    line = Line(60)
    line.u.interpolate(lambda x: np.cos(np.pi * x[0]))
    form = (fr.Dt(line.u) * line.v + (1 + 1e-9 * line.u**2) * line.diffusion) * dx
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 26}
    fr.Stepper(form, line.u, line.t, petsc_options=options).solve(0.3)
    assert line.u.x.array.max() == pytest.approx(np.exp(-0.3 * np.pi**2), rel=1e-3)


@pytest.mark.parametrize(
    "options",
    [{"summation": "pade"}, {"order": 18}, {"criterion": "estimate"}, {"method": "series"}],
)
def test_an_option_of_the_series_selects_it_and_is_warned_of_stiffness(options):
    heat = Heat(24)
    heat.wall.x.array[:] = 1
    stepper = heat.stepper(**options)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in zip(range(200), stepper.steps(1e4), strict=False):
            pass
    assert names(stepper) == ["series"]
    assert [w.category for w in caught] == [fr.StiffnessWarning]
    assert "Leave out method" in str(caught[0].message)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "radau"}, "method must be one of"),
        ({"method": "bdf", "order": 5}, 'order cannot go with method="bdf"'),
        ({"method": "bdf", "fixed_step": 0.1}, "max_step limits"),
        ({"method": "shifted", "summation": "pade"}, "summation cannot go"),
        ({"method": "series", "summation": "shifted"}, "summation cannot go"),
    ],
)
def test_options_that_contradict_each_other_are_refused(options, message):
    with pytest.raises(fr.OptionError, match=message):
        Heat().stepper(**options)


def test_a_checkpoint_from_inside_an_implicit_step_goes_on(tmp_path):
    def made():
        line = Line(300)
        line.u.interpolate(lambda x: np.cos(np.pi * x[0]))
        weight = fem.Constant(line.mesh, 0.1) * (1 + line.t)
        form = (fr.Dt(line.u) * line.v + weight * line.diffusion) * dx
        return line, fr.Stepper(form, line.u, line.t)

    _, stepper = made()
    next(stepper.sample([0.4, 1.0]))
    assert names(stepper)[-1] == "bdf"
    stepper.save(tmp_path / "state.npz")
    line, stepper = made()
    stepper.load(tmp_path / "state.npz")
    stepper.solve(1.0)
    rate = 6 * 300**2 * (1 - np.cos(np.pi / 300)) / (2 + np.cos(np.pi / 300))
    assert line.u.x.array.max() == pytest.approx(np.exp(-0.15 * rate), rel=1e-5)


if __name__ == "__main__":
    stepper, error = in_and_out_of_stiffness(1e-5, MPI.COMM_WORLD)
    assert all(other == names(stepper) for other in MPI.COMM_WORLD.allgather(names(stepper)))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps({"error": error, "methods": names(stepper)}))
