"""Smooth features that a long step could jump over."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.integrate
import scipy.special
import ufl
from dolfinx import fem
from problems import Uniform
from stiff_problems import Line
from ufl import dx

import fe_resum as fr

pytestmark = pytest.mark.filterwarnings("error::fe_resum.StiffnessWarning")
RTOL = 1e-6
NUMPY = {"exp": np.exp, "tanh": np.tanh, "cosh": np.cosh, "atan": np.arctan}
UFL = {name: getattr(ufl, name) for name in NUMPY}
# Each is a function of s and of a table of functions, with its integral over all s.
PULSES = {
    "Gaussian": (lambda s, f: f["exp"](-(s**2)), np.sqrt(np.pi)),
    "flat top": (lambda s, f: f["exp"](-(s**6)), 2 * scipy.special.gamma(7 / 6)),
    "two turns": (lambda s, f: f["tanh"](s + 1) - f["tanh"](s - 1), 4.0),
    "slope of a turn": (lambda s, f: 1 - f["tanh"](s) ** 2, 2.0),
    "logistic": (lambda s, f: 1 / (1 + f["exp"](-s - 1)) - 1 / (1 + f["exp"](1 - s)), 2.0),
    "rational": (lambda s, f: 1 / (1 + s**8), np.pi / 4 / np.sin(np.pi / 8)),
    "real power": (lambda s, f: (1 + s**2) ** -3.5, 16 / 15),
}
each_pulse = pytest.mark.parametrize("name", PULSES)
each_method = pytest.mark.parametrize("method", ["series", "shifted", "bdf"])


@each_pulse
@each_method
def test_a_pulse_in_time(name, method):
    (pulse, area), problem = PULSES[name], Uniform(1.0)
    centre, width = (fem.Constant(problem.mesh, 1.0) for _ in range(2))
    rate = pulse((problem.t - centre) / width, UFL) / width
    for centre.value, width.value in [(6.3, 1e-2), (2.9, 1e-5)]:
        problem.u.x.array[:], problem.t.value = 1, 0
        problem.stepper(rate, method=method).solve(10.0)
        assert problem.value == pytest.approx(1 + area, rel=10 * RTOL)


@each_pulse
@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("summation", [pytest.param("taylor", marks=pytest.mark.slow), "pade"])
@pytest.mark.parametrize("width", [0.1, 1e-4])
def test_a_pulse_in_an_ode(name, summation, width):
    pulse, area = PULSES[name]

    def rates(t, y):
        return [1, *(pulse((clock - 37.3) / width, NUMPY) / width for clock in (t, y[0]))]

    options = {"method": fr.SeriesSolver, "summation": summation, "rtol": 1e-8}
    solution = scipy.integrate.solve_ivp(rates, (0, 100), [0.0, 1.0, 1.0], **options)
    assert solution.y[1:, -1] == pytest.approx(1 + area, rel=1e-6)


@each_method
@pytest.mark.parametrize("name", ["Gaussian", "flat top", "rational"])
def test_a_source_that_is_zero_at_the_top_of_its_pulse(name, method):
    pulse, problem = PULSES[name][0], Uniform(1.0)
    stepper = problem.stepper(fr.Dt(pulse((problem.t - 0.61) / 1e-3, UFL)), method=method)
    assert [problem.value for _ in stepper.sample([0.61, 1.0])] == pytest.approx([2, 1], rel=1e-5)


def check_a_torch(method, comm):
    line = Line(40, comm=comm)
    line.u.x.array[:] = 293.0
    torch = 1e3 * ufl.exp(-(((line.x + 7 - line.t) / 0.05) ** 2))
    form = ((fr.Dt(line.u) - torch) * line.v + 1e-3 * line.diffusion) * dx(degree=6)
    fr.Stepper(form, line.u, line.t, method=method).solve(20.0)
    assert line.integral(line.u) == pytest.approx(293 + 50 * np.sqrt(np.pi), rel=10 * RTOL)


@each_method
def test_a_torch_that_crosses_from_far_away(method):
    check_a_torch(method, MPI.COMM_SELF)


def test_on_two_ranks(mpirun):
    assert mpirun(2, __file__).stdout.count("holds") == 2


@each_method
def test_a_pulse_in_boundary_data(method):
    """Slow diffusion from one end; the heat that has entered is linear in the pulse's area."""
    found = []
    for centre, end in [(0.1, 5.1), (50.0, 55.0)]:
        line = Line(8)
        line.u.x.array[:] = 1.0
        pulse = ufl.exp(-(((line.t - centre - line.x) / 0.02) ** 2))
        form = (fr.Dt(line.u) * line.v + 0.01 * line.diffusion) * dx
        bcs = [line.fixed(1 + 1e3 * pulse, 0)]
        # The first run starts on the pulse's flank, in short steps.
        options = {"max_step": 0.02, "method": "series"} if centre < 1 else {"method": method}
        fr.Stepper(form, line.u, line.t, bcs, **options).solve(end)
        found.append(line.u.x.array.copy())
    assert found[0].max() > 1.5
    assert found[1] == pytest.approx(found[0], rel=20 * RTOL)


