"""Every method in the benchmarks must solve the same space-discrete system. Nothing is timed."""

from functools import cache

import numpy as np
import pytest
from scipy.linalg import expm

from benchmarks import problems, stiff_problems
from benchmarks.assembled import rows
from benchmarks.cases import CASES
from benchmarks.methods import LOOP, METHODS, OURS, SNES, timed
from benchmarks.references import Reference, greatest_error

# The size and the end time.
TINY = {
    "heat": (8, 0.5),
    "burgers": (2, 0.1),
    "lshape": (1, 0.1),
    "cylinder": (8.0, 0.02),
    "level-set": (4, 0.2),
    "diffusion": (4, 0.1),
    "allen-cahn": (4, 1.0),
    "cahn-hilliard": (6, 0.002),
    "beam": (1, 0.01),
    "heat-3d": (2, 0.1),
    "flow-3d": (2, 0.2),
}
SLOW = ("cylinder", "allen-cahn", "heat-3d", "flow-3d")


def pairs(loops):
    """Each case with its peers of one kind."""
    for name in TINY:
        for method in CASES[name].peers:
            if bool(METHODS[method].order) == loops:
                is_slow = name in SLOW or (name == "lshape" and method in (LOOP, SNES))
                yield pytest.param(name, method, marks=[pytest.mark.slow] * is_slow)


@pytest.fixture(autouse=True)
def quick_compiler(monkeypatch):
    monkeypatch.setitem(problems.JIT_OPTIONS, "cffi_extra_compile_args", ["-O0", "-g0"])


@cache
def prepared(name):
    """The problem, and the series' solution: it shares no time stepping with any peer."""
    size, end = TINY[name]
    problem = CASES[name].problem(size)
    problem.end = end
    stepper = problem.stepper(method="series", rtol=1e-12, jit_options=problems.JIT_OPTIONS)
    return problem, np.array([problem.u.x.array.copy() for _ in stepper.sample(problem.times)])


def error(name, method, setting):
    problem, truth = prepared(name)
    return greatest_error(rows(problem.mass), timed(problem, method, setting)[1], truth)


def dense(problem, *forms):
    free = np.setdiff1d(np.arange(len(problem.initial)), problem.fixed)
    return free, *(rows(form).toarray()[free][:, free] for form in forms)


def test_the_heat_problem_against_its_matrix_exponential():
    problem, truth = prepared("heat")
    free, mass, stiffness = dense(problem, problem.mass, problem.stiffness)
    exact = expm(-problem.end * np.linalg.solve(mass, stiffness)) @ problem.initial[free]
    np.testing.assert_allclose(truth[-1, free], exact, atol=1e-11)


def test_the_beam_against_its_matrix_exponential():
    problem, truth = prepared("beam")
    free, mass, *others = dense(problem, problem.mass, problem.stiffness, problem.damping)
    down = np.tile([0.0, -1.0], len(problem.initial) // 2)
    sag = np.linalg.solve(others[0], (rows(problem.mass) @ down)[free])
    rates = np.vstack(
        [np.eye(len(free), 2 * len(free), len(free)), -np.linalg.solve(mass, np.hstack(others))]
    )
    exact = sag - expm(problem.end * rates)[: len(free), : len(free)] @ sag
    np.testing.assert_allclose(truth[-1, free], exact, atol=1e-9 * abs(exact).max())


@pytest.mark.parametrize(("name", "method"), list(pairs(loops=False)))
def test_adaptive_peers_reach_the_series_solution(name, method):
    # The beam's displacement is so small that the absolute tolerance rules.
    assert error(name, method, 1e-12 if name == "beam" else 1e-9) < 1e-6


@pytest.mark.parametrize(("name", "method"), list(pairs(loops=True)))
def test_loops_converge_to_it_at_their_order(name, method):
    count = 32 if name == "beam" else 8  # the sudden load excites fast modes
    observed = np.log2(error(name, method, count) / error(name, method, 2 * count))
    assert observed > METHODS[method].order - 0.4


def test_a_capped_or_unstable_run_has_no_outputs():
    problem = stiff_problems.beam(1)
    for cap, is_capped in ((0.0, True), (np.inf, False)):
        run, outputs = timed(problem, "SBDF4", 16, cap)
        assert not outputs and ("capped" in run) == is_capped


def test_a_reference_must_pass_its_check_and_follows_the_problem(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    problem, truth = prepared("heat")
    recipes = ("TS 8vr", 1e-13), ("TS 5dp", 1e-11)
    assert Reference(problem, *recipes).error(truth) < 1e-10
    with pytest.raises(RuntimeError, match="differ"):
        Reference(problem, recipes[0], ("SBDF4", 8))
    monkeypatch.setattr(problem, "stiffness", 2 * problem.stiffness)
    assert Reference(problem, *recipes).error(truth) > 0.1


def test_the_default_reports_what_it_did():
    run, outputs = timed(prepared("heat")[0], OURS, 1e-8)
    assert len(outputs) == 10 and run["solves"] >= run["steps"] > 0 and run["ran"]
    assert error("heat", OURS, 1e-8) < 1e-7
