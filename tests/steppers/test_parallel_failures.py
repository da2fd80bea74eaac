import failures
import pytest

FAILURES = [
    "nan_on_one_rank",
    "data_that_turn_nan",
    "blow_up",
    "step_collapse",
    "failed_linear_solve",
    "unreachable_tolerance",
    "unsolvable_after_a_change",
    "callback_that_raises_on_one_rank",
    "arguments_that_differ_between_ranks",
    "refusals",
    "stiffness_is_reported_once",
]


@pytest.mark.parametrize(
    ("ranks", "method", "cases"),
    [
        (2, "auto", FAILURES),
        *(pytest.param(2, name, FAILURES, marks=pytest.mark.slow) for name in ("series", "bdf")),
        (3, "auto", ["ranks_without_cells_or_boundary", "sub_communicators"]),
    ],
    ids=["auto", "series", "bdf", "uneven ranks"],
)
def test_every_rank_ends_alike(mpirun, ranks, method, cases):
    output = mpirun(ranks, failures.__file__, method, *cases).stdout
    assert [output.count(case) for case in cases] == [ranks] * len(cases)


@pytest.mark.slow
def test_dropped_steppers_give_their_communicators_back(mpirun):
    result = mpirun(2, failures.__file__, "auto", "steppers_with_few_communicators_left")
    assert result.stdout.count("holds") == 2


def test_an_exception_in_one_ranks_loop_ends_the_job(mpirun):
    result = mpirun(
        2, failures.__file__, "auto", "exception_in_one_ranks_loop", timeout=60, check=False
    )
    assert result.returncode != 0
    assert "KeyError: 'mine'" in result.stderr