@pytest.mark.parametrize("method", ["series", "bdf"])
@pytest.mark.parametrize("width", [0.5, 1e-3])
@pytest.mark.parametrize("conserved", [True, False], ids=["enthalpy", "capacity"])
def test_latent_heat(method, width, conserved):
    problem = Uniform(233.15)
    scale = fem.Constant(problem.mesh, width)
    turn = ufl.tanh((problem.u - 273.15) / scale)
    melting = fr.Dt(turn) if conserved else (1 - turn**2) / scale * fr.Dt(problem.u)
    form = (4.2e6 * fr.Dt(problem.u) + 1.67e8 * melting - 1e6) * problem.v * dx(degree=2)
    fr.Stepper(form, problem.u, problem.t, method=method).solve(4.2 * 60 + 334)
    assert problem.value == pytest.approx(293.15, rel=10 * RTOL)


@pytest.mark.parametrize("method", ["series", "bdf"])
def test_a_coefficient_that_opens_for_a_moment(method):
    problem = Uniform(1.0)
    gate = 100 * ufl.exp(-(((problem.t - 4.4) / 0.01) ** 2))
    problem.stepper(-gate * problem.u**2, method=method).solve(9.0)
    assert problem.value == pytest.approx(1 / (1 + np.sqrt(np.pi)), rel=10 * RTOL)


@each_method
def test_a_train_of_narrow_pulses(method):
    problem = Uniform(1.0)
    problem.t.value = 1.0
    problem.stepper(ufl.exp(2e3 * (ufl.cos(problem.t) - 1)), method=method).solve(1 + 10 * np.pi)
    assert problem.value == pytest.approx(1 + 10 * np.pi * scipy.special.i0e(2e3), rel=10 * RTOL)


@pytest.mark.parametrize("options", [{"criterion": "cochelin"}, {"fixed_step": 5.0}])
@pytest.mark.filterwarnings("ignore:The fixed step")
def test_steps_without_error_control_stop_before_a_pulse_too(options):
    problem = Uniform(1.0)
    stepper = problem.stepper(ufl.exp(-(((problem.t - 3) / 0.01) ** 2)), **options)
    assert next(stepper.steps(10.0)).t_end < 3


def test_a_feature_that_does_not_matter_does_not_shorten_the_step():
    problem = Uniform(1.0)
    stepper = problem.stepper(1 + 1e-12 * ufl.exp(-(((problem.u - 3) / 0.01) ** 2)))
    stepper.solve(10.0)
    assert (stepper.stats.steps, problem.value) == (1, pytest.approx(11))


if __name__ == "__main__":
    for method in ("series", "shifted", "bdf"):
        check_a_torch(method, MPI.COMM_WORLD)
    print("holds")
