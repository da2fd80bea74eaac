"""Stiff problems at full size, with no options: their answers, and what they cost.

python validation/stiff.py [check ...]
"""

import sys
from pathlib import Path

import fe_resum as fr

# isort: split
from mpi4py import MPI

import numpy as np
from _flow_cases import EXTREMA, Box, cavity

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
from benchmarks.work_precision import CASES


def refinement() -> None:
    """Ten times the unknowns take less than half as many solves and factorisations again."""
    for family in ("lshape", "burgers"):
        counts = []
        for size in ("x10", "x100"):
            problem = CASES[f"{family}-{size}"].make()
            stepper = problem.stepper()
            stepper.solve(problem.end)
            print(f"{family}, {problem.unknowns:,} unknowns: {stepper.stats}", flush=True)
            counts.append(np.array([stepper.stats.solves, stepper.stats.factorizations]))
        assert (counts[1] < 1.5 * counts[0]).all()


def graded_cavity() -> None:
    """Re = 1,000 on 64 x 64 Taylor-Hood cells, 12 times finer at the walls than in the middle."""
    box = Box(64, "quadrilateral", comm=MPI.COMM_SELF)
    x = box.mesh.geometry.x[:, :2]
    x -= 0.85 * np.sin(2 * np.pi * x) / (2 * np.pi)
    box.nu.value = 1e-3
    flow, steady = cavity(box), fr.SteadyState(window=15.0)
    time = flow.solve(1000.0, events=[steady])
    along, middle = np.linspace(0, 1, 1001), np.full(1001, 0.5)
    u_line = fr.Probe(box.u, np.column_stack([middle, along]))()[:, 0]
    v_line = fr.Probe(box.u, np.column_stack([along, middle]))()[:, 1]
    errors = np.array([u_line.min(), v_line.max(), v_line.min()]) / EXTREMA[1000] - 1
    print(f"steady at t = {time:.0f}; {flow.stats}")
    print("from Botella and Peyret's extrema:", *(f"{error:+.3%}" for error in errors))
    assert steady.times and np.abs(errors).max() < 0.005
    assert flow.stats.solves < 2500  # about 1,700; a poor start can triple that


if __name__ == "__main__":
    for check in (refinement, graded_cavity):
        if check.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(f"-- {check.__name__}", flush=True)
            check()
