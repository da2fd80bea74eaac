from pathlib import Path

import pytest
import refill_cases


@pytest.mark.parametrize("check", refill_cases.CHECKS)
def test_on_one_rank(check):
    check()


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_on_several_ranks(mpirun, ranks):
    mpirun(ranks, "-m", "mpi4py", Path(refill_cases.__file__), timeout=120)
