"""Each rank checks its part of a parallel run against a serial matrix exponential."""

from mpi4py import MPI

import numpy as np
from linear_cases import CASES, Square
from scipy.spatial import KDTree

for name in ("rough heat", "moving boundary", "convection", "damped wave"):
    initial, _, values = CASES[name]
    serial = Square(initial, 6, **values)
    shared = Square(initial, 6, comm=MPI.COMM_WORLD, **values)
    places = [problem.V.tabulate_dof_coordinates() for problem in (serial, shared)]
    mine, exact = KDTree(places[0]).query(places[1])[1], serial.exact()
    for time in shared.stepper(rtol=1e-8).sample([1e-4, 0.1, 0.5]):
        expected = exact(time)
        assert np.abs(shared.u.x.array - expected[mine]).max() < 1e-7 * np.abs(expected).max()
print("agreed")
