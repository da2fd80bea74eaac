"""Lists of unknowns, submeshes and point sources."""

import sys
from functools import partial

from mpi4py import MPI  # noqa: F401 (before DOLFINx)

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from exact import COMM, Case, main
from ufl import dot, grad, inner

import fe_resum as fr
from fe_resum import Dt


def square(n=4):
    return mesh.create_unit_square(COMM, n, n, ghost_mode=mesh.GhostMode.shared_facet)


def tagged(domain, kind, dimension, entities):
    tags = mesh.meshtags(domain, dimension, np.sort(entities), 1)
    return ufl.Measure(kind, domain, subdomain_data=tags)(1)


def case_real_unknown():
    """The level is whatever keeps the field's mean at sin t."""
    domain = square()
    V = fem.functionspace(domain, ("Lagrange", 1))
    R = fem.functionspace(domain, basix.ufl.real_element(domain.basix_cell(), ()))
    u, level, t = fem.Function(V), fem.Function(R), fem.Constant(domain, 0.0)
    v, r = ufl.TestFunctions(ufl.MixedFunctionSpace(V, R))
    F = ((Dt(u) + u**2 - level) * v + dot(grad(u), grad(v)) + (u - ufl.sin(t)) * r) * ufl.dx
    exact = {u: lambda x, s: np.sin(s) + 0 * x[0], level: lambda _, s: np.cos(s) + np.sin(s) ** 2}
    return Case(partial(fr.Stepper, F, [u, level], t), t, exact, found=[level])


def case_list_of_forms():
    """A string drives a field of first order, in a copy of its space."""
    line = mesh.create_unit_interval(COMM, 6)
    V = fem.functionspace(line, ("Lagrange", 2))
    W = V.clone()
    u, speed, w, t = fem.Function(V), fem.Function(V), fem.Function(W), fem.Constant(line, 0.0)
    v, q, x = ufl.TestFunction(V), ufl.TestFunction(W), ufl.SpatialCoordinate(line)[0]
    load = (2 - x * (1 - x)) * ufl.cos(t)
    F = [((Dt(u, 2) - load) * v + u.dx(0) * v.dx(0)) * ufl.dx, (Dt(w) - speed - 1) * q * ufl.dx]
    ends = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[0] - 0.5) > 0.49)
    exact = {
        u: lambda x, s: x[0] * (1 - x[0]) * np.cos(s),
        speed: lambda x, s: -x[0] * (1 - x[0]) * np.sin(s),
        w: lambda x, s: x[0] * (1 - x[0]) * np.cos(s) + s,
    }
    bcs = [fem.dirichletbc(0.0, ends, V)]
    return Case(partial(fr.Stepper, F, [u, w], t, bcs, velocity=[speed, None]), t, exact)


def bulk_and_boundary(domain):
    """Adsorption: the bulk feeds a field on its boundary, which diffuses along it."""
    dimension = domain.topology.dim
    facets = mesh.locate_entities_boundary(domain, dimension - 1, lambda x: x[1] < 1e-9)
    wall, link, _, _ = mesh.create_submesh(domain, dimension - 1, facets)
    V, S = (fem.functionspace(m, ("Lagrange", 2)) for m in (domain, wall))
    u, c, t = fem.Function(V), fem.Function(S), fem.Constant(domain, 0.0)
    v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(V, S))
    dx, ds = ufl.dx(domain), tagged(domain, "ds", dimension - 1, facets)

    def bulk(x, s, m=np):
        return (1 + x[0] + x[1] ** 2 + x[dimension - 1] * x[0]) * m.exp(-s)

    def surface(x, s, m=np):
        return 2 + (x[0] ** 2 + x[dimension - 1]) * m.sin(s)

    x, y = ufl.SpatialCoordinate(domain), ufl.SpatialCoordinate(wall)

    def inside(u):
        return (Dt(u) * v + dot(grad(u), grad(v))) * dx(degree=4)

    def along(c):
        return (Dt(c) * q + dot(grad(c), grad(q))) * ufl.dx(wall, degree=4)

    def across(u, c):
        return (u * (3 - c) - c) * (v - q) * ds(degree=6)

    F = inside(u) + along(c) + across(u, c)
    F -= inside(bulk(x, t, ufl)) + along(surface(y, t, ufl))
    F -= across(bulk(x, t, ufl), surface(x, t, ufl))
    make = partial(fr.Stepper, F, [u, c], t, entity_maps=[link])
    return Case(make, t, {u: bulk, c: surface})


def case_bulk_and_boundary():
    return bulk_and_boundary(square())


def case_bulk_and_boundary_in_3d():
    return bulk_and_boundary(mesh.create_unit_cube(COMM, 2, 2, 2))


