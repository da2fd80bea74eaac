"""Every method in the benchmarks must solve the same space-discrete system. Nothing is timed."""

import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

sys.path.insert(0, str(Path(__file__).parents[2]))

from benchmarks import problems
from benchmarks.assembled import Assembled
from benchmarks.methods import METHODS, methods_for
from benchmarks.ratios import time_at
from benchmarks.work_precision import greatest_error, timed

PROBLEMS = {
    "heat": (lambda: problems.heat(8), 0.5),
    "burgers": (lambda: problems.burgers(2), 0.1),
    "lshape": (lambda: problems.lshape(1), 0.1),
    "cylinder": (problems.cylinder, 0.02),
    "level-set": (lambda: problems.level_set(4), 0.2),
}


@cache
def prepared(name):
    make, end = PROBLEMS[name]
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(problems.JIT_OPTIONS, "cffi_extra_compile_args", ["-O0", "-g0"])
        problem = make()
        problem.end = end
        system = Assembled(problem)
        return system, np.array(timed(system, METHODS["pade"], 1e-12)[0].outputs)


def error(name, method, setting):
    system, truth = prepared(name)
    return greatest_error(system, timed(system, METHODS[method], setting)[0].outputs, truth)


def test_the_heat_problem_against_its_matrix_exponential():
    system, truth = prepared("heat")
    free = np.setdiff1d(np.arange(truth.shape[1]), system.problem.fixed)
    mass, stiffness = (m.rows().toarray()[free][:, free] for m in (system.mass, system.stiffness))
    exact = expm(-0.5 * np.linalg.solve(mass, stiffness)) @ system.initial[free]
    np.testing.assert_allclose(truth[-1, free], exact, atol=1e-11)


@pytest.mark.parametrize("name", ["heat", "burgers", "lshape"])
def test_adaptive_peers_reach_the_series_solution(name):
    for method in methods_for(prepared(name)[0].problem):
        if method.startswith("TS"):
            assert error(name, method, 1e-8) < 2e-6, method


@pytest.mark.parametrize("name", ["heat", "burgers", "lshape"])
@pytest.mark.parametrize("method", ["Euler", "CN/AB2", "SBDF4"])
def test_loops_converge_to_it_at_their_order(name, method):
    observed = np.log2(error(name, method, 8) / error(name, method, 16))
    assert observed > METHODS[method].order - 0.3


@pytest.mark.parametrize("name", ["cylinder", "level-set"])
def test_the_other_problems_are_the_same_for_both_sides(name):
    assert error(name, "TS 8vr", 1e-11) < 1e-9


def test_times_at_an_error_say_how_they_were_found():
    runs = [{"time": 1.0, "error": 1e-4, "setup": 0}, {"time": 100.0, "error": 1e-8, "setup": 0}]
    assert time_at(runs, 1e-6, 2)[:2] == (pytest.approx(10), True)
    assert time_at(runs, 1e-10, 2)[:2] == (pytest.approx(1000), False)
    capped = [{"time": 1.0, "done": 0.1, "projected": 12.0, "setup": 0}]
    assert time_at(capped, 1e-8)[:2] == (12.0, False)
    assert time_at([{"time": 1.0, "done": 0.1, "setup": 0}], 1e-8) is None
