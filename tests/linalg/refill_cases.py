"""Checks of the refillable solver against dense algebra, on any number of ranks."""

from contextlib import contextmanager

import numpy as np
import pytest
import scipy.sparse
from solver_cases import COMM, grid_mass, own_rows, petsc_names, random_matrix

from fe_resum.linalg import choice, refillable
from fe_resum.linalg.ldu.factor import SparseFactor
from fe_resum.linalg.ldu.solver import DirectSolver
from fe_resum.linalg.matrix import Matrix, RefillableMatrix
from fe_resum.linalg.refillable import RefillableSolver
from fe_resum.linalg.solver import LinearSolver, SolverSettings, UnsolvableMatrix
from fe_resum.numerics.statistics import Statistics

# Without pivoting, a saddle system may lose as many digits as the solver's test allows.
PROMISED = 1e-5


class Case:
    """A solver for dense matrices within a pattern."""

    def __init__(self, pattern, block=1, options=None, dimension=2):
        self.own, self.stats = own_rows(len(pattern), block), Statistics()
        self.marks = ((pattern != 0) | np.eye(len(pattern), dtype=bool))[self.own]
        settings = SolverSettings(options, "refill_", dimension, self.stats)
        self.solver = RefillableSolver(scipy.sparse.csr_array(self.marks), COMM, settings)

    def factorise(self, dense):
        values = dense[self.own][self.marks]
        self.solver.factorise(values)
        values[:] = np.nan

    def solved(self, dense, rows=1.0, columns=1.0, rtol=1e-8):
        """The method, once it has matched NumPy with rows and columns in other units."""
        self.factorise(np.reshape(rows, (-1, 1)) * dense * columns)
        given = dense @ np.random.default_rng(0).uniform(1, 2, len(dense))
        exact = np.linalg.solve(dense, given) / columns
        solution = self.solver.solve((rows * given)[self.own])
        np.testing.assert_allclose(np.concatenate(COMM.allgather(solution)), exact, rtol=rtol)
        works = COMM.allgather((self.solver.solve_work, self.solver.factorisation_work))
        assert len(set(works)) == 1
        assert 0 < works[0][0] < np.inf and 0 < works[0][1] < np.inf
        return self.solver.method


@contextmanager
def counted(owner, name):
    """Lists the calls of a method."""
    calls, original = [], getattr(owner, name)

    def counting(*arguments, **keywords):
        calls.append(name)
        return original(*arguments, **keywords)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, counting)
        yield calls


def grid(count):
    """A mass matrix, a singular Laplacian and a convection on one pattern."""
    mass = grid_mass(count)
    laplace = (np.diag(mass.sum(axis=1)) - mass) / 3
    return mass, laplace, (np.triu(mass, 1) - np.tril(mass, -1)) / 4


def saddle(block, sign=1):
    """Each rank has its velocities first and then its pressures. Also marks the pressures."""
    random, constraint = np.random.default_rng(1), np.zeros((30, 100))
    for row in range(30):
        constraint[row, 3 * row : 3 * row + 7] = random.uniform(-1, 1, 7)
    dense = np.block([[block, sign * constraint.T], [constraint, np.zeros((30, 30))]])
    order = np.argsort([*range(100), *range(3, 93, 3)], kind="stable")
    order = np.concatenate([np.sort(order[own]) for own in COMM.allgather(own_rows(130))])
    return dense[order][:, order], order >= 100


def check_random_patterns_are_refilled():
    random = np.random.default_rng(0)
    for size in (1, 2, 5, 30, 90):
        for symmetric in (True, False):
            for count in (1, 2, 3):
                dense = np.kron(random_matrix(random, size, symmetric), np.eye(count))
                case = Case(dense, count)
                for weight in (1, 30, 2):
                    weighted = dense + weight * np.diag(np.diag(dense))
                    assert isinstance(case.solved(weighted), DirectSolver)
                assert (case.stats.factorizations, case.stats.solves) == (3, 0)
                assert case.stats.factorization_time > 0


