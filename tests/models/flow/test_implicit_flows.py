"""Velocity and pressure in one implicit step."""

import warnings

from mpi4py import MPI  # noqa: F401  (before DOLFINx, when this runs as a script)

import numpy as np
import pytest
import ufl
from flow_problems import Box, cavity, channel, distance, energy, gap, lshape, plug

import fe_resum as fr

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def check_a_pulsating_plug():
    box = Box(4)
    flow = plug(box, 1 + ufl.sin(3 * box.t), method="bdf", rtol=1e-8)
    for time in flow.sample(np.linspace(0.1, 3, 12)):
        assert gap(box.u, lambda x, t=time: [1 + np.sin(3 * t), 0]) < 2e-7
        assert gap(box.p, lambda x, t=time: [3 * np.cos(3 * t) * (1 - x[0])]) < 1e-6


def check_a_closed_cavity():
    boxes = Box(6), Box(6)
    for box, options in zip(boxes, ({"method": "bdf"}, {"order": 20, "rtol": 1e-9}), strict=True):
        box.nu.value = 0.02
        flow = cavity(box, ufl.min_value(2 * box.t, 1), projection="darcy", **options)
        flow.solve(2.0)
        box.force = flow.force_on(box.facets("y0"))
    assert gap(boxes[0].u, lambda x: [0, 0]) > 0.9
    assert np.abs(boxes[0].u.x.array - boxes[1].u.x.array).max() < 1e-5
    assert np.abs(boxes[0].p.x.array - boxes[1].p.x.array).max() < 1e-5
    assert boxes[0].force == pytest.approx(boxes[1].force, rel=1e-4)


@pytest.mark.parametrize("check", [check_a_pulsating_plug, check_a_closed_cavity])
def test_velocity_and_pressure_between_step_ends(check):
    check()


@pytest.mark.slow
def test_on_three_ranks(mpirun):
    assert mpirun(3, __file__).stdout.count("holds") == 3


@pytest.mark.parametrize("projection", ["chorin", "darcy"])
def test_a_fine_mesh_hands_over(projection):
    flow, u = lshape(48, projection=projection)
    flow.solve(2.0)
    assert [span.method for span in flow.stats.methods] == ["series", "bdf"]
    series, reference = lshape(48, projection="darcy", method="series")
    series.solve(2.0)
    assert energy(u) == pytest.approx(energy(reference), rel=1e-5)


def test_the_split_goes_on_after_the_implicit_step(tmp_path):
    box = Box(12)
    flow = channel(box, projection="chorin")
    flow.solve(5.0)
    assert flow.stats.methods[-1].method == "bdf"
    flow.save(tmp_path / "state.npz")
    steady = box.u.x.array.copy()
    series = channel(box, projection="chorin", method="series")
    series.load(tmp_path / "state.npz")
    series.solve(5.01)
    assert distance(box.u.x.array, steady) < 1e-6
    assert gap(box.u, lambda x: [4 * x[1] * (1 - x[1]), 0]) < 1e-6
    assert gap(box.p, lambda x: [8 * (1 - x[0])]) < 1e-4


def test_the_pressure_in_a_resting_fluid_is_followed_between_the_steps():
    box = Box(3)
    flow = box.flow(box.fixed([0, 0]), force=[ufl.sin(box.t), -1], method="bdf")
    for time in flow.sample(np.linspace(0.5, 30, 40)):
        assert gap(box.p, lambda x, t=time: [np.sin(t) * (x[0] - 0.5) - x[1] + 0.5]) < 1e-5


def test_unbalanced_inflow_is_refused():
    box = Box(4)
    inflow = ufl.max_value(box.t - 1, 0) ** 3
    flow = box.flow(box.fixed([inflow * (1 - box.x[0]), 0]), method="bdf")
    with pytest.raises(fr.OptionError, match="inflow and outflow differ"):
        flow.solve(2.0)


if __name__ == "__main__":
    check_a_pulsating_plug()
    check_a_closed_cavity()
    print("holds")


@pytest.mark.parametrize("options", [{}, {"method": "bdf"}, {"projection": "chorin"}], ids=str)
def test_a_late_smooth_start_from_rest(options):
    """Until t = 4 the inflow is only the rounding error of `1 + tanh`."""
    box = Box(4)
    flow = plug(box, (1 + ufl.tanh((box.t - 5) / 0.2)) / 2, **options)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of the split's error
        for _ in flow.steps(5.1):
            assert flow.stats.solves < 2000
    allowed = 0.1 if "projection" in options else 1e-5
    assert gap(box.u, lambda x: [(1 + np.tanh(0.5)) / 2, 0]) < allowed
