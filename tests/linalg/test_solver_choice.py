from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import solver_cases
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

import fe_resum as fr
from fe_resum.linalg.ldu.solver import DirectSolver
from fe_resum.linalg.matrix import Matrix
from fe_resum.linalg.solver import LinearSolver, SolverSettings
from fe_resum.numerics.statistics import Statistics


@pytest.mark.parametrize("check", solver_cases.CHECKS)
def test_on_one_rank(check):
    check()


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_on_several_ranks(mpirun, ranks):
    mpirun(ranks, "-m", "mpi4py", Path(solver_cases.__file__))


def test_a_mass_factor_leaves_out_only_what_is_below_rounding():
    def factor(centre):
        line = scipy.sparse.diags_array([-1.0, centre, -1.0], offsets=[-1, 0, 1], shape=(70, 70))
        rows = scipy.sparse.kronsum(line, line, format="csr")
        matrix = Matrix(rows, 4900, solver_cases.COMM)
        solver = LinearSolver(matrix, "mass", SolverSettings(None, "", 2, Statistics()))
        known = np.random.default_rng(0).uniform(1, 2, 4900)
        return solver.method._factor.counts.values, np.abs(solver.solve(rows @ known) - known).max()

    (few, error), (many, _) = factor(10.0), factor(2.0)
    assert few < 0.95 * many
    assert error < 1e-14


def decay(**options):
    domain = mesh.create_unit_square(solver_cases.COMM, 6, 6)
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    u.interpolate(lambda x: 1 + x[0] * x[1])
    initial = u.x.array.copy()
    form = (fr.Dt(u) + u) * ufl.TestFunction(u.function_space) * ufl.dx
    stepper = fr.Stepper(form, u, fem.Constant(domain, 0.0), rtol=1e-9, **options)
    stepper.solve(1.0)
    np.testing.assert_allclose(u.x.array, initial / np.e, rtol=1e-8)
    return stepper._system.inverse._solver.method


def test_petsc_options_reach_the_solver_and_leave_no_trace():
    assert isinstance(decay(), DirectSolver)
    method = decay(petsc_options={"ksp_type": "cg", "pc_type": "bjacobi", "sub_pc_type": "icc"})
    assert solver_cases.petsc_names(method) == ("cg", "bjacobi")
    assert not PETSc.Options("fe_resum_").getAll()


def test_options_from_the_command_line_choose_the_method():
    database = PETSc.Options("mine_")
    database["pc_type"] = "sor"
    try:
        assert solver_cases.petsc_names(decay(petsc_options_prefix="mine_"))[1] == "sor"
        assert isinstance(decay(), DirectSolver)
    finally:
        del database["pc_type"]


def test_an_iteration_that_stops_short_is_an_error():
    with pytest.raises(fr.StepFailure, match="petsc_options"):
        decay(petsc_options={"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2})
