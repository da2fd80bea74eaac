"""The installed SciPy's own tests of `solve_ivp`, with `SeriesSolver` in place of every method."""

import inspect
import itertools

import pytest
from scipy.integrate import solve_ivp

import fe_resum as fr

with pytest.MonkeyPatch.context() as patch:
    # This mark is known only to SciPy's own configuration.
    patch.setitem(vars(pytest.mark), "fail_slow", lambda seconds: lambda test: test)
    suite = pytest.importorskip("scipy.integrate._ivp.tests.test_ivp")

NOT_APPLICABLE = {
    # They test SciPy's helpers, and make no solver.
    "test_ConstantDenseOutput",
    "test_OdeSolution",
    "test_num_jac",
    "test_num_jac_sparse",
    "test_inital_maxstep",
    # A method need not take a complex state.
    "test_integration_complex",
    "test_integration_complex_sparse",
    # They are for implicit methods.
    "test_integration_const_jac",
    "test_integration_sparse_difference",
    "test_integration_stiff",
    # Their f has `if t > ...`, which cannot be traced.
    "test_tbound_respected_small_interval",
    "test_tbound_respected_larger_interval",
    "test_tbound_respected_oscillator",
}
# It expects a tighter rtol to err less, but at the usual order both runs are exact to rounding.
OPTIONS = {"test_array_rtol": {"order": 6}}
SLOW = {"test_duplicate_timestamps", "test_events"}
CLASSES = ("RK23", "RK45", "DOP853", "Radau", "BDF")


def cases():
    for name, test in vars(suite).items():
        if not name.startswith("test_") or name in NOT_APPLICABLE:
            continue
        given = [
            mark.args for mark in getattr(test, "pytestmark", []) if mark.name == "parametrize"
        ]
        variants = [{key: value} for key, values in given if key != "method" for value in values]
        for variant in variants or [{}]:
            label = "-".join([name, *map(str, variant.values())])
            yield pytest.param(test, variant, id=label, marks=[pytest.mark.slow] * (name in SLOW))


def as_explicit(*lists):
    """`product`, with the one method whose counts of Jacobians and of calls are like ours."""
    return itertools.product(*(["DOP853"] if "DOP853" in names else names for names in lists))


@pytest.mark.filterwarnings("ignore:These arguments have no effect")
@pytest.mark.parametrize(("test", "variant"), list(cases()))
@pytest.mark.parametrize(
    "summation", ["taylor", *(pytest.param(s, marks=pytest.mark.slow) for s in ("pade", "borel"))]
)
def test_scipy(test, variant, summation, monkeypatch):
    made = []

    class Solver(fr.SeriesSolver):
        def __init__(self, *arguments, **options):
            made.append(self)
            super().__init__(
                *arguments, summation=summation, **options, **OPTIONS.get(test.__name__, {})
            )

    def solve(*arguments, method=None, **options):
        return solve_ivp(*arguments, method=Solver, **options)

    monkeypatch.setattr(suite, "solve_ivp", solve)
    monkeypatch.setattr(suite, "product", as_explicit)
    for name in CLASSES:
        monkeypatch.setattr(suite, name, Solver)
    usual = {"method": "RK45", "num_parallel_threads": 1} | variant
    test(**{name: usual[name] for name in inspect.signature(test).parameters})
    assert made
