"""Matrices and whole runs on a PETSc without MUMPS, on any number of ranks."""

import runpy
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from lean_petsc import BARE, SPACK, without
from refill_cases import PROMISED, Case, grid, saddle
from solver_cases import grid_mass, solved

import fe_resum as fr
from fe_resum.linalg import choice, gathered
from fe_resum.linalg.candidates import Direct
from fe_resum.linalg.ldu.solver import TooLarge
from fe_resum.linalg.solver import UnsolvableMatrix

Box = runpy.run_path(Path(__file__).parents[2] / "validation/_flow_cases.py")["Box"]
COMM = MPI.COMM_WORLD
BUILDS = {"spack": SPACK, "bare": BARE}


@contextmanager
def large_run_on(build):
    """As on many ranks with a large mesh, where our own factorisation gives up."""

    def give_up(*_):
        raise TooLarge

    with without(BUILDS[build]), pytest.MonkeyPatch.context() as patch:
        patch.setattr(Direct, "factorised", give_up)
        patch.setattr(choice, "_LARGEST_REDUNDANT", 0)
        yield


def check_zero_and_tiny_pivots():
    for corner in (0.0, 1e-17):
        solved(np.kron(np.eye(6), [[corner, 1], [2, corner]]), block=2)
    random = np.random.default_rng(0)
    for size in (1, 2, 9, 60):
        entries = random.normal(size=(size, size)) * (random.random((size, size)) < 3 / size)
        dense = entries + np.diag(1 + abs(entries).sum(axis=1))
        solved(random.permutation(dense))


def check_saddle_matrices_in_any_units():
    flow, pressures = saddle(sum(grid(10)))
    case = Case(flow)
    units = [np.where(pressures, unit, 1.0) for unit in (1, 1e-20, 1e25)]
    methods = [case.solved(flow, rows, columns, PROMISED) for rows in units for columns in units]
    assert len({method.work() for method in methods}) == 1  # the same fill


def check_singular_matrices_are_refused_and_then_mended():
    mass, laplace, _ = grid(6)
    kept = np.arange(36) != 20
    crowded = mass.copy()  # no line is empty, but three rows share two columns
    crowded[:3, 2:] = 0
    twins = np.kron(np.eye(18), np.ones((2, 2)))  # a pivot cancels exactly
    for dense in (laplace, 0 * mass, mass * kept, (mass * kept).T, crowded, twins):
        with pytest.raises(UnsolvableMatrix, match=r"is singular$"):
            solved(dense, "laplace")
        case = Case(mass + twins)
        case.solved(mass)
        with pytest.raises(UnsolvableMatrix, match=r"is singular$"):
            case.factorise(dense)
        case.solved(mass)


def check_a_missing_package_in_the_options_is_named():
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    with pytest.raises(fr.OptionError, match=r"no solver for .*mumps.*Without petsc_options"):
        solved(grid_mass(4), options=options)


def check_a_lack_of_memory_is_no_singularity():
    def exhausted(*_, **__):
        raise MemoryError

    with without(BARE), pytest.MonkeyPatch.context() as patch:
        patch.setattr(gathered, "splu", exhausted)
        with pytest.raises(fr.Error, match="more memory"):
            solved(np.kron(np.eye(6), [[0, 1], [2, 0]]), block=2)


def square():
    domain = mesh.create_unit_square(COMM, 4, 4)
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 2)))
    return u, ufl.TestFunction(u.function_space), fem.Constant(domain, 0.0)


def check_heat_with_each_method():
    for method in ("series", "shifted", "bdf"):
        u, v, t = square()
        V = u.function_space
        u.interpolate(lambda x: x[0] ** 2)
        start, x = u.x.array.copy(), ufl.SpatialCoordinate(V.mesh)
        ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
        bcs = [fr.dirichletbc(x[0] ** 2 + 2 * t, ends, V)]
        form = (fr.Dt(u) * v + ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
        fr.Stepper(form, u, t, bcs=bcs, method=method, rtol=1e-8).solve(0.05)
        np.testing.assert_allclose(u.x.array, start + 0.1, atol=1e-7)


def check_a_singular_form_is_refused_in_words():
    u, v, t = square()
    weight = ufl.conditional(ufl.SpatialCoordinate(u.function_space.mesh)[0] < 0.5, 1, 0)
    for method in ("auto", "series", "shifted", "bdf"):
        with pytest.raises(fr.Error, match="singular"):
            fr.Stepper(weight * (fr.Dt(u) + u) * v * ufl.dx, u, t, method=method).solve(1.0)


def check_flows():
    """Uniform flow at the speed sin(t), through an open end and through a closed box."""
    for options in ({"projection": "darcy"}, {"projection": "chorin"}, {"method": "bdf"}):
        for sides, level in (("x0", 1.0), ("x0 x1", 0.5)):
            box = Box(3)
            walls = box.fixed(0, "y0 y1", component=1)
            flow = box.flow(box.fixed([ufl.sin(box.t), 0], sides), walls, rtol=1e-7, **options)
            flow.solve(0.02)
            assert np.abs(box.u.x.array.reshape(-1, 2) - [np.sin(0.02), 0]).max() < 1e-6
            x = box.p.function_space.tabulate_dof_coordinates()[:, 0]
            np.testing.assert_allclose(box.p.x.array, np.cos(0.02) * (level - x), atol=1e-4)


CHECKS = [check for name, check in list(globals().items()) if name.startswith("check_")]

if __name__ == "__main__":
    for build in BUILDS:
        with large_run_on(build):
            for check in CHECKS:
                check()
