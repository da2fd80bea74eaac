"""`save` and `load` of every stepper. As a script: goes on from the first leg, and saves again."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import fe_resum as fr

RTOL = 1e-8


def scalar_problem(comm, cells=4):
    domain = mesh.create_unit_square(comm, cells, cells)
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    u.interpolate(lambda x: np.cos(np.pi * x[0]) + x[1])
    return u, ufl.TestFunction(u.function_space), fem.Constant(domain, 0.0)


def heat(comm, cells=4):
    u, v, t = scalar_problem(comm, cells)
    F = ((fr.Dt(u) - ufl.sin(5 * t)) * v + 0.1 * inner(grad(u), grad(v))) * dx
    return fr.Stepper(F, u, t, rtol=RTOL), t, [u]


def wave(comm):
    u, v, t = scalar_problem(comm)
    velocity = fem.Function(u.function_space)
    F = (fr.Dt(fr.Dt(u)) * v + inner(grad(u), grad(v))) * dx
    return fr.Stepper(F, u, t, velocity=velocity, rtol=RTOL), t, [u, velocity]


def cavity(comm, projection="chorin"):
    domain = mesh.create_unit_square(comm, 4, 4)
    V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    u, p = fem.Function(V), fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    t, x = fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)
    domain.topology.create_connectivity(1, 2)
    walls = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
    flow = fr.NavierStokes(
        u,
        p,
        t,
        nu=0.01,
        bcs=[fem.dirichletbc(np.zeros(2), walls, V)],
        force=ufl.as_vector([5 * ufl.cos(t) * x[1] ** 2, 0]),
        projection=projection,
        rtol=RTOL,
    )
    return flow, t, [u, p]


def darcy_cavity(comm):
    return cavity(comm, "darcy")


PROBLEMS = [heat, wave, cavity, darcy_cavity]


def test_a_run_split_over_rank_counts_matches_an_unbroken_one(mpirun, tmp_path):
    for problem in PROBLEMS:
        stepper, _, _ = problem(MPI.COMM_SELF)
        stepper.solve(0.3)
        stepper.save(tmp_path / f"{problem.__name__}.npz")
    mpirun(2, __file__)
    for problem in PROBLEMS:
        unbroken, _, expected = problem(MPI.COMM_SELF)
        unbroken.solve(1.0)
        continued, t, fields = problem(MPI.COMM_SELF)
        continued.load(tmp_path / f"{problem.__name__}.npz")
        assert float(t.value) == 0.6
        continued.solve(1.0)
        for field, truth in zip(fields, expected, strict=True):
            error = np.linalg.norm(field.x.array - truth.x.array) / np.linalg.norm(truth.x.array)
            assert error < 10 * RTOL, problem.__name__


@pytest.mark.parametrize("problem", PROBLEMS)
def test_loading_goes_back_to_a_state_saved_while_sampling(problem, tmp_path):
    stepper, t, fields = problem(MPI.COMM_SELF)
    states = {}
    for time in stepper.sample([0.21, 0.5]):
        states[time] = np.concatenate([field.x.array for field in fields])
        if time == 0.21:
            stepper.save(tmp_path / "state.npz")
    stepper.load(tmp_path / "state.npz")
    assert float(t.value) == 0.21
    for time, expected in states.items():
        stepper.solve(time)
        found = np.concatenate([field.x.array for field in fields])
        assert np.linalg.norm(found - expected) < 10 * RTOL * np.linalg.norm(expected)


def test_a_refused_checkpoint_changes_nothing(tmp_path):
    heat(MPI.COMM_SELF, cells=3)[0].save(tmp_path / "mesh.npz")
    wave(MPI.COMM_SELF)[0].save(tmp_path / "wave.npz")
    stepper, t, (u,) = heat(MPI.COMM_SELF)
    stepper.solve(0.2)
    before = u.x.array.copy()
    for name in ("mesh.npz", "wave.npz", "absent.npz"):
        with pytest.raises(fr.CheckpointError):
            stepper.load(tmp_path / name)
    assert float(t.value) == 0.2
    assert np.array_equal(u.x.array, before)


if __name__ == "__main__":
    for problem in PROBLEMS:
        stepper, _, _ = problem(MPI.COMM_WORLD)
        stepper.load(f"{problem.__name__}.npz")
        stepper.solve(0.6)
        stepper.save(f"{problem.__name__}.npz")
