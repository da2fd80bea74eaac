"""One problem for each family of forms. Run as a script, it checks them all on its ranks.

Each has the exact solution a(t) f + b(t) g, with f and g in the space. The source that makes it
so goes through our own quadrature, so a step without it is checked by DOLFINx's assembly.
"""

import functools
import sys
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la, mesh
from dolfinx.mesh import CellType
from ufl import avg, conditional, div, dot, grad, inner, jump, split
from ufl.corealg.map_dag import map_expr_dag

import fe_resum as fr
from fe_resum import Dt

RTOL = 1e-8
dx, ds, dS = (ufl.Measure(name, metadata={"quadrature_degree": 4}) for name in ("dx", "ds", "dS"))


def make_mesh(kind, comm):
    if kind == "interval":
        return mesh.create_unit_interval(comm, 7)
    if kind in ("triangle", "quadrilateral"):
        domain = mesh.create_unit_square(comm, 3, 3, getattr(CellType, kind))
    elif kind in ("tetrahedron", "hexahedron"):
        domain = mesh.create_unit_cube(comm, 2, 2, 1, getattr(CellType, kind))
    else:
        domain = mesh.create_unit_square(comm, 3, 3)
        curved = fem.coordinate_element(CellType.triangle, 2)
        domain = fem.utils.interpolate_geometry(domain, curved)
    x = domain.geometry.x
    x[:, :2] += 0.15 * x[:, :1] * (1 - x[:, :1]) * np.sin(3 * x[:, 1::-1])
    return domain


def shuffled_mesh(kind, comm):
    """Cells that meet in every orientation, as a mesh generator leaves them."""
    tidy = make_mesh(kind, MPI.COMM_SELF)
    cells, points = tidy.geometry.dofmaps[0], tidy.geometry.x[:, : tidy.geometry.dim]
    random = np.random.default_rng(1)
    if kind in ("triangle", "tetrahedron"):
        cells = random.permuted(cells, axis=1)
    else:
        corners = np.arange(cells.shape[1]).reshape((2,) * tidy.topology.dim)
        axes = range(corners.ndim)
        turned = [
            np.flip(corners.transpose(random.permutation(axes)), random.choice(axes)).ravel()
            for _ in cells
        ]
        cells = np.take_along_axis(cells, np.array(turned), axis=1)
    numbers = random.permutation(len(points))
    cells, points = np.argsort(numbers)[cells], points[numbers]
    if comm.rank:
        cells, points = cells[:0], points[:0]
    element = basix.ufl.element("Lagrange", kind, 1, shape=(points.shape[1],))
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    return mesh.create_mesh(comm, cells.astype(np.int64), element, points, partitioner)


def diffusion(w, v):
    return 0.02 * inner(grad(w), grad(v)) * dx


def reaction(w, v, t, domain):
    rates = (Dt(w) + ufl.sin(w) * ufl.cos(t)) * v + 0.01 * inner(grad(w), grad(v))
    return rates * dx(metadata={"quadrature_degree": 8})


def every_function(w, v, t, domain):
    s = w / 5
    terms = [
        ufl.sqrt(w) + ufl.exp(-w) + ufl.ln(w) + w**1.5 + 2**s + w**s + 1 / w,
        ufl.sin(w) + ufl.cos(w * t) + ufl.tan(s) + ufl.asin(s) + ufl.acos(s) + ufl.atan(w),
        ufl.sinh(s) + ufl.cosh(s) + ufl.tanh(w) + ufl.erf(w - t) + ufl.atan2(w, 0.3 - t),
    ]
    return (Dt(w) + 0.1 * sum(terms)) * v * dx + diffusion(w, v)


def tensor_algebra(w, v, t, domain):
    A = w + 4 * ufl.Identity(2)
    flux = ufl.det(A) * ufl.inv(A) + ufl.sym(w) * ufl.skew(w).T + ufl.dev(w) * ufl.tr(w) / 9
    return inner(Dt(w) + 0.1 * (flux + ufl.cofac(w) + ufl.outer(w[0, :], w[:, 1]) / 9), v) * dx


