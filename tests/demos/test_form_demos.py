import json
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

DEMOS = Path(__file__).parents[2] / "demos"


@pytest.fixture
def demo(mpirun, tmp_path):
    def run(name, *arguments):
        mpirun(1, DEMOS / f"{name}.py", "--output", "out", "--no-picture", *arguments)
        return json.loads((tmp_path / "out/run-001/summary.json").read_text())

    return run


def test_allen_cahn_disc_shrinks_by_curvature(demo):
    found = demo("allen_cahn", "--frames", 10)
    sharp = found["the same for a sharp interface"]
    assert found["half the area is left at"] == pytest.approx([sharp], rel=0.02)
    assert found["greatest change of energy between frames"] < 0


@pytest.mark.parametrize("method", ["auto", "series"])
def test_cahn_hilliard_keeps_mass_and_loses_energy(demo, method):
    found = demo("cahn_hilliard", "--cells", 16, "--width", 0.04, "--method", method)
    first, last = found["first and last energy"]
    assert found["drift of mass"] < 1e-11
    assert found["greatest change of energy between frames"] < 0
    assert last < 0.8 * first
    assert found["methods"][-1][0] == ("series" if method == "series" else "bdf")
    assert found["factorizations"] == 1 or method == "auto"


def test_elastic_beam_keeps_its_energy(demo):
    found = demo("elastodynamics", "--cells", 2, "--rtol", 1e-7)
    lowest, highest = found["lowest and highest tip deflection"]
    assert found["drift of energy"] < 1e-7
    assert lowest < -0.25 and highest > 0.25  # More than the beam is thick.


def test_consolidation_follows_terzaghi(demo):
    found = demo("consolidation", "--frames", 2)
    # At the time factor 0.5, the tables of soil mechanics give 76.4% and a pressure of 0.371.
    assert found["first pressure at the base"] == pytest.approx(1e5, rel=1e-6)
    assert found["settlement"] == pytest.approx(0.0764, rel=5e-4)
    assert found["last pressure at the base"] == pytest.approx(37_100, rel=1e-3)
    assert found["settlement"] == pytest.approx(found["Terzaghi's settlement"], rel=1e-4)
    assert found["last pressure at the base"] == pytest.approx(
        found["Terzaghi's pressure"], rel=2e-4
    )


def wall_by_finite_volumes(nodes=241):
    """Both surfaces' temperatures at every minute, exact in time."""
    air = [17, 15, 14, 16, 20, 24, 28, 30, 29, 26, 22, 19, 17]
    sun = [0, 0, 20, 110, 330, 520, 540, 380, 150, 30, 0, 0]
    spacing = 0.24 / (nodes - 1)
    slopes = np.diff(np.eye(nodes), axis=0)
    # The state is followed by the outer load, its slope, and the number 1.
    matrix = np.zeros((nodes + 3, nodes + 3))
    matrix[:nodes, :nodes] = -0.8 / spacing * slopes.T @ slopes
    matrix[0, [0, nodes]] += -25, 1
    matrix[nodes - 1, [nodes - 1, -1]] += -7.7, 7.7 * 20
    matrix[:nodes] /= 1.6e6 * spacing * np.r_[0.5, np.ones(nodes - 2), 0.5][:, np.newaxis]
    matrix[nodes, nodes + 1] = 1
    minute, state, surfaces = expm(60 * matrix), np.full(nodes + 3, 20.0), []
    for row in range(12):
        state[nodes:] = 25 * air[row] + 0.7 * sun[row], 25 * (air[row + 1] - air[row]) / 7200, 1
        for _ in range(120):
            state = minute @ state
            surfaces.append(state[[0, nodes - 1]])
    return np.array(surfaces)


def test_wall_follows_the_weather(demo):
    found, surfaces = demo("weather_wall", "--frames", 2), wall_by_finite_volumes()
    assert found["highest temperature outside and inside"] == pytest.approx(
        surfaces.max(0), abs=1e-3
    )
    assert found["at the hours"] == pytest.approx((surfaces.argmax(0) + 1) / 60, abs=0.02)
    assert found["last temperature outside and inside"] == pytest.approx(surfaces[-1], abs=1e-3)


def test_taylor_green_vortices_decay_as_they_should(demo):
    found = demo("taylor_green", "--cells", 24, "--frames", 2)
    assert found["their energy over the first"] == pytest.approx(np.exp(-0.4), rel=3e-4)
    assert found["relative error of the vortices"] < 5e-3
    assert found["relative error of the pressure"] < 3e-2
