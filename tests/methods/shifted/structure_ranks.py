"""Each rank checks its part of a vibrating structure against the serial modes."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy.spatial import KDTree
from structures import CASES, Structure


def labels(problem):
    """A number for each dof that tells its place and its component."""
    function = fem.Function(problem.V)

    def across(x):
        return x[0] + np.pi * x[1] + np.array([[10], [20]])

    if problem.shape == "beam":
        function.interpolate(across)
    else:
        function.sub(0).interpolate(lambda x: x[0] + np.pi * x[1])
        function.sub(1).interpolate(across)
    return function.x.array[:, np.newaxis].copy()


for name in ("sudden weight", "moving support and damper", "free", "damped plate"):
    shape, values = CASES[name]
    serial = Structure(shape, cells=4, **values)
    shared = Structure(shape, cells=4, comm=MPI.COMM_WORLD, **values)
    mine, exact = KDTree(labels(serial)).query(labels(shared))[1], serial.exact()
    stepper = shared.stepper()
    for time in stepper.sample(shared.period * np.array([0.01, 2.3])):
        for function, expected in zip((shared.u, shared.velocity), exact(time), strict=True):
            assert np.abs(function.x.array - expected[mine]).max() < 1e-5 * np.abs(expected).max()
    assert len(set(MPI.COMM_WORLD.allgather(stepper._loop._method.work))) == 1
print("agreed")