def energy_gradient(w, v, t, domain):
    u = fem.Function(v.ufl_function_space())
    energy = (0.02 * ufl.sqrt(1 + inner(grad(u), grad(u))) + (u**2 - 1) ** 2 / 40) * dx
    return Dt(w) * v * dx + ufl.replace(ufl.derivative(energy, u, v), {u: w})


@functools.cache
def halves(domain, name):
    """A measure whose entities are tagged 1 on the left and 2 on the right."""
    dimension = domain.topology.dim - (name != "dx")
    domain.topology.create_connectivity(dimension, domain.topology.dim)
    index_map = domain.topology.index_map(dimension)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    values = 1 + (mesh.compute_midpoints(domain, dimension, entities)[:, 0] > 0.45)
    tags = mesh.meshtags(domain, dimension, entities, values.astype(np.int32))
    return ufl.Measure(name, domain, subdomain_data=tags, metadata={"quadrature_degree": 3})


def subdomains(w, v, t, domain):
    cells, sides, x = halves(domain, "dx"), halves(domain, "ds"), ufl.SpatialCoordinate(domain)
    return (
        (1 + x[0]) * Dt(w) * v * cells(1)
        + 5 * Dt(w) * v * cells(2)
        + (0.1 * w**2 + w) * v * cells(2)
        + 0.02 * inner(grad(w), grad(v)) * cells
        + 0.3 * (w - ufl.sin(t)) * v * sides(1)
        + 0.002 * (w**4 - 1) * v * sides(2)
        + ufl.cos(t * x[0]) * v * sides((1, 2))
        + 0.002 * w * dot(grad(w), ufl.FacetNormal(domain)) * v * sides
    )


def interior_penalty(w, v, t, domain):
    n, inside = ufl.FacetNormal(domain), halves(domain, "dS")
    h = avg(ufl.CellDiameter(domain))
    conductivity = 0.002 * (1 + avg(w) ** 2)
    return (
        Dt(w) * v * dx
        + diffusion(w, v)
        + conductivity * (5 / h * jump(w) * jump(v) - dot(avg(grad(w)), jump(v, n))) * inside
        + 0.05 * w("+") * w("-") * v("-") * inside(2)
    )


def upwind(w, v, t, domain):
    n, wind = ufl.FacetNormal(domain), ufl.as_vector([1.0, 0.5])
    across = dot(wind, n)
    flux = conditional(across("+") > 0, w("+"), w("-")) * across("+")
    outflow = ufl.max_value(across, 0) * w * v * ds
    return (Dt(w) * v - w * dot(wind, grad(v))) * dx + flux * jump(v) * dS + outflow


def geometry(w, v, t, domain):
    cell = ufl.CellVolume(domain) + ufl.Circumradius(domain) + ufl.MinCellEdgeLength(domain)
    facet = ufl.FacetArea(domain) + ufl.MaxFacetEdgeLength(domain)
    x = ufl.SpatialCoordinate(domain)
    lumped = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    source = ufl.bessel_J(1, 1 + x[0]) * cell * w**2 * v * dx + 0.1 * facet * w**2 * v * ds
    return Dt(w) * v * lumped + 0.1 * ufl.sin(w) * v * lumped + source


def piola(derivative):
    def form(w, v, t, domain):
        stiffness = 0.005 * (1 + inner(w, w) / 9) * inner(derivative(w), derivative(v)) * dx
        facets = 0.002 * inner(w("+"), w("-")) * inner(jump(w), jump(v)) * dS
        return inner(Dt(w) + ufl.sin(w[0]) * w, v) * dx + stiffness + facets

    return form


def burgers(w, v, t, domain):
    return inner(Dt(w) + 0.1 * grad(w) * w, v) * dx + diffusion(w, v)


def two_species(w, v, t, domain):
    (a, b), (p, q) = parts(w, v), split(v)
    return (Dt(a) + 0.1 * a * inner(b, b)) * p * dx + inner(Dt(b) + 0.1 * grad(a), q) * dx


