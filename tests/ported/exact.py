"""Runs a problem with an exact solution through `sample`, an event and a checkpoint."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import fe_resum as fr

COMM = MPI.COMM_WORLD
RTOL = 1e-7


@dataclass
class Case:
    """`exact` takes each Function to its values at (x, time); a single number gets x = None."""

    make: Callable
    t: fem.Constant
    exact: dict
    end: float = 1.0
    error: float = 10 * RTOL
    # Those whose initial values the stepper must find.
    found: list = field(default_factory=list)
    also: Callable = lambda time: None


def values(function, exact, time):
    result = fem.Function(function.function_space)
    if function.ufl_element().is_real or not function.function_space.mesh.topology.dim:
        result.x.array[:] = exact(None, time)
    elif isinstance(exact, list):
        for index, part in enumerate(exact):
            result.sub(index).interpolate(lambda x, part=part: part(x, time))
    else:
        result.interpolate(lambda x: exact(x, time))
    return result.x.array


def greatest(array):
    return COMM.allreduce(np.abs(array).max(initial=0.0), MPI.MAX)


def check(case, folder, **options):
    start = float(case.t.value)
    times = start + (case.end - start) * np.array([0, 0.013, 0.37, 0.61, 1])
    sizes = {f: max(greatest(values(f, e, s)) for s in times) for f, e in case.exact.items()}

    def compare(time):
        assert case.t.value == time
        for function, exact in case.exact.items():
            error = greatest(function.x.array - values(function, exact, time)) / sizes[function]
            assert error < case.error, (function.name, time, error)
        case.also(time)

    for function, exact in case.exact.items():
        is_found = any(function is other for other in case.found)
        function.x.array[:] = 0 if is_found else values(function, exact, start)
    stepper, path = case.make(rtol=RTOL, **options), Path(folder) / "state.npz"
    first = next(iter(case.exact))
    levels = []
    for time in stepper.sample(times):
        compare(time)
        levels.append(greatest(first.x.array))
        if time == times[2]:
            stepper.save(path)

    for function in case.exact:
        function.x.array[:] = 0.123
    stepper.load(path)
    compare(times[2])
    event = fr.Event(lambda: greatest(first.x.array), (levels[2] + levels[3]) / 2)
    crossing = stepper.solve(case.end, events=[event])
    assert times[2] < crossing < times[3] and np.isclose(greatest(first.x.array), event.value)
    compare(crossing)
    compare(stepper.solve(case.end))
    return stepper.stats


def cases_of(module):
    return {name[5:]: case for name, case in vars(module).items() if name.startswith("case_")}


def main(module):
    """Checks the cases that the command line names, or all."""
    cases = cases_of(module)
    for name in sys.argv[1:] or cases:
        check(cases[name](), ".")
    print("all checked")