def check_one_analysis_serves_symmetric_and_unsymmetric_values():
    mass, laplace, convection = grid(18)
    case = Case(mass)
    assert case.solved(mass + laplace)._factor.counts.sides == 1
    with counted(SparseFactor, "__init__") as analyses, counted(DirectSolver, "solve") as solves:
        assert case.solved(mass + convection)._factor.counts.sides == 2
        assert case.solved(mass / 9 + laplace)._factor.counts.sides == 1
        assert case.solved(np.diag(np.arange(1.0, 325)))._factor.counts.rows == 0
        case.solved(mass + 3 * convection)
    assert not analyses
    assert len(solves) == 2 * 4  # one test and the caller's own


def check_rows_that_were_negligible_come_back():
    mass, laplace, _ = grid(18)
    case = Case(mass)
    few = case.solved(np.eye(len(mass)) + 1e-9 * laplace)._factor.counts.values
    with counted(DirectSolver, "__init__") as analyses:
        many = case.solved(np.eye(len(mass)) + laplace)._factor.counts.values
    assert COMM.allreduce(few) < COMM.allreduce(many)
    assert not analyses


def check_components_share_a_factor_whenever_they_are_alike():
    mass, laplace, convection = grid(7)
    for count in (2, 3):
        coupling = np.kron(convection, np.ones((count, count))) / 4
        alike = np.kron(mass + convection, np.eye(count))
        case = Case(np.kron(mass, np.ones((count, count))), count)
        assert case.solved(alike)._factor.counts.components == count
        assert case.solved(alike + coupling)._factor.counts.components == 1
        assert case.solved(2 * alike)._factor.counts.components == count
        with counted(DirectSolver, "__init__") as analyses:
            unlike = alike + np.kron(laplace, np.diag(1e-7 * np.arange(count)))
            assert case.solved(unlike, rtol=1e-11)._factor.counts.components == 1
            assert case.solved(3 * alike)._factor.counts.components == count
        assert not analyses


def check_a_moving_front_is_analysed_only_a_few_times():
    mass, _, convection = grid(8)
    case = Case(mass)
    with counted(DirectSolver, "__init__") as analyses:
        for reach in range(3, 64, 4):
            behind = np.arange(64)[:, np.newaxis] < reach
            dense = np.diag(np.arange(5.0, 69)) + behind * convection
            assert isinstance(case.solved(dense), DirectSolver)
    assert len(analyses) == refillable._SPARING_ANALYSES + 1


def check_saddle_systems_with_fixed_dofs():
    mass, laplace, convection = grid(10)
    for sign in (1, -1):
        pattern, pressures = saddle(mass)
        case = Case(pattern + np.outer(pressures, pressures))
        fixed = ~pressures & (np.arange(130) % 11 == 0)
        with counted(DirectSolver, "__init__") as analyses:
            for step, speed in [(1, 0), (1e-3, 1), (100, 1), (1, 1)]:
                dense, _ = saddle(mass / step + laplace + speed * convection, sign)
                dense = dense * np.outer(~fixed, ~fixed) + np.diag(fixed)
                assert isinstance(case.solved(dense, rtol=PROMISED), DirectSolver)
        assert len(analyses) <= len(choice._PATIENCES)


def check_a_diagonal_entry_may_become_zero():
    dense, pressures = saddle(grid_mass(10))
    case = Case(dense)
    for compliance in (1, 0, 1):
        method = case.solved(dense - compliance * np.diag(pressures), rtol=PROMISED)
        assert isinstance(method, DirectSolver)


def check_units_do_not_matter():
    mass, laplace, convection = grid(10)
    random = np.random.default_rng(2)
    flow, pressures = saddle(mass + laplace + convection)
    matrices = [(flow, pressures)]
    for coupling in ([[1, 0.3], [0.3, 1]], [[1, 0.3], [-0.6, 1]], [[1, 1], [0, 1]]):
        matrices.append((np.kron(mass + laplace, coupling), np.arange(200) % 2 == 1))
    for dense, second in matrices:
        case = Case(dense)
        units = [np.where(second, unit, 1.0) for unit in (1, 1e-20, 1e25)]
        units.append(10 ** random.uniform(-20, 20, len(dense)))
        for rows in units:
            for columns in units:
                method = case.solved(dense, rows, columns, PROMISED)
                assert isinstance(method, DirectSolver)
                with counted(method, "solve") as solves:
                    assert case.solved(2 * dense, rows, columns, PROMISED) is method
                assert len(solves) == 2  # the test keeps the units that it has found


