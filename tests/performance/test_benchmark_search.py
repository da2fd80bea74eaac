"""The search for settings and the verdicts, on methods whose cost is a formula."""

import pytest

from benchmarks.comparison import Measured
from benchmarks.methods import OURS, TUNED
from benchmarks.ratios import ERRORS, time_at
from benchmarks.search import Search


def loop(count, cap=1e9, stable_from=0):
    if count < stable_from:
        return {"setting": count, "time": 0.1}
    if count > cap:
        return {"setting": count, "time": cap, "capped": True}
    return {"setting": count, "time": count, "error": 0.1 / count**2}


def adaptive(tolerance):
    error = 3 * tolerance**0.8
    return {"setting": tolerance, "time": error**-0.2, "error": error}


@pytest.mark.parametrize(
    ("method", "order", "exact"),
    [(loop, 2, lambda error: (0.1 / error) ** 0.5), (adaptive, None, lambda error: error**-0.2)],
)
def test_the_times_are_found_and_a_second_search_is_short(method, order, exact):
    first = Search(method, order).complete()
    second = Search(method, order).complete(first)
    assert len(second) <= 2 * len(ERRORS) < len(first)
    for runs in (first, second):
        for error in ERRORS:
            assert time_at(runs, error).seconds == pytest.approx(exact(error), rel=0.15)


def test_a_method_that_has_changed_is_searched_again():
    earlier = Search(loop, 2).complete()
    runs = Search(lambda count: loop(count) | {"error": 10 / count**2}, 2).complete(earlier)
    assert time_at(runs, 1e-8).seconds == pytest.approx(1e9**0.5, rel=0.15)


def test_the_stability_limit_is_found():
    runs = Search(lambda count: loop(count, stable_from=300), 2).complete()
    assert 300 <= time_at(runs, 1e-4).seconds < 1.3 * 300


def test_a_cap_is_met_once_and_nothing_is_extrapolated():
    runs = Search(lambda count: loop(count, cap=100), 2).complete()
    assert sum("capped" in run for run in runs) == 1
    assert not time_at(runs, 1e-4).at_least
    assert time_at(runs, 1e-8)[:2] == (100, True)
    assert time_at([run for run in runs if "error" in run], 1e-8) is None
    assert time_at([run for run in runs if "capped" in run], 1e-4) is None


def test_verdicts():
    def judged(target, **peers):
        runs = {OURS: [{"setting": 1e-8, "time": 2.0, "error": 1e-8}], **peers}
        return Measured("case", 1, runs).judged(TUNED, 1e-8, target)

    fast = [{"setting": 8, "time": 1.0, "error": 1e-9}]
    capped = [{"setting": 8, "time": 6.0, "capped": True, "aim": 1e-8}]
    assert judged(2, SBDF4=capped) == ["more than 3.0", "2: met"]
    assert judged(4, SBDF4=capped) == ["more than 3.0", "4: open"]
    assert judged(1, SBDF4=capped, **{"TS BDF": fast}) == ["**0.50**", "1: **missed**"]
