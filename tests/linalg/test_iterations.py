from pathlib import Path

import iterated_runs
import iteration_cases
import pytest

SLOW = [pytest.param(check, marks=pytest.mark.slow) for check in iterated_runs.SLOW_CHECKS]


@pytest.mark.parametrize("check", iteration_cases.CHECKS + iterated_runs.CHECKS + SLOW)
def test_on_one_rank(check):
    check()


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_matrices_on_several_ranks(mpirun, ranks):
    mpirun(ranks, "-m", "mpi4py", Path(iteration_cases.__file__))


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 4])
def test_runs_on_several_ranks(mpirun, ranks):
    mpirun(ranks, "-m", "mpi4py", Path(iterated_runs.__file__), timeout=600)