def check_a_singular_field_is_found_in_any_units():
    mass, laplace, _ = grid(6)
    dense = np.kron(mass, np.diag([1, 0])) + np.kron(laplace / 7, np.diag([0, 1]))
    case = Case(dense, 2)
    for unit in (1e-30, 1, 1e30):
        with pytest.raises(UnsolvableMatrix, match="singular"):
            case.factorise(dense * np.tile([1, unit], 36))


def check_bad_values_are_refused_and_then_mended():
    mass, laplace, _ = grid(6)
    spoilt = mass.copy()
    spoilt[-1, -1] = np.inf
    refusals = [(laplace, "singular"), (mass * (np.arange(36) != 20), "singular")]
    refusals += [(0 * mass, "singular"), (spoilt, "not finite")]
    for options in (None, {"ksp_type": "preonly", "pc_type": "lu"}):
        if options and COMM.size > 1:
            options["pc_factor_mat_solver_type"] = "mumps"
        for dense, reason in refusals:
            case = Case(mass, options=options)
            for _ in range(2):
                with pytest.raises(UnsolvableMatrix, match=reason):
                    case.factorise(dense)
                with pytest.raises(UnsolvableMatrix, match="not been factorised"):
                    case.solver.solve(np.ones(len(case.marks)))
                assert isinstance(case.solved(mass), DirectSolver) == (options is None)
    with pytest.raises(ValueError, match="pattern"):
        case.solver.factorise(np.ones(case.marks.sum() + (COMM.rank == 0)))


def check_a_singular_matrix_does_not_spoil_the_order():
    mass = grid_mass(18)
    fresh, mended = Case(mass), Case(mass)
    with pytest.raises(UnsolvableMatrix):
        mended.factorise(0 * mass)
    assert mended.solved(mass)._factor.counts == fresh.solved(mass)._factor.counts


def check_a_pattern_without_its_diagonal_is_refused():
    own = own_rows(6)
    pattern = scipy.sparse.csr_array(np.diag(np.arange(6.0))[own])
    solver = RefillableSolver(pattern, COMM, SolverSettings(None, "", 1, Statistics()))
    with pytest.raises(ValueError, match="diagonal"):
        solver.factorise(pattern.data)


def check_a_matrix_is_refilled_by_rows_too():
    mass, laplace, _ = grid(5)
    own = own_rows(25)
    matrix = RefillableMatrix(scipy.sparse.csr_array(mass[own]), COMM)
    matrix._by_coordinates = False
    matrix.refill(laplace[own][mass[own] != 0])
    np.testing.assert_array_equal(matrix.rows().toarray(), laplace[own])


def check_pivoting_is_refilled_and_given_up_again():
    def dense(corner):
        return np.kron(np.diag(np.arange(1.0, 7)), [[corner, 1], [2, corner]])

    case = Case(dense(1), 2)
    method = case.solved(dense(1e-17))
    assert petsc_names(method) == ("preonly", "lu" if COMM.size == 1 else "redundant")
    with counted(DirectSolver, "factorise") as wasted:
        assert all(case.solved(weight * dense(1e-17)) is method for weight in range(2, 12))
    assert len(wasted) < 4
    assert isinstance([case.solved(dense(5)) for _ in range(8)][-1], DirectSolver)


def check_petsc_methods_are_refilled():
    mass, laplace, convection = grid(18)
    case = Case(mass, options={"ksp_type": "gmres", "pc_type": "bjacobi", "sub_pc_type": "lu"})
    method = case.solved(mass)
    assert case.solved(mass + laplace + convection) is method
    with pytest.raises(UnsolvableMatrix, match="singular"):
        case.factorise(mass * (np.arange(len(mass)) != 20))
    case.solved(mass)


def check_a_first_factorisation_costs_more_than_a_refill():
    mass = grid_mass(18)
    case = Case(mass)
    case.solved(mass)
    matrix = Matrix(scipy.sparse.csr_array(mass[case.own]), len(case.marks), COMM)
    once = LinearSolver(matrix, "mass", SolverSettings(None, "", 2, Statistics()))
    assert once.solve_work == case.solver.solve_work
    assert once.factorisation_work > case.solver.factorisation_work > once.solve_work


CHECKS = [check for name, check in list(globals().items()) if name.startswith("check_")]

if __name__ == "__main__":
    for check in CHECKS:
        check()
