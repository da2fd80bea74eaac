"""Checks of the iterations and of their choice against SciPy's factors, on any number of ranks."""

from functools import cache, partial, reduce

import numpy as np
import pytest
import scipy.sparse as sparse
from refill_cases import counted
from scipy.sparse.linalg import spsolve
from solver_cases import COMM, iterating, multigrids, own_rows

from fe_resum.linalg import choice, guesses, refillable
from fe_resum.linalg.candidates import Direct, Iterative, Petsc
from fe_resum.linalg.choice import Choice, Demand
from fe_resum.linalg.hints import FieldRows
from fe_resum.linalg.iterative.block import Block
from fe_resum.linalg.iterative.gmres import Gmres, NotConverged
from fe_resum.linalg.iterative.solver import IterativeSolver
from fe_resum.linalg.ldu.solver import DirectSolver
from fe_resum.linalg.matrix import Matrix
from fe_resum.linalg.refillable import LOOSE, RefillableSolver
from fe_resum.linalg.solver import LinearSolver, SolverSettings, UnsolvableMatrix
from fe_resum.linalg.structure import Structure
from fe_resum.numerics.statistics import Statistics


def line(count, *weights):
    return sparse.diags_array(weights, offsets=[-1, 0, 1], shape=(count, count))


@cache
def laplacian(*counts):
    return sparse.csr_array(reduce(sparse.kronsum, [line(n, -1.0, 2.0, -1.0) for n in counts]))


def wind(count):
    return sparse.kronsum(line(count, -0.5, 0.0, 0.5), line(count, -0.3, 0.0, 0.3))


def settings(dimension=2):
    return SolverSettings(None, "iteration_", dimension, Statistics())


class Case:
    """A refillable solver for matrices whose fields are interleaved."""

    def __init__(self, pattern, fields=1):
        self.own, self.fields = own_rows(pattern.shape[0], fields), fields
        self.pattern = sparse.csr_array(abs(pattern) + sparse.eye_array(pattern.shape[0]))[self.own]
        self.pattern.eliminate_zeros()
        self.pattern.sort_indices()
        rows = np.arange(self.pattern.shape[0]).reshape(-1, fields, 1)
        hints = [FieldRows(rows[:, field]) for field in range(fields)]
        self.solver = RefillableSolver(self.pattern, COMM, settings(), hints=hints)

    def factorise(self, matrix):
        own = sparse.csr_array(matrix)[self.own]  # SciPy gives no dense array for no entries
        self.solver.factorise(own[self.pattern.nonzero()] if self.pattern.nnz else np.empty(0))
        return self.solver.method

    def solved(self, matrix, rows=1.0, columns=1.0):
        """The method, once each field is as accurate as asked, in other units too."""
        size = matrix.shape[0]
        rows, columns = (np.resize(units, size).astype(float) for units in (rows, columns))
        self.factorise(sparse.diags_array(rows) @ matrix @ sparse.diags_array(columns))
        for given in (matrix @ np.cos(np.arange(size)), np.resize([1.0, 3.0], size)):
            exact = (spsolve(sparse.csc_array(matrix), given) / columns).reshape(-1, self.fields)
            for accuracy in (1e-10, LOOSE):
                found = self.solver.solve((rows * given)[self.own], accuracy)
                errors = np.concatenate(COMM.allgather(found)).reshape(exact.shape) - exact
                np.testing.assert_array_less(
                    np.hypot.reduce(errors), 2 * accuracy * np.hypot.reduce(exact)
                )
        return self.solver.method


def check_iterations_stay_flat_under_refinement():
    counts = []
    for count in (24, 96):
        matrix = laplacian(count, count) + 5 / count * wind(count)
        with iterating():
            counts.append(Case(matrix).solved(matrix).iterations)
    assert counts[1] <= counts[0] + 3 <= 9


def check_units_change_neither_errors_nor_counts():
    diffusion = laplacian(20, 20)
    for coupling in ([[1, 0.3], [-0.4, 1]], [[1, 1], [0, 1]], [[1, 0], [0, 1]]):
        matrix = sparse.kron(diffusion, coupling)
        with iterating():
            case = Case(matrix, 2)
            plain = case.solved(matrix).iterations
            for rows, columns in [([1e30, 1], 1), (-1e-20, [1, 1e25]), ([1e-9, 1e9], [1e20, 1])]:
                assert abs(case.solved(matrix, rows, columns).iterations - plain) <= 2


def check_a_mass_on_half_of_the_domain_with_a_vanishing_shift():
    has_mass = np.arange(900) < 450
    matrix = laplacian(30, 30) + sparse.diags_array(1e30 * has_mass)
    with iterating():
        case = Case(matrix)
        assert multigrids(case.factorise(matrix))
        found = np.concatenate(COMM.allgather(case.solver.solve(np.ones(900)[case.own])))
    exact = spsolve(sparse.csc_array(matrix), np.ones(900))
    np.testing.assert_allclose(found[~has_mass], exact[~has_mass], rtol=1e-10)
    assert np.abs(found[has_mass]).max() < 1e-20


