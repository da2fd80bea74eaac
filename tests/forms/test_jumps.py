"""`Dt` of data with branches: right where they meet, and refused where they do not."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import Uniform
from ufl import conditional, cos, dx, sin

import fe_resum as fr
from fe_resum import Dt


def following(data, **options):
    """The unknown follows the data, which are a function of x and t."""
    problem = Uniform(0.0)
    given = data(ufl.SpatialCoordinate(problem.mesh)[0], problem.t)
    form = Dt(problem.u - given) * problem.v * dx(degree=2)
    return problem, fr.Stepper(form, problem.u, problem.t, **options)


@pytest.mark.parametrize(
    ("data", "time"),
    [
        (lambda x, t: conditional(t < 1, 0, sin(t)), "1,"),
        (lambda x, t: conditional(t <= 1 + x, 0, sin(t)), r"1\.05"),
        (lambda x, t: conditional(abs(t - 1.3) < 0.01, t + 1, t), r"1\.29,"),
    ],
    ids=["in time", "at a front", "with one slope"],
)
def test_a_jump_is_refused_when_the_run_reaches_it(data, time, method):
    problem, stepper = following(data)
    stepper.solve(1.0)
    for _ in range(2):
        with pytest.raises(fr.UnsupportedFormError, match=f"jumps at t = {time}"):
            stepper.solve(2.0)
    assert 1 <= problem.t.value < 1.3


@pytest.mark.parametrize(
    ("data", "mean"),
    [
        (lambda x, t: conditional(t < 1, 0, sin(np.pi * t) + t * t - 2 * t + 1), 1),
        (lambda x, t: conditional(t < 1, t, 0) + conditional(t >= 1, t * t, 0), 4),
        (lambda x, t: conditional(t > 0, cos(t), 0), np.cos(2) - 1),
        (lambda x, t: conditional(t < x, 0, (t - x) ** 2), 7 / 3),
    ],
    ids=["meeting", "meeting in a sum", "jumping at the start", "meeting at a front"],
)
def test_branches_that_meet(data, mean, method):
    problem, stepper = following(data)
    stepper.solve(2.0)
    assert np.trapezoid(problem.u.x.array, dx=0.25) == pytest.approx(mean, rel=1e-4)


def test_a_changed_constant_and_the_state_decide():
    problem = Uniform(1.0)
    u, t, factor = problem.u, problem.t, fem.Constant(problem.mesh, 1.0)
    form = Dt(conditional(t < 1, 1, factor * t) * u) * problem.v * dx
    stepper = fr.Stepper(form, u, t)
    stepper.solve(2.0)
    assert problem.value == pytest.approx(0.5, rel=1e-5)
    t.value, factor.value = 0.0, 2.0
    with pytest.raises(fr.UnsupportedFormError, match="jumps at t = 1,"):
        stepper.solve(2.0)


@pytest.mark.parametrize("place", ["vector", "index", "test function", "ds", "dS", "second"])
def test_a_jump_is_found_in_any_term(place):
    problem = Uniform(0.0)
    u, v, t = problem.u, problem.v, problem.t
    data = conditional(t < 1, 0, sin(t))
    vector, i = ufl.as_vector([t, data]), ufl.Index()
    terms = {
        "vector": Dt(vector)[1] * v * dx,
        "index": Dt(vector[i]) * vector[i] * v * dx,
        "test function": Dt(data * v) * dx,
        "ds": Dt(data) * v * ufl.ds,
        "dS": ufl.avg(Dt(data) * v) * ufl.dS,
        "second": Dt(Dt(conditional(t < 1, 0, sin(t - 1)))) * v * dx,
    }
    with pytest.raises(fr.UnsupportedFormError, match="jumps at t = 1,"):
        fr.Stepper(Dt(u) * v * dx + terms[place], u, t).solve(2.0)


def test_a_jump_on_one_rank_is_refused_on_all(mpirun):
    script = """
import fe_resum as fr, pytest, ufl
from mpi4py import MPI
from problems import Uniform
problem = Uniform(0.0, MPI.COMM_WORLD)
x, t = ufl.SpatialCoordinate(problem.mesh)[0], problem.t
stepper = problem.stepper(fr.Dt(ufl.conditional(t < 1 + 10 * x, 0, ufl.sin(t))))
with pytest.raises(fr.UnsupportedFormError, match="jumps at"):
    stepper.solve(2.0, events=[fr.Event(ufl.sin(problem.u) * ufl.dx, 0.5)])
"""
    mpirun(2, "-c", script, timeout=60)
