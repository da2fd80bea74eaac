import lean_cases
import pytest
from lean_petsc import without


@pytest.mark.parametrize("check", lean_cases.CHECKS)
@pytest.mark.parametrize("build", ["bare", pytest.param("spack", marks=pytest.mark.slow)])
def test_on_one_rank(build, check):
    with lean_cases.large_run_on(build):
        check()


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_on_several_ranks(mpirun, ranks):
    mpirun(ranks, "-m", "mpi4py", lean_cases.__file__)


def test_a_small_singular_problem_prints_nothing(capfd):
    with without(lean_cases.SPACK):
        lean_cases.check_a_singular_form_is_refused_in_words()
    assert capfd.readouterr() == ("", "")