def parts(w, v):
    """`ufl.split` for an expression as well as for the unknown."""
    if isinstance(w, fem.Function):
        return split(w)
    stand_in = fem.Function(v.ufl_function_space())
    return [ufl.replace(part, {stand_in: w}) for part in split(stand_in)]


def elastic_wave(w, v, t, domain):
    F = ufl.variable(ufl.Identity(2) + 0.05 * grad(w))
    energy = ufl.tr(F.T * F) / 2 - ufl.ln(ufl.det(F)) + ufl.ln(ufl.det(F)) ** 2
    damping = 0.1 * (1 + inner(Dt(w), Dt(w))) * Dt(w)
    return (inner(2 * Dt(Dt(w)) + damping, v) + inner(ufl.diff(energy, F), grad(v))) * dx


def thermoelastic(w, v, t, domain):
    (heat, shift), (p, q) = parts(w, v), split(v)
    motion = inner(Dt(Dt(shift)) + 0.1 * grad(heat), q) * dx + diffusion(shift, q)
    return motion + (Dt(heat) + 0.05 * heat * div(Dt(shift))) * p * dx + diffusion(heat, p)


def boussinesq(w, v, t, domain):
    (u, p, heat), (a, q, b) = parts(w, v), split(v)
    momentum = inner(Dt(u) + 0.1 * grad(u) * u, a) - p * div(a) - heat * a[1]
    transport = (Dt(heat) + 0.1 * dot(u, grad(heat))) * b
    return (momentum + div(u) * q + transport) * dx + diffusion(u, a) + diffusion(heat, b)


def incompressible_wave(w, v, t, domain):
    (u, p), (a, q) = parts(w, v), split(v)
    return (inner(Dt(Dt(u)), a) - p * div(a) - div(u) * q) * dx + diffusion(u, a)


def cahn_hilliard(w, v, t, domain):
    (c, mu), (q, r) = w, v
    potential = (mu - 0.1 * (c**3 - c)) * r * dx - diffusion(c, r)
    return Dt(c) * q * dx + diffusion(mu, q) + potential


def mixed_heat(w, v, t, domain):
    (flux, heat), (a, q) = parts(w, v), split(v)
    return (inner(30 * flux, a) - heat * div(a) + (Dt(heat) + div(flux)) * q) * dx


def capacity(w, v, t, domain):
    return (1 + w**2 + ufl.sin(t)) * Dt(w) * v * dx + diffusion(w, v)


def enthalpy(w, v, t, domain):
    return Dt(ufl.exp(w / 2) * (1 + t) + ufl.max_value(w, 2)) * v * dx + diffusion(w, v)


def timed_switches(w, v, t, domain):
    pulse = conditional(ufl.And(t > 0.4, t < 0.4001), 300.0, 0.0)
    weight = conditional(t < 0.7, 1.0, 2.0)
    return (weight * Dt(w) + (ufl.min_value(3 * t, 1) + pulse + abs(t - 0.5)) * w) * v * dx


def state_switches(w, v, t, domain):
    kinks = abs(w - 2) + ufl.max_value(w, 2.1) + ufl.min_value(w**2, 4.5)
    return (Dt(w) + kinks + conditional(w > 1.9, w - 1.9, 0)) * v * dx + diffusion(w, v)


class Family(NamedTuple):
    form: Callable
    cell: str
    elements: list
    fixed: tuple | None = ()  # the subspace with Dirichlet data on the left side
    second_order: bool = False
    # Of the series; None where the mass matrix changes with the state.
    factorizations: int | None = 1


