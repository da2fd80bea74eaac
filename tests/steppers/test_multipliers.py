"""Navier-Stokes written by the user as one mixed form, in a closed domain."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import fe_resum as fr


def cavity(velocity, *, started, degree=2):
    domain = mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    vector = basix.ufl.element("Lagrange", "triangle", degree, shape=(2,))
    scalar = basix.ufl.element("Lagrange", "triangle", 1)
    space = fem.functionspace(domain, basix.ufl.mixed_element([vector, scalar]))
    w, wall = fem.Function(space), fem.Function(space.sub(0).collapse()[0])
    wall.interpolate(velocity)
    if started:
        w.sub(0).interpolate(velocity)
    edge = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
    dofs = fem.locate_dofs_topological((space.sub(0), wall.function_space), 1, edge)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(space)
    momentum = inner(fr.Dt(u) + grad(u) * u, v) + 0.1 * inner(grad(u), grad(v)) - p * div(v)
    bcs = [fem.dirichletbc(wall, dofs, space.sub(0))]
    return w, fr.Stepper((momentum - div(u) * q) * dx, w, fem.Constant(domain, 0.0), bcs)


def poiseuille(x):
    return x[1] * (1 - x[1]), 0 * x[0]


def couette(x):
    return x[1], 0 * x[0]


@pytest.mark.parametrize(("velocity", "slope"), [(poiseuille, -0.2), (couette, 0.0)])
@pytest.mark.parametrize("started", [True, False])
def test_steady_flow_and_its_pressure_of_mean_zero(velocity, slope, started):
    w, stepper = cavity(velocity, started=started)
    stepper.solve(100.0 if started else 5.0)
    point = np.array([0.2, 0.3])
    assert fr.Probe(w.sub(0), point)() == pytest.approx(velocity(point), abs=1e-6)
    assert fr.Probe(w.sub(1), point)() == pytest.approx(slope * (0.2 - 0.5), abs=1e-6)
    assert stepper.stats.factorizations == 1
    assert stepper.stats.steps <= 3 or not started


def test_the_initial_state_is_projected_onto_the_constraint():
    w, stepper = cavity(poiseuille, started=False)
    stepper.solve(0.0)
    q = ufl.TestFunctions(w.function_space)[1]
    assert abs(fem.assemble_vector(fem.form(div(ufl.split(w)[0]) * q * dx)).array).max() < 1e-14


def test_unbalanced_inflow_is_refused():
    with pytest.raises(fr.OptionError, match="inflow and outflow differ by 1 "):
        cavity(lambda x: (x[0], 0 * x[0]), started=False)[1].solve(1.0)


def test_an_unstable_pair_of_elements_is_refused():
    with pytest.raises(fr.UnsupportedFormError, match="singular"):
        cavity(poiseuille, started=False, degree=1)