def check_coarse_spaces_are_kept_while_they_suit():
    diffusion, uneven = laplacian(30, 30), sparse.diags_array(np.geomspace(1, 10, 900))
    walls = sparse.diags_array(diffusion.sum(axis=1))
    with iterating(), counted(Block, "__init__") as made:
        case = Case(diffusion)
        assert not multigrids(case.solved(diffusion + 9 * sparse.eye_array(900)))
        for shift in (0.02, 0.01, 0.0):
            case.solved(1e5 * (diffusion + shift * sparse.eye_array(900)))
        assert len(made) == 2
        case.solved(uneven @ diffusion @ uneven)
        assert len(made) == 3
        case = Case(diffusion)
        for shift in (0.18, 0.0):
            case.solved(diffusion - walls + (shift + 1e-3) * sparse.eye_array(900))
        assert len(made) == 5


def check_a_loser_gives_way_and_rests():
    waves = laplacian(30, 30) - 1.3 * sparse.eye_array(900)
    with iterating():
        case = Case(waves)
        assert isinstance(case.solved(waves), DirectSolver)
        with counted(IterativeSolver, "factorise") as tries:
            assert all(isinstance(case.factorise(waves), DirectSolver) for _ in range(6))
        assert len(tries) <= 4
        singular = laplacian(30, 30) - sparse.diags_array(laplacian(30, 30).sum(axis=1))
        with pytest.raises(UnsolvableMatrix, match="singular"):
            Case(singular).factorise(singular)


def check_a_factor_that_is_far_dearer_waits_for_shorter_steps():
    diffusion, identity = laplacian(30, 30), sparse.eye_array(900)
    with iterating(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(refillable, "_REFUSAL_PRICE", 1e-6)
        case = Case(diffusion)
        case.solved(diffusion)
        for _ in range(refillable._REFUSALS_IN_A_ROW):
            with pytest.raises(UnsolvableMatrix, match="iterative"):
                case.factorise(diffusion - 1.3 * identity)
        assert isinstance(case.solved(diffusion - 1.3 * identity), DirectSolver)


def check_strong_advection_is_still_solved():
    matrix = 0.02 * laplacian(30, 30) + wind(30)
    with iterating():
        Case(matrix).solved(matrix)


def check_a_solve_that_fails_goes_to_the_next_method():
    def refuse(*_):
        raise NotConverged

    matrix, own = laplacian(20, 20), own_rows(400)
    with iterating(), pytest.MonkeyPatch.context() as patch:
        case = Case(matrix)
        case.factorise(matrix)
        once = LinearSolver(Matrix(matrix[own], own.stop - own.start, COMM), "laplace", settings())
        patch.setattr(Gmres, "solve", refuse)
        for solver in (case.solver, once):
            assert isinstance(solver.method, IterativeSolver)
            np.testing.assert_allclose(solver.solve((matrix @ np.ones(400))[own]), 1.0)
            assert isinstance(solver.method, DirectSolver)


def ranking(matrix, dimension):
    own = own_rows(matrix.shape[0])
    rows = sparse.csr_array(matrix)[own]
    structure = Structure(Matrix(rows, rows.shape[0], COMM), rows)
    ranker = Choice(structure, "laplace", None, "", dimension, LOOSE)
    ranker.look()
    return lambda solves: type(ranker.ranked(Demand(solves, 8))[0])


def check_the_choice_follows_shape_and_demand():
    cube = ranking(laplacian(50, 50, 50), 3)
    assert (cube(10), cube(1e4)) == (Iterative, Direct)
    assert ranking(laplacian(5, 5, 5000), 3)(10) is Direct
    assert ranking(laplacian(350, 350), 2)(25) is Direct


def check_many_ranks_leave_our_factor():
    matrix, of = laplacian(300, 300), guesses.Shape.of
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choice, "_ITERATION_HANDICAP", 1e9)
        patch.setattr(guesses.Shape, "of", lambda *given: of(*given)._replace(ranks=256))
        assert ranking(matrix, 2)(25) is Petsc


def check_an_iteration_is_given_up_once_a_factor_would_have_paid():
    matrix = sparse.csr_array(laplacian(16, 16, 16) + 3 * sparse.eye_array(4096))
    own = own_rows(4096)
    make = partial(LinearSolver, Matrix(matrix[own], own.stop - own.start, COMM), "mass")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choice, "_SMALLEST_RANKED", 0)
        patch.setattr(choice, "_ITERATION_HANDICAP", 0.4)
        solver, kinds = make(settings(3)), []
        while len(kinds) < 1000 and (not kinds or kinds[-1]):
            np.testing.assert_allclose(solver.solve((matrix @ np.ones(4096))[own]), 1.0)
            kinds.append(solver.method.is_iterative)
    assert 40 <= len(kinds) < 1000


CHECKS = [check for name, check in list(globals().items()) if name.startswith("check_")]

if __name__ == "__main__":
    for check in CHECKS:
        check()
