"""Interfaces against exact shapes."""

import json
from pathlib import Path

from mpi4py import MPI

import level_set_cases
import numpy as np
import pytest
import ufl
from dolfinx import fem
from level_set_cases import circle, field, reversing_vortex
from scipy.integrate import solve_ivp

import fe_resum as fr
from fe_resum.models.level_set.contour import ContourFinder
from fe_resum.models.level_set.distance import make_signed_distance

ROOT = Path(__file__).parents[3]
BALLS = {1: (0.6, 2), 2: (np.pi * 0.09, 0.6 * np.pi), 3: (0.036 * np.pi, 0.36 * np.pi)}


def nodes(phi):
    return phi.function_space.tabulate_dof_coordinates().T


def contour_of(phi):
    return ContourFinder(phi.function_space)(phi.x.array)


@pytest.mark.parametrize(
    ("cell_type", "degree"),
    [
        ("interval", 2),
        ("triangle", 2),
        ("triangle", 3),
        ("quadrilateral", 2),
        ("tetrahedron", 2),
        ("hexahedron", 2),
    ],
)
def test_measures_and_distance_of_a_ball(cell_type, degree):
    phi, _ = field(lambda x: x[0], 9, cell_type, degree)
    dimension = phi.function_space.mesh.topology.dim
    radii = np.linalg.norm(nodes(phi)[:dimension] - 0.48, axis=0)
    phi.x.array[:] = 7 * (radii**2 - 0.09)
    before = contour_of(phi)
    assert (before.inside, before.sizes.sum()) == pytest.approx(BALLS[dimension], rel=1e-2)
    make_signed_distance(phi, before)
    after = contour_of(phi)
    assert np.abs(phi.x.array - (radii - 0.3)).max() < 2e-3
    assert after.inside == pytest.approx(before.inside, rel=4e-3)
    assert np.abs(np.linalg.norm(after.gradients, axis=1) - 1).max() < 0.1


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("cell_type", ["triangle", "tetrahedron", "hexahedron"])
def test_a_plane_is_measured_exactly(cell_type, seed):
    a, b = np.random.default_rng(seed).uniform(-0.2, 0.2, 2) * (seed > 0)  # seed 0: through nodes
    phi, _ = field(lambda x: x[0] - 0.5 - a * x[1] - b * x[2], 2, cell_type, 1)
    b *= cell_type != "triangle"
    contour = contour_of(phi)
    assert contour.inside == pytest.approx(0.5 + (a + b) / 2, rel=1e-12)
    assert contour.sizes.sum() == pytest.approx(np.sqrt(1 + a**2 + b**2), rel=1e-7)


def test_a_drop_between_the_nodes_is_found():
    phi, _ = field(lambda x: (x[0] - 0.25) ** 2 + (x[1] - 0.25) ** 2 - 0.09, 1)
    assert phi.x.array.min() > 0
    assert contour_of(phi).inside == pytest.approx(0.26, rel=0.1)


def test_curved_cells():
    domain = fr.read_mesh(ROOT / "meshes/cylinder.msh", MPI.COMM_SELF).mesh
    phi = fem.Function(fem.functionspace(domain, ("Lagrange", 2)))
    phi.interpolate(lambda x: x[0] - 0.2)
    contour = contour_of(phi)
    assert contour.inside == pytest.approx(0.082 - np.pi * 0.05**2 / 2, rel=1e-4)
    assert contour.sizes.sum() == pytest.approx(0.31, rel=1e-3)


def test_repeated_reinitialisation_keeps_the_interface():
    def ellipse(x):
        return ((x[0] - 0.5) / 0.35) ** 2 + ((x[1] - 0.5) / 0.15) ** 2 - 1

    phi, t = field(ellipse, 24)
    level_set = reversing_vortex(phi, t)
    for _ in range(20):
        level_set.reinitialize()
    assert level_set.inside_measure() == pytest.approx(np.pi * 0.35 * 0.15, rel=1e-3)
    assert np.abs(ellipse(contour_of(phi).points.T)).max() < 0.01


def stretched_length():
    """The length of the circle at t = 0.5 in the reversing vortex, from particles."""

    def velocity(t, z):
        x, y = np.pi * z.real, np.pi * z.imag
        swirl = -(np.sin(x) ** 2) * np.sin(2 * y) + 1j * np.sin(2 * x) * np.sin(y) ** 2
        return np.cos(np.pi * t) * swirl

    start = 0.5 + 0.7j + 0.2 * np.exp(2j * np.pi * np.linspace(0, 1, 1000))
    return np.abs(np.diff(solve_ivp(velocity, (0, 0.5), start, rtol=1e-8).y[:, -1])).sum()


@pytest.mark.parametrize("reinitialize", [False, True])
def test_the_reversed_vortex_returns_the_circle(reinitialize):
    phi, t = field(circle, 24)
    level_set = reversing_vortex(phi, t, reinitialize=reinitialize, rtol=1e-4)
    level_set.solve(0.5)
    assert level_set.interface_measure() == pytest.approx(stretched_length(), rel=1e-3)
    slopes = np.linalg.norm(contour_of(phi).gradients, axis=1)
    assert (np.abs(slopes - 1).max() < 0.1) == reinitialize
    level_set.solve(1.0)
    assert level_set.inside_measure() == pytest.approx(0.04 * np.pi, rel=2e-3)
    assert np.abs(circle(contour_of(phi).points.T)).max() < 2e-3


