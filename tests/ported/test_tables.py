import numpy as np
import pytest
import ufl
from data_cases import rod
from dolfinx import fem
from scipy.interpolate import CubicSpline

import fe_resum as fr
from fe_resum import Dt


def integrator(make_source, **options):
    _, u, v, t, _ = rod(1)
    return fr.Stepper((Dt(u) - make_source(t)) * v * ufl.dx, u, t, **options), u, t


def test_only_the_readings_that_are_reached_cost_steps():
    hours, readings = np.arange(100_000.0), np.random.default_rng(0).random(100_000)
    stepper, u, _ = integrator(lambda t: fr.table(t, hours, readings))
    stepper.solve(20.0)
    np.testing.assert_allclose(u.x.array, np.trapezoid(readings[:21]), rtol=1e-12)
    assert stepper.stats.steps <= 22


def test_repeated_readings_cost_no_steps():
    readings = np.arange(10_001) >= 5000
    stepper, u, _ = integrator(lambda t: fr.table(t, np.arange(10_001), readings, "previous"))
    stepper.solve(10_000)
    np.testing.assert_allclose(u.x.array, 5000)
    assert stepper.stats.steps <= 4


@pytest.mark.parametrize("seed", range(6))
def test_random_periodic_tables_integrate_exactly(seed):
    random, kind = np.random.default_rng(seed), ["linear", "previous", "cubic"][seed % 3]
    unit = 10.0 ** random.integers(-6, 6)
    times, readings = unit * np.cumsum(random.uniform(0.1, 1, 5)), random.uniform(1, 2, 5)
    period = times[-1] - times[0] + 0.3 * unit
    x, y = np.append(times, times[0] + period), np.append(readings, readings[0])
    one_period = {
        "linear": np.trapezoid(y, x),
        "previous": readings @ np.diff(x),
        "cubic": CubicSpline(x, y, bc_type="periodic").integrate(x[0], x[-1]),
    }[kind]
    stepper, u, t = integrator(lambda t: fr.table(t, times, readings, kind, period))
    u.x.array[:], t.value = 1e-3 * one_period, (start := unit * random.uniform(-50, 50))
    stepper.solve(start + 3 * period)
    np.testing.assert_allclose(u.x.array, 3.001 * one_period, rtol=1e-9)


def test_rows_may_be_vectors():
    stepper, u, _ = integrator(lambda t: fr.table(t, [0, 2], [[1, 10], [3, 30]])[1])
    stepper.solve(2.0)
    np.testing.assert_allclose(u.x.array, 40)


def test_a_stepwise_capacity_and_a_linear_conductance():
    _, u, v, t, _ = rod(1)
    u.x.array[:] = 1
    capacity, loss = fr.table(t, [0, 1, 2], [1, 4, 4], "previous"), fr.table(t, [0, 2], [0, 2])
    fr.Stepper((capacity * Dt(u) + loss * u) * v * ufl.dx, u, t).solve(2.0)
    np.testing.assert_allclose(u.x.array, np.exp(-0.5 - 1.5 / 4), rtol=1e-6)


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("1 in row 2.*follows 2", ([0, 2, 1], [1, 1, 1])),
        ("rise strictly", ([0, 1, 1], [1, 1, 2])),
        ("value is nan in row 1", ([0, 1], [1, np.nan])),
        ("value is nan in row 0", ([0, 1], np.ma.array([1, 2], mask=[True, False]))),
        ("value is nan in row 1", ([0, 1], [1, None])),
        ("time is inf", ([0, np.inf], [1, 1])),
        ("one value for each", ([0, 1, 2], [1, 1])),
        ("two or more", ([], [])),
        ("Convert dates", (np.array(["2020-01-01", "2020-01-02"], "datetime64[s]"), [1, 1])),
        ("real numbers", ([0, 1], ["1,5", "2"])),
        ("kind must be", ([0, 1], [1, 1], "spline")),
        ("at least the table's length, 2", ([0, 2], [1, 1], "linear", 1.0)),
    ],
)
def test_bad_tables_are_refused(message, arguments):
    with pytest.raises(fr.OptionError, match=message):
        fr.table(rod()[3], *arguments)


def test_the_first_argument_must_be_the_steppers_time():
    with pytest.raises(fr.OptionError, match="time Constant itself"):
        fr.table(rod()[3] / 3600, [0, 1], [1, 1])
    with pytest.raises(fr.OptionError, match="another Constant"):
        integrator(lambda t: fr.table(fem.Constant(t.ufl_domain(), 0.0), [0, 1], [1, 1]))


def test_a_run_stops_at_the_end_of_its_table_and_loses_nothing(method):
    stepper, u, t = integrator(lambda t: fr.table(t, [1, 2, 3], [1, 3, 1]))
    with pytest.raises(fr.OptionError, match=r"at t = 0, .* from 1 to 3"):
        stepper.solve(2.0)
    t.value = 1.0
    with pytest.raises(fr.OptionError, match=r"at t = 4, .* from 1 to 3"):
        stepper.solve(4.0)
    assert t.value == 3.0
    np.testing.assert_allclose(u.x.array, 4.0, rtol=1e-5)


def test_an_end_that_passes_the_table_by_rounding_is_reached():
    stepper, u, _ = integrator(lambda t: fr.table(t, [0, 10], [1, 1]))
    assert stepper.solve(10 + 1e-13) == 10 + 1e-13
    np.testing.assert_allclose(u.x.array, 10)


@pytest.mark.parametrize(
    "source",
    [
        lambda t: Dt(fr.table(t, [0, 1, 2], [1, 2, 2], "previous")),
        lambda t: Dt(fr.table(t, [0, 1], [1, 2], period=1)),
        lambda t: Dt(fr.table(t, [0, 1, 2], [1, 2, 1]), 2),
    ],
)
def test_an_impulse_is_not_dropped(source):
    with pytest.raises(fr.UnsupportedFormError, match="table that jumps"):
        integrator(source)


def test_a_stale_reading_is_no_number():
    V, _, _, t, _ = rod()
    mean = fem.form(fr.table(t, [0, 1], [1, 3]) * ufl.dx(V.mesh))
    assert fem.assemble_scalar(mean) == pytest.approx(1)
    t.value = 0.5
    assert np.isnan(fem.assemble_scalar(mean))


def test_an_event_may_hold_a_table_that_the_form_does_not():
    stepper, u, t = integrator(lambda t: 1.0)
    limit = fr.table(t, [0, 4], [3, 1])
    assert stepper.solve(4.0, events=[fr.Event((u - limit) * ufl.dx)]) == pytest.approx(2)


@pytest.mark.parametrize("depth", [400, 3000])
def test_a_deeply_nested_conditional_names_table(depth):
    def nested(t):
        value = ufl.as_ufl(0.0)
        for row in range(depth):
            value = ufl.conditional(t > row, row + 1.0, value)
        return value

    with pytest.raises(fr.UnsupportedFormError, match=r"fe_resum\.table"):
        integrator(nested)
