"""Checks of the linear solvers against dense algebra, on any number of ranks."""

from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse
from lean_petsc import BARE, without

from fe_resum.linalg import choice
from fe_resum.linalg.ldu import solver as direct_solver
from fe_resum.linalg.ldu.solver import DirectSolver
from fe_resum.linalg.matrix import Matrix
from fe_resum.linalg.solver import LinearSolver, SolverSettings, UnsolvableMatrix
from fe_resum.numerics.statistics import Statistics

COMM = MPI.COMM_WORLD


@contextmanager
def iterating():
    """Has iterations seem cheapest, however small the matrix."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choice, "_SMALLEST_RANKED", 0)
        patch.setattr(choice, "_ITERATION_HANDICAP", 1e-9)
        yield


def own_rows(size, block=1):
    """This rank's share. Rank 1 of 3 owns nothing."""
    nodes = size // block
    ends = block * np.array(
        {1: [0, nodes], 3: [0, nodes // 3, nodes // 3, nodes]}.get(COMM.size, [])
    )
    ends = ends if len(ends) else block * np.linspace(0, nodes, COMM.size + 1).astype(int)
    return slice(*ends[COMM.rank : COMM.rank + 2])


def solved(dense, kind="general", *, block=1, options=None, dimension=2, right_side=None):
    """The solver's method, once its solution has matched NumPy's."""
    own = own_rows(len(dense), block)
    matrix = Matrix(scipy.sparse.csr_array(dense[own]), own.stop - own.start, COMM)
    solver = LinearSolver(matrix, kind, SolverSettings(options, "case_", dimension, Statistics()))
    for seed in range(2):
        known = np.random.default_rng(seed).uniform(1, 2, len(dense))
        given = dense @ known if right_side is None else right_side
        exact = np.linalg.solve(dense, given)
        np.testing.assert_allclose(solver.solve(given[own]), exact[own], rtol=1e-9)
    spoilt = solver.solve(np.full(own.stop - own.start, np.nan))
    assert np.isnan(spoilt).all()
    return solver.method


def petsc_names(method):
    return method.ksp.getType(), method.ksp.getPC().getType()


def multigrids(method):
    return sum(part.block.is_multigrid for part in method.parts)


def grid_mass(count):
    line = scipy.sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(count, count))
    return scipy.sparse.kron(line, line).toarray()


def random_matrix(random, size, symmetric):
    entries = random.normal(size=(size, size)) * (random.random((size, size)) < 3 / size)
    entries = entries + entries.T if symmetric else entries
    return entries + np.diag((1 + abs(entries).sum(axis=1)) * random.choice([-1, 1], size))


def check_random_patterns():
    random = np.random.default_rng(0)
    for size in (1, 2, 7, 30, 90, 200):
        for symmetric in (True, False):
            for count in (1, 2, 3):
                dense = np.kron(random_matrix(random, size, symmetric), np.eye(count))
                assert isinstance(solved(dense, block=count), DirectSolver)


def check_components_share_a_factor_only_if_alike():
    mass = grid_mass(12)
    single = solved(mass, "mass")._factor.counts.values
    assert solved(np.kron(mass, np.eye(3)), "mass", block=3)._factor.counts.values == single
    solved(np.kron(mass, np.diag([1, 1 + 1e-7])), "mass", block=2)
    solved(np.kron(mass, [[1, 1e-7], [1e-7, 1]]), "mass", block=2)


def check_a_weak_one_way_coupling_is_kept():
    dense = np.kron(grid_mass(5), [[1, 1e-20], [0, 1]])
    solved(dense, "mass", block=2, right_side=dense @ np.tile([1, 1e20], 25))


def check_saddle_systems():
    random = np.random.default_rng(1)
    constraint = np.zeros((30, 100))
    for row in range(30):
        constraint[row, 3 * row : 3 * row + 7] = random.uniform(-1, 1, 7)
    for sign in (1, -1):
        dense = np.block([[grid_mass(10), sign * constraint.T], [constraint, np.zeros((30, 30))]])
        order = np.argsort([*range(100), *range(3, 93, 3)], kind="stable")
        assert isinstance(solved(dense[order][:, order]), DirectSolver)


def check_matrices_that_need_pivoting_go_to_mumps():
    for corner in (0.0, 1e-17):
        method = solved(np.kron(np.eye(6), [[corner, 1], [2, corner]]), block=2)
        assert petsc_names(method) == ("preonly", "lu" if COMM.size == 1 else "redundant")


def check_singular_matrices_are_refused():
    mass = grid_mass(6)
    for dense in (mass - np.diag(mass.sum(axis=1)), mass * (np.arange(36) != 20)):
        with pytest.raises(UnsolvableMatrix, match="singular"):
            solved(dense, "laplace")


def check_large_matrices_and_interfaces():
    mass = grid_mass(18)
    laplace = np.diag(mass.sum(axis=1) + 0.1) - mass
    cellwise = solved(np.kron(np.eye(100), grid_mass(2)), "mass", block=4, dimension=3)
    assert isinstance(cellwise, DirectSolver)
    assert cellwise._interface is None
    with iterating():
        assert petsc_names(solved(mass, "mass")) == ("cg", "icc" if COMM.size == 1 else "jacobi")
        assert multigrids(solved(laplace, "laplace")) == 1
        assert isinstance(solved(laplace, "general"), DirectSolver)  # its fields are not known
    if COMM.size > 1:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(choice, "_LARGEST_REDUNDANT", 50)
            patch.setattr(direct_solver, "_MOST_INTERFACE_ENTRIES", 10)
            assert petsc_names(solved(laplace, "laplace")) == ("preonly", "cholesky")
            assert petsc_names(solved(mass, "general")) == ("preonly", "lu")


def check_a_build_without_packages():
    mass = grid_mass(6)
    with without(BARE), pytest.MonkeyPatch.context() as patch:
        patch.setattr(direct_solver, "_MOST_INTERFACE_ENTRIES", 10)
        assert isinstance(solved(mass), DirectSolver) == (COMM.size == 1)
        solved(np.kron(np.eye(6), [[1e-17, 1], [2, 0]]), block=2)
        with pytest.raises(UnsolvableMatrix, match="singular"):
            solved(mass - np.diag(mass.sum(axis=1)), "laplace")


def check_options_override_the_choice():
    method = solved(grid_mass(8), "mass", options={"ksp_type": "minres", "pc_type": "none"})
    assert petsc_names(method) == ("minres", "none")


CHECKS = [check for name, check in list(globals().items()) if name.startswith("check_")]

if __name__ == "__main__":
    for check in CHECKS:
        check()
