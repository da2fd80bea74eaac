"""Results may be kept in any number, although MPI has few communicators. Also run as a script."""

import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import fe_resum as fr

COMM = MPI.COMM_WORLD


def leave_few_communicators(spare=80):
    """Uses up MPICH's 2,048, so that a short run shows what a long one would."""
    taken = []
    with pytest.raises(MPI.Exception):
        while len(taken) < 3000:
            taken.append(COMM.Dup())
    for comm in taken[-spare:]:
        comm.Free()


def keep(count):
    square = mesh.create_unit_square(COMM, 2, 2)
    V = fem.functionspace(square, ("Lagrange", 1, (2,)))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(square, 0.0)
    u.interpolate(lambda x: [-x[1], x[0]])
    start, form = u.x.array.copy(), ufl.inner(fr.Dt(u) - u, v) * ufl.dx
    stepper = fr.Stepper(form, u, t, rtol=1e-9)
    step = next(iter(stepper.steps(0.1)))
    times = np.linspace(0, step.t_end, count)
    states = [step.evaluate(time) for time in times]
    rates = [step.evaluate(time, derivative=1) for time in times]
    curls = [fr.vorticity(state) for state in states[::3]]
    for kept in (states, rates):
        found = [function.x.array for function in kept]
        np.testing.assert_allclose(found, np.outer(np.exp(times), start), atol=1e-7)
    for curl, time in zip(curls, times[::3], strict=True):
        np.testing.assert_allclose(curl.x.array, 2 * np.exp(time), rtol=1e-7)


def test_results_take_no_communicators(mpirun):
    mpirun(2, "-m", "mpi4py", __file__, 100)


if __name__ == "__main__":
    if MPI.get_vendor()[0] == "MPICH":
        leave_few_communicators()
    keep(int(sys.argv[1]))
