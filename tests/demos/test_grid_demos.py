import runpy
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from fe_resum.wavelets import CurlBasis

ROOT = Path(__file__).parents[2]


def load(path):
    return SimpleNamespace(**runpy.run_path(ROOT / f"{path}.py"))


def distance_from_runge_kutta(state, rate, start, end):
    expected = solve_ivp(rate, (0, end), start, "DOP853", rtol=1e-9, atol=1e-11).y[:, -1]
    return np.linalg.norm(state - expected) / np.linalg.norm(expected)


def test_the_mac_cavity_matches_ghia():
    demo, ghia = load("demos/mac_cavity"), load("validation/_ghia")
    cavity = demo.Cavity(64, 100)
    positions, *lines = cavity.centre_lines(demo.run(cavity, 20)[0])
    tables = ghia.horizontal_velocity(100), ghia.vertical_velocity(100)
    for line, (points, values) in zip(lines, tables, strict=True):
        assert np.interp(points, positions, line) == pytest.approx(values, abs=0.02)


def test_the_mac_cavity_runs_at_a_high_reynolds_number():
    demo = load("demos/mac_cavity")
    cavity = demo.Cavity(32, 12_500)
    state, _ = demo.run(cavity, 10)
    u, v = cavity.faces(state)
    assert np.abs(np.diff(u, axis=0) + np.diff(v, axis=1)).max() < 1e-10
    assert distance_from_runge_kutta(state, cavity.rate, cavity.at_rest, 10) < 1e-4


def test_weno_is_of_fifth_order():
    demo = load("demos/weno_vortex")

    def error(points):
        vortex = demo.Vortex(points)
        x, y = vortex.x
        u = -2 * np.sin(np.pi * x) ** 2 * np.sin(np.pi * y) * np.cos(np.pi * y)
        v = 2 * np.sin(np.pi * x) * np.cos(np.pi * x) * np.sin(np.pi * y) ** 2
        phi = np.exp(3 * x - 2 * y)
        rate = vortex.rate(0, phi.ravel()).reshape(x.shape)
        return np.abs(rate + (3 * u - 2 * v) * phi)[(np.abs(vortex.x - 0.5) < 0.3).all(0)].max()

    assert np.log2(error(33) / error(65)) > 4.8


@pytest.mark.parametrize("tolerance", [1e-4, 1e-6])
def test_the_weno_series_converges_to_runge_kutta(tolerance):
    demo = load("demos/weno_vortex")
    vortex = demo.Vortex(32)
    phi, _ = demo.run(vortex, 1, tolerance=tolerance)
    assert distance_from_runge_kutta(phi, vortex.rate, vortex.circle, 1) < 10 * tolerance


@pytest.mark.slow
def test_the_vortices_merge():
    demo, basis = load("demos/wavelet_vortex_merger"), CurlBasis(64)
    (start, end), _ = demo.run(basis, np.array([0.0, 40]))
    assert basis.vorticity(start, [3 / 8, 1 / 2]) == pytest.approx(np.pi, rel=0.03)
    assert [demo.strong_vortices(basis, state) for state in (start, end)] == [2, 1]


def test_the_tubes_lose_the_energy_they_dissipate():
    demo, basis = load("demos/wavelet_vortex_tubes"), CurlBasis(16, dimension=3)
    times, states = demo.run(basis, 6)
    energy, dissipation = demo.budget(basis, states)
    assert energy[-1] < 0.9 * energy[0]
    assert demo.imbalance(times, energy, dissipation) < 1e-5


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("mac_cavity", "--cells=9"),
        ("weno_vortex", "--points=16"),
        ("wavelet_vortex_merger", "--cells=16"),
        ("wavelet_vortex_tubes", "--cells=6"),
    ],
)
def test_the_command_line_draws_a_picture(name, size, tmp_path):
    picture = tmp_path / "new" / "picture.png"
    load(f"demos/{name}").main([size, "--end=0.5", f"--picture={picture}"])
    plt.close("all")
    assert plt.imread(picture).std() > 0.02