def test_inflow_brings_a_wave_in_at_order_two_and_a_half():
    errors = []
    for cells in (6, 12):
        phi, t = field(lambda x: np.sin(4 * x[0] + 2 * x[1]), cells, "triangle")
        x = ufl.SpatialCoordinate(phi.function_space.mesh)
        wave = ufl.sin(4 * x[0] + 2 * x[1] - 5 * t)
        fr.LevelSet(phi, t, velocity=(1.0, 0.5), inflow=wave).solve(1.5)
        errors.append(np.abs(phi.x.array - np.sin([4, 2, 0] @ nodes(phi) - 7.5)).mean())
    assert errors[1] < min(errors[0] / 2**2.5, 1e-3)


def test_a_ball_moves_in_three_dimensions():
    def ball(x, height=0.4):
        return np.sqrt((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 + (x[2] - height) ** 2) - 0.3

    phi, t = field(lambda x: 2 * ball(x), 6, "tetrahedron")
    level_set = fr.LevelSet(phi, t, velocity=(0, 0, 1), inflow=0.3, reinitialize=True, rtol=1e-3)
    level_set.solve(0.2)
    assert level_set.inside_measure() == pytest.approx(BALLS[3][0], rel=0.05)
    assert np.abs(ball(contour_of(phi).points.T, 0.6)).max() < 0.02


def test_a_steady_velocity_may_use_the_shifted_summation():
    results = []
    for summation in ("pade", "shifted"):
        phi, t = field(circle, 8)
        options = {"inflow": phi.copy(), "summation": summation, "rtol": 1e-8}
        fr.LevelSet(phi, t, velocity=(0.2, -1.0), **options).solve(0.3)
        results.append(phi.x.array)
    assert results[1] == pytest.approx(results[0], abs=1e-7)


def test_a_velocity_function_may_change_between_calls_and_may_not_leak():
    phi, t = field(circle)
    velocity = fem.Function(fem.functionspace(phi.function_space.mesh, ("Lagrange", 1, (2,))))
    closed = fr.LevelSet(phi, t, velocity=velocity)
    closed.solve(1.0)
    assert phi.x.array == pytest.approx(circle(nodes(phi)), abs=1e-14)
    velocity.x.array[1::2] = -1.0
    with pytest.raises(fr.OptionError, match="inflow="):
        closed.solve(1.2)
    level_set = fr.LevelSet(phi, t, velocity=velocity, inflow=phi.copy(), reinitialize=True)
    level_set.solve(1.2)
    velocity.x.array[::2] = 1.0
    level_set.solve(1.3)
    assert np.abs(circle(contour_of(phi).points.T, (0.6, 0.4))).max() < 2e-3


def test_a_restart_goes_on_alike(tmp_path):
    runs = []
    for restarted in (False, True):
        phi, t = field(circle)
        t.value = 0.5  # from rest
        level_set = reversing_vortex(phi, t, rtol=1e-9, max_step=0.05)
        if restarted:
            level_set.load(tmp_path / "state.npz")
        else:
            level_set.solve(0.7)
            level_set.save(tmp_path / "state.npz")
        level_set.solve(0.75)
        runs.append(phi.x.array)
    assert runs[0] == pytest.approx(runs[1], abs=1e-7)


def test_no_interface():
    phi, t = field(lambda x: -2 + x[0])
    level_set = reversing_vortex(phi, t, reinitialize=True)
    level_set.reinitialize()
    level_set.solve(0.1)
    assert (level_set.inside_measure(), level_set.interface_measure()) == pytest.approx((1, 0))
    assert phi.x.array.max() < -0.99


def test_bad_arguments():
    phi, t = field(circle, 2)
    broken = fem.Function(fem.functionspace(phi.function_space.mesh, ("DG", 1)))
    for function, options, message in (
        (broken, {"velocity": (0, 0)}, "Lagrange"),
        (phi, {"velocity": 1.0}, "vector of 2"),
        (phi, {"velocity": lambda x: x}, "vector of 2"),
        (phi, {"velocity": (1, 0), "inflow": (1, 2)}, "inflow must be"),
    ):
        with pytest.raises(fr.OptionError, match=message):
            fr.LevelSet(function, t, **options)


def test_three_ranks_agree_with_one(mpirun):
    output = mpirun(3, level_set_cases.__file__).stdout
    assert json.loads(output) == pytest.approx(level_set_cases.figures(MPI.COMM_SELF), rel=1e-4)


def test_demo_compresses_the_circle_and_lets_it_out(mpirun, tmp_path):
    options = "--case compression --cells 10 --frames 2 --reinitialize --output out --no-picture"
    mpirun(1, ROOT / "demos/level_set.py", *options.split())
    summary = json.loads((tmp_path / "out/run-001/summary.json").read_text())
    assert abs(summary["change of area"]) < 2e-3
    assert summary["length of the interface"] == pytest.approx(0.8 * np.pi, rel=2e-3)
