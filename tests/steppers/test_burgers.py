import functools

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import boundary_dofs
from ufl import grad, inner

import fe_resum as fr

# Tayeh 2022, tables 3.6 and 3.7: x, y, u, v.
TABLE = np.array(
    [
        [0.1, 0.1, 0.96955, 0.09811],
        [0.3, 0.1, 1.14966, 0.14035],
        [0.2, 0.2, 0.86202, 0.16717],
        [0.4, 0.2, 0.97901, 0.17133],
        [0.1, 0.3, 0.66345, 0.26370],
        [0.2, 0.4, 0.58256, 0.32871],
        [0.4, 0.4, 0.76048, 0.32713],
    ]
)


@functools.cache
def burgers(summation, rtol):
    corners, crossed = [(0, 0), (0.5, 0.5)], mesh.DiagonalType.crossed
    domain = mesh.create_rectangle(MPI.COMM_SELF, corners, [20, 20], diagonal=crossed)
    space = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    u, v, t = fem.Function(space), ufl.TestFunction(space), fem.Constant(domain, 0.0)
    u.interpolate(lambda x: (np.sin(np.pi * x[0]) + np.cos(np.pi * x[1]), x[0] + x[1]))
    form = (inner(fr.Dt(u) + grad(u) * u, v) + 0.02 * inner(grad(u), grad(v))) * ufl.dx
    bc = fem.dirichletbc(u.copy(), boundary_dofs(space))
    stepper = fr.Stepper(form, u, t, [bc], summation=summation, rtol=rtol)
    stepper.solve(0.625)
    return u, stepper.stats


@pytest.mark.parametrize("method", [("pade", 1e-7), ("borel", 1e-6), ("taylor", 1e-11)])
def test_table_values(method):
    u, stats = burgers(*method)
    np.testing.assert_allclose(fr.Probe(u, TABLE[:, :2])(), TABLE[:, 2:], atol=1e-4, rtol=0)
    assert stats.factorizations == 1


def test_solves_at_a_measured_error():
    (u, stats), (exact, _) = burgers("pade", 1e-7), burgers("taylor", 1e-11)
    assert np.linalg.norm(u.x.array - exact.x.array) <= 1e-7 * np.linalg.norm(exact.x.array)
    assert stats.solves <= 1300
