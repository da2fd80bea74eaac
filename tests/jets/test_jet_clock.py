"""Switch times of functions of time alone."""

import math

import numpy as np
import pytest

from fe_resum.jets.time_functions import TimeFunctions
from fe_resum.ode.tracing import trace  # noqa: F401  (fills in the rules of traced arrays)
from fe_resum.ode.tracing.array import Traced
from fe_resum.ode.tracing.slots import Slots

UNITS = [1e-15, 1.0, 1e12]


def clock_of(function, order=4):
    table = Slots()
    time = table.graph.input("time", "time", varies=True)
    node = function(Traced(table, table.of_node(time, ()))).node()
    return TimeFunctions(table.graph, time, [node], order, {}.get)


def switches(function, end, start=0.0):
    """The times at which a branch changes."""
    clock, found = clock_of(function), []
    clock.enter(start)
    for _ in range(1000):
        start = clock.next_switch(end)
        if start >= end:
            return found
        if clock.enter(start):
            found.append(start)
    pytest.fail("the search makes no headway")


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("width", [1.0, 1e-6, 1e-12])
def test_pulse_between_two_comparisons(unit, width):
    on, off = 3 * unit, (3 + width) * unit
    found = switches(lambda t: np.where((t > on) & (t < off), 1, 0), 1000 * unit)
    assert found == pytest.approx([on, off], rel=1e-15, abs=0)


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("width", [0.5, 1e-5, 1e-11])
@pytest.mark.parametrize("shape", [abs, np.square])
def test_pulse_in_one_comparison(unit, width, shape):
    found = switches(lambda t: np.where(shape(t / unit - 3) < shape(width), 1, 0), 1000 * unit)
    assert len(found) == (3 if shape is abs else 2)
    edges = [(3 - width) * unit, (3 + width) * unit]
    assert [found[0], found[-1]] == pytest.approx(edges, rel=1e-15, abs=0)


def test_nested_switches():
    found = switches(lambda t: np.maximum(abs(abs(t - 4) - 2), 1), 10)
    assert found == pytest.approx([1, 2, 3, 4, 5, 6, 7], rel=1e-15)


@pytest.mark.parametrize("unit", UNITS)
def test_periodic_switches(unit):
    found = switches(lambda t: np.sign(np.sin(t / unit)), 50 * unit)
    assert found == pytest.approx(math.pi * unit * np.arange(1, 16), rel=1e-15, abs=0)


def test_short_periodic_pulses_from_negative_times():
    found = switches(lambda t: np.where(np.cos(t) > math.cos(1e-3), 1, 0), 15, start=-10)
    expected = [2 * math.pi * k + side for k in range(-1, 3) for side in (-1e-3, 1e-3)]
    # So flat a crossing is exactly zero for a while, which is a branch of its own.
    assert found == pytest.approx(np.repeat(expected, 2), abs=1e-12)


def test_series_takes_the_branch_ahead():
    clock = clock_of(lambda t: np.where(t <= 1, np.exp(t), t * t), order=3)
    clock.enter(0.0)
    assert clock.series(1.0, 2.0, 3)[0] == pytest.approx(math.e * np.array([1, 2, 2, 4 / 3]))
    assert clock.enter(1.0)
    assert clock.series(1.0, 2.0, 3)[0].tolist() == [1, 4, 4, 0]
    assert not clock.enter(2.0)


def test_smooth_functions_have_no_switch():
    clock = clock_of(lambda t: np.sin(t) * np.exp(-3 * t))
    clock.enter(0.0)
    assert clock.next_switch(1e9) == 1e9