P1, P2, P3 = (("Lagrange", degree) for degree in (1, 2, 3))
VECTOR = ("Lagrange", 2, (2,))
FAMILIES = {
    "interval, degree 4": Family(reaction, "interval", [("Lagrange", 4)]),
    "shuffled triangles, degree 3": Family(reaction, "shuffled triangle", [P3]),
    "quadrilaterals": Family(burgers, "quadrilateral", [VECTOR], (1,)),
    "curved cells": Family(subdomains, "curved", [P2]),
    "boundary terms in 1D": Family(subdomains, "interval", [P1], None),
    "boundary terms on hexahedra": Family(subdomains, "shuffled hexahedron", [P1], None),
    "every function": Family(every_function, "triangle", [P1]),
    "tensors": Family(tensor_algebra, "triangle", [("Lagrange", 1, (2, 2))]),
    "symmetric tensors": Family(tensor_algebra, "triangle", [("DG", 0, (2, 2), True)], None),
    "derivative of an energy": Family(energy_gradient, "triangle", [P2]),
    "DG on intervals": Family(interior_penalty, "interval", [("DG", 2)], None),
    "DG on triangles": Family(interior_penalty, "shuffled triangle", [("DG", 1)], None),
    "DG on tetrahedra": Family(interior_penalty, "shuffled tetrahedron", [("DG", 1)], None),
    "DG on hexahedra": Family(interior_penalty, "shuffled hexahedron", [("DG", 1)], None),
    "upwind": Family(upwind, "quadrilateral", [("DG", 1)], None),
    "geometry and lumping": Family(geometry, "shuffled tetrahedron", [P1]),
    "Raviart-Thomas": Family(piola(div), "shuffled triangle", [("RT", 2)]),
    "Nedelec": Family(piola(ufl.curl), "shuffled tetrahedron", [("N1curl", 2)]),
    "Nedelec on quadrilaterals": Family(piola(ufl.curl), "shuffled quadrilateral", [("RTCE", 2)]),
    "mixed": Family(two_species, "triangle", [P1, VECTOR], (1, 0)),
    "elastic wave": Family(elastic_wave, "triangle", [VECTOR], (), True),
    "thermoelastic": Family(thermoelastic, "triangle", [P1, VECTOR], (1,), True),
    "Boussinesq": Family(boussinesq, "triangle", [VECTOR, P1, P1], (0,)),
    "incompressible wave": Family(incompressible_wave, "triangle", [VECTOR, P1], (0,), True),
    "Cahn-Hilliard": Family(cahn_hilliard, "triangle", [("Lagrange", 1, (2,))], None),
    "mixed heat": Family(mixed_heat, "shuffled triangle", [("RT", 2), ("DG", 1)], (0,)),
    "heat capacity": Family(capacity, "triangle", [P1], factorizations=None),
    "enthalpy": Family(enthalpy, "interval", [P1], factorizations=None),
    "switches in t": Family(timed_switches, "triangle", [P1], factorizations=2),
    "switches in u": Family(state_switches, "interval", [P1]),
}


def make_space(family, comm):
    kind = family.cell.removeprefix("shuffled ")
    domain = (make_mesh if kind == family.cell else shuffled_mesh)(kind, comm)
    elements = [fem.functionspace(domain, e).ufl_element() for e in family.elements]
    element = elements[0] if len(elements) == 1 else basix.ufl.mixed_element(elements)
    return fem.functionspace(domain, element)


def smooth_function(space, phase):
    function = fem.Function(space)
    mixed = space.ufl_element().is_mixed
    for part in function.split() if mixed else [function]:
        shape = part.function_space.value_shape
        rows = np.indices(shape).sum(axis=0).reshape(-1, 1) if len(shape) else 0
        part.interpolate(lambda x, r=rows: 1 + 0.3 * np.sin(phase + r + [2, 1, 1.5] @ x))
    function.x.scatter_forward()
    return function


def left_side_condition(space, path, exact, v):
    domain, part = space.mesh, space
    facets = mesh.locate_entities_boundary(domain, domain.topology.dim - 1, lambda x: x[0] < 1e-9)
    for index in path:
        exact = parts(exact, v)[index] if part.ufl_element().is_mixed else exact[index]
        part = part.sub(index)
    dofs = fem.locate_dofs_topological(part, domain.topology.dim - 1, facets)
    return fr.dirichletbc(exact, dofs, part)


