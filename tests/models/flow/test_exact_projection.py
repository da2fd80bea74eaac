"""The default is exact on any mesh, and the split says when it is not."""

import warnings

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from flow_problems import Box, cavity, distance, gap, lshape, plug

import fe_resum as fr
from fe_resum.models.flow import projections

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GRADIENTS = {"ksp_type": "cg", "pc_type": "jacobi"}


def tilted_tank(**options):
    """The errors in velocity and pressure. A uniform force is a gradient, so nothing moves."""
    box = Box(6)
    box.nu.value = 1e-6
    gravity = 9.81 * ufl.as_vector([ufl.sin(0.1 * box.t), -ufl.cos(0.1 * box.t)])
    box.flow(box.fixed([0, 0]), force=gravity, **options).solve(2.5)
    final = 9.81 * np.array([np.sin(0.25), -np.cos(0.25)])
    return gap(box.u, lambda x: (0, 0)), gap(box.p, lambda x: [final @ (x[:2] - 0.5)])


def slow_plug(**options):
    """The same, over the amplitude."""
    box, amplitude = Box(6), 1e-3
    box.nu.value = 1e-6
    plug(box, amplitude * ufl.sin(3 * box.t), **options).solve(2.5)
    velocity = gap(box.u, lambda x: (amplitude * np.sin(7.5), 0))
    pressure = gap(box.p, lambda x: [3 * amplitude * np.cos(7.5) * (1 - x[0])])
    return velocity / amplitude, pressure / amplitude


def check_the_default_is_exact():
    for case in (tilted_tank, slow_plug):
        assert max(case()) < 1e-5


def check_a_large_system_is_iterated():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(projections._LARGEST_SADDLE, 2, 0)
        box = Box(3)
        flow = plug(box, 1 + ufl.sin(box.t), nu=box.nu / 1000)
        flow.solve(0.1)
    assert flow._system.inverse._solver.method.is_iterative
    assert gap(box.u, lambda x: (1 + np.sin(0.1), 0)) < 1e-6
    assert gap(box.p, lambda x: [np.cos(0.1) * (1 - x[0])]) < 1e-5


def check_the_split_warns_once():
    for case in (tilted_tank, slow_plug):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert case(projection="chorin", method="series")[0] > 0.05
        found = [str(w.message) for w in caught if w.category is UserWarning]
        assert len(found) == (MPI.COMM_WORLD.rank == 0)
        assert all("Leave out projection" in message for message in found)


def five_tetrahedra(**options):
    """They fill a cube, and four of them have three faces on the walls. The fifth is split."""
    corners = np.array([[x, y, z] for x in (0.0, 1.0) for y in (0.0, 1.0) for z in (0.0, 1.0)])
    inner = [[8, *face] for face in ([0, 3, 5], [0, 3, 6], [0, 5, 6], [3, 5, 6])]
    cells = np.array([[1, 0, 3, 5], [2, 0, 3, 6], [4, 0, 5, 6], [7, 3, 5, 6], *inner])
    element = basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,))
    points, own = np.vstack([corners, [0.5, 0.5, 0.5]]), slice(0 if MPI.COMM_WORLD.rank else None)
    domain = mesh.create_mesh(MPI.COMM_WORLD, cells[own], ufl.Mesh(element), points[own])
    V = fem.functionspace(domain, ("Lagrange", 2, (3,)))
    u, p = fem.Function(V), fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    t, nu = fem.Constant(domain, 0.0), fem.Constant(domain, 0.1)
    lid = fem.locate_dofs_geometrical(V, lambda x: np.abs(x.T - [0.5, 0.5, 1]).max(axis=1) < 0.1)
    walls = fem.locate_dofs_geometrical(V, lambda x: np.abs(x - 0.5).max(axis=0) > 0.49)
    bcs = [fr.dirichletbc([0, 0, 0], walls, V), fr.dirichletbc([1, 0, 0], lid, V)]
    flow = fr.NavierStokes(u, p, t, nu=nu, bcs=bcs, **options)
    return np.array([np.append(u.x.array, p.x.array) for _ in flow.sample([0.1, 20.0, 40.0])])


def check_cells_without_free_velocity():
    series = five_tetrahedra(method="series")
    assert series[2] == pytest.approx(series[1], abs=1e-4)
    assert five_tetrahedra(method="bdf") == pytest.approx(series, abs=1e-4)


def test_the_split_on_cells_without_free_velocity():
    exact = five_tetrahedra()
    assert five_tetrahedra(petsc_options=GRADIENTS) == pytest.approx(exact, abs=1e-4)
    assert five_tetrahedra(projection="chorin")[1:] == pytest.approx(exact[1:], abs=1e-4)


def check_more_pressures_than_free_velocities():
    """Two triangles have two free velocity dofs, which four pressure dofs hold still."""
    box = Box(1)
    box.flow(box.fixed([0, 0]), force=[ufl.sin(box.t) * box.x[1], -1]).solve(1.0)
    assert gap(box.u, lambda x: (0, 0)) < 1e-12
    # No velocity can undo all of this lid's divergence.
    cavity(box, ufl.sin(box.t)).solve(1.5)
    assert 0.9 < gap(box.u, lambda x: (0, 0)) < 1
    with pytest.raises(fr.MeshError, match="pressure is not determined"):
        cavity(box, method="bdf")


CHECKS = [
    check_the_default_is_exact,
    check_a_large_system_is_iterated,
    check_the_split_warns_once,
    check_cells_without_free_velocity,
    check_more_pressures_than_free_velocities,
]


@pytest.mark.parametrize("check", CHECKS)
def test_on_one_rank(check):
    check()


def test_on_two_ranks(mpirun):
    assert mpirun(2, __file__).stdout.count("holds") == 2


def test_a_solver_for_definite_matrices_is_given_none_other():
    for case in (tilted_tank, slow_plug):
        assert max(case(petsc_options=GRADIENTS)) < 1e-5


def test_a_checkpoint_of_the_split_loses_its_divergence(tmp_path):
    box = Box(4)
    box.nu.value = 0.01
    split = plug(box, ufl.sin(3 * box.t), projection="chorin")
    split.solve(0.5)
    split.save(tmp_path / "state.npz")
    before = box.u.x.array.copy()
    flow = plug(box, ufl.sin(3 * box.t))
    flow.load(tmp_path / "state.npz")
    flow.solve(0.5)
    assert 1e-4 < distance(box.u.x.array, before) < 2e-2
    flow.solve(0.6)
    divergence = fem.form(ufl.div(box.u) * ufl.TestFunction(box.p.function_space) * ufl.dx)
    assert np.abs(fem.assemble_vector(divergence).array).max() < 1e-12


def test_short_steps_from_rest_draw_no_warning():
    lshape(16, projection="chorin", method="series", max_step=3e-3)[0].solve(0.12)


if __name__ == "__main__":
    for check in CHECKS:
        check()
    print("holds")