def interface(domain):
    """The measure on x = 1/2, with "+" on its left."""
    domain.topology.create_connectivity(1, 2)
    domain.topology.create_connectivity(2, 1)
    facets = mesh.locate_entities(domain, 1, lambda x: np.isclose(x[0], 0.5))
    rows = fem.compute_integration_domains(fem.IntegralType.interior_facet, domain.topology, facets)
    pairs = rows.reshape(-1, 2, 2)
    is_turned = mesh.compute_midpoints(domain, 2, pairs[:, 0, 0].copy())[:, 0] > 0.5
    pairs[is_turned] = pairs[is_turned, ::-1]
    return ufl.Measure("dS", domain, subdomain_data=[(1, pairs.ravel())])(1)


def case_two_materials():
    """Each half has its own field, and a contact resistance joins them."""
    domain = square()
    halves = [
        mesh.create_submesh(domain, 2, mesh.locate_entities(domain, 2, side))[:2]
        for side in (lambda x: x[0] < 0.51, lambda x: x[0] > 0.49)
    ]
    spaces = [fem.functionspace(half, ("Lagrange", 1)) for half, _ in halves]
    (a, b), t = map(fem.Function, spaces), fem.Constant(domain, 0.0)
    v, w = ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
    x, decay = ufl.SpatialCoordinate(domain)[0], ufl.exp(-t)
    F = (a("+") - b("-")) * (v("+") - w("-")) * interface(domain)
    for u, test, offset, (half, _) in ((a, v, 0, halves[0]), (b, w, 1, halves[1])):
        F += ((Dt(u) + (x + offset) * decay) * test + dot(grad(u), grad(test))) * ufl.dx(half)
    bcs = [
        fr.dirichletbc(value, fem.locate_dofs_geometrical(V, side), V)
        for value, V, side in (
            (0.0, spaces[0], lambda x: x[0] < 1e-9),
            (2 * decay, spaces[1], lambda x: x[0] > 1 - 1e-9),
        )
    ]
    make = partial(fr.Stepper, F, [a, b], t, bcs, entity_maps=[link for _, link in halves])
    exact = {a: lambda x, s: x[0] * np.exp(-s), b: lambda x, s: (1 + x[0]) * np.exp(-s)}
    return Case(make, t, exact)


def case_data_on_other_meshes():
    """The unknown is on a submesh; one coefficient is on its parent, one on a part of it."""
    whole = square()
    part, up, _, _ = mesh.create_submesh(
        whole, 2, mesh.locate_entities(whole, 2, lambda x: x[0] < 0.8)
    )
    spot, down, _, _ = mesh.create_submesh(
        part, 2, mesh.locate_entities(part, 2, lambda x: x[1] < 0.3)
    )
    wind = fem.Function(fem.functionspace(whole, ("N1curl", 2)))
    wind.interpolate(lambda x: np.array([x[1], 1 + x[0]]))
    rate = fem.Function(fem.functionspace(spot, ("DG", 0)))
    rate.x.array[:] = 2
    V = fem.functionspace(part, ("DG", 1, (2,)))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(part, 0.0)
    F = inner(Dt(u) + rate * t * u - wind * (2 * t + rate * t**3), v) * ufl.dx(part)
    exact = {u: lambda x, s: np.array([x[1], 1 + x[0]]) * s**2}
    return Case(partial(fr.Stepper, F, u, t, entity_maps=[up, down]), t, exact)


def case_tank_at_the_end_of_a_rod():
    """The boundary of an interval is a mesh of points."""
    line = mesh.create_unit_interval(COMM, 6)
    ends = mesh.locate_entities_boundary(line, 0, lambda x: x[0] < 1e-9)
    tank, link, _, _ = mesh.create_submesh(line, 0, ends)
    V, S = fem.functionspace(line, ("Lagrange", 1)), fem.functionspace(tank, ("DG", 0))
    u, c, t = fem.Function(V), fem.Function(S), fem.Constant(line, 0.0)
    v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(V, S))
    F = (Dt(u) - 1) * v * ufl.dx(line) + (Dt(c) - 3 * u**2) * q * tagged(line, "ds", 0, ends)
    exact = {u: lambda x, s: s + 0 * x[0], c: lambda _, s: s**3}
    return Case(partial(fr.Stepper, F, [u, c], t, entity_maps=[link]), t, exact)


def case_point_source():
    """A nonlinear sink at one vertex keeps a kink there."""
    line = mesh.create_unit_interval(COMM, 8)
    V = fem.functionspace(line, ("Lagrange", 1))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(line, 0.0)
    x = ufl.SpatialCoordinate(line)[0]
    dP = tagged(line, "dP", 0, mesh.locate_entities(line, 0, lambda x: np.isclose(x[0], 0.5)))
    hat = 1 - abs(2 * x - 1)
    F = ((Dt(u) - ufl.cos(t) * hat) * v + u.dx(0) * v.dx(0)) * ufl.dx
    F += (u**2 - ufl.sin(t) ** 2 - 4 * ufl.sin(t)) * v * dP
    bcs = [
        fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.abs(x[0] - 0.5) > 0.49), V)
    ]
    exact = {u: lambda x, s: np.sin(s) * (1 - np.abs(2 * x[0] - 1))}
    return Case(partial(fr.Stepper, F, u, t, bcs), t, exact)


if __name__ == "__main__":
    main(sys.modules[__name__])