def assembled_residual(family, t, v, bcs):
    """A function of a step and a time: DOLFINx's residual there, without the source."""
    space, domain = v.ufl_function_space(), v.ufl_function_space().mesh
    values = [fem.Function(space) for _ in range(3)]
    # The Taylor polynomial about `now` has the solution's value and first two derivatives there.
    now = fem.Constant(domain, 0.0)
    local = values[0] + (t - now) * values[1] + (t - now) ** 2 / 2 * values[2]
    form = fem.form(in_plain_ufl(family.form(local, v, t, domain), t))
    owned = space.dofmap.index_map.size_local * space.dofmap.index_map_bs

    def residual(step, time):
        for derivative, function in enumerate(values):
            step.evaluate(time, function, derivative=derivative)
        kept, t.value, now.value = float(t.value), time, time
        vector = fem.assemble_vector(form)
        t.value = kept
        vector.scatter_reverse(la.InsertMode.add)
        for bc in bcs:
            vector.array[bc.positions] = 0
        return domain.comm.allreduce(np.abs(vector.array[:owned]).max(initial=0.0), MPI.MAX)

    return residual


def in_plain_ufl(form, t):
    """The form with UFL's own `diff` for `Dt`, given that it holds no unknown."""
    time = ufl.variable(t)

    def visit(node, *operands):
        if type(node) is type(Dt(t)):
            return ufl.diff(operands[0], time)
        return time if node is t else node._ufl_expr_reconstruct_(*operands) if operands else node

    return ufl.Form([i.reconstruct(map_expr_dag(visit, i.integrand())) for i in form.integrals()])


def check(name, comm, **options):
    family = FAMILIES[name]
    space = make_space(family, comm)
    domain, v = space.mesh, ufl.TestFunction(space)
    f, g = smooth_function(space, 0), smooth_function(space, 2)
    t, u = fem.Constant(domain, 0.1), fem.Function(space)
    exact = (1 + ufl.sin(3 * t) / 2) * f + ufl.exp(-t) * g

    def exact_array(time):
        return (1 + np.sin(3 * time) / 2) * f.x.array + np.exp(-time) * g.x.array

    u.x.array[:] = exact_array(0.1)
    velocity = fem.Function(space) if family.second_order else None
    if velocity is not None:
        velocity.x.array[:] = 1.5 * np.cos(0.3) * f.x.array - np.exp(-0.1) * g.x.array
    bcs = [] if family.fixed is None else [left_side_condition(space, family.fixed, exact, v)]
    form, source = (family.form(w, v, t, domain) for w in (u, exact))
    stepper = fr.Stepper(form - source, u, t, bcs, velocity=velocity, rtol=RTOL, **options)

    for step in stepper.steps(1.0):
        middle = step.t_start + 0.6 * (step.t_end - step.t_start)
        for time, function in [(step.t_end, u), (middle, step.evaluate(middle))]:
            sums = [np.sum(a**2) for a in (function.x.array - exact_array(time), exact_array(time))]
            error, size = comm.allreduce(np.array(sums)) ** 0.5
            assert error <= 10 * RTOL * size, (name, time, error / size)
    assert t.value == 1.0
    stats = stepper.stats
    if options.get("method") == "bdf":
        assert stats.steps > 10, name
    elif family.factorizations:
        assert stats.factorizations == family.factorizations, name
    else:
        # One for each step end that is tried, and for the probes that find a switch.
        assert stats.steps < stats.factorizations <= stats.solves - 16 * stats.steps, name

    stepper = fr.Stepper(form, u, t, bcs, velocity=velocity, rtol=1e-11, **options)
    step = list(stepper.steps(1.02))[-1]
    assert assembled_residual(family, t, v, bcs)(step, (step.t_start + step.t_end) / 2) < 1e-8, name
    return stats


if __name__ == "__main__":
    for name in (names := sys.argv[2:]):
        check(name, MPI.COMM_WORLD, method=sys.argv[1])
    print(len(names), "families")
