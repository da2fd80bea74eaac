"""Stiff problems beyond those of Tayeh 2022: reactions, a structure, and two in 3D."""

from functools import partial

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import fe_resum as fr
from benchmarks.problems import Problem, arguments, convection

_NO_DOFS = np.empty(0, int)


def nonlinear_diffusion(cells: int, dimension: int = 2) -> Problem:
    """Diffusivity 1 + u^2 and a periodic source, on P1 elements with insulated walls."""
    create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    space = fem.functionspace(create(MPI.COMM_WORLD, *[cells] * dimension), ("Lagrange", 1))
    u, t, w, v = arguments(space)
    u.interpolate(lambda x: 1 + np.cos(np.pi * x).prod(axis=0))
    source = fem.Function(space)
    source.interpolate(lambda x: 20 * np.exp(-20 * ((x[:dimension] - 0.3) ** 2).sum(axis=0)))
    rate = 2 * np.pi
    form = (fr.Dt(u) * v + (1 + u**2) * inner(grad(u), grad(v))) * dx
    form -= ufl.sin(rate * t) * source * v * dx
    stiffness, nonlinear = inner(grad(w), grad(v)) * dx, u**2 * inner(grad(u), grad(v)) * dx
    loads = [(lambda time: np.sin(rate * time), source * v * dx)]
    make = partial(fr.Stepper, form, u, t)
    return Problem(u, t, 1.0, make, stiffness, _NO_DOFS, nonlinear, loads, needs_jacobian=True)


def allen_cahn(cells: int) -> Problem:
    """A disc of one phase loses over half of its area, on P2 elements with natural conditions."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    u, t, w, v = arguments(fem.functionspace(domain, ("Lagrange", 2)))
    width = 0.025
    u.interpolate(lambda x: np.tanh((0.35 - np.hypot(x[0] - 0.5, x[1] - 0.5)) / width / 2**0.5))
    stiffness, nonlinear = width**2 * inner(grad(w), grad(v)) * dx, (u**3 - u) * v * dx
    form = (fr.Dt(u) * v + width**2 * inner(grad(u), grad(v))) * dx + nonlinear
    make = partial(fr.Stepper, form, u, t)
    return Problem(u, t, 60.0, make, stiffness, _NO_DOFS, nonlinear, needs_jacobian=True)


def cahn_hilliard(cells: int) -> Problem:
    """A mixture separates into two phases, on P1-P1 elements with natural conditions."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    element = basix.ufl.element("Lagrange", domain.basix_cell(), 1)
    u, t, w, v = arguments(fem.functionspace(domain, basix.ufl.mixed_element([element] * 2)))
    waves = np.array([[2, 3], [5, 1], [4, 4], [1, 6], [7, 2]]) * np.pi
    u.sub(0).interpolate(lambda x: 0.1 + 0.05 * np.cos(waves[..., None] * x[:2]).prod(1).sum(0))
    width = 0.03
    stiffness = (inner(grad(w[1]), grad(v[0])) + w[1] * v[1]) * dx
    stiffness -= width**2 * inner(grad(w[0]), grad(v[1])) * dx
    nonlinear = (u[0] - u[0] ** 3) * v[1] * dx
    form = fr.Dt(u[0]) * v[0] * dx + ufl.replace(stiffness, {w: u}) + nonlinear
    make, mass = partial(fr.Stepper, form, u, t), w[0] * v[0] * dx
    return Problem(u, t, 0.03, make, stiffness, _NO_DOFS, nonlinear, mass=mass, needs_jacobian=True)


def beam(cells: int) -> Problem:
    """A lightly damped cantilever swings nearly three times under its weight, on P2 elements.

    It is stout, because rounding in a slender one's matrix alone moves its solution by 1e-8.
    """
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (1, 0.25)], [4 * cells, cells])
    space = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    u, t, w, v = arguments(space)
    nodes = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    clamp = fem.dirichletbc(np.zeros(2), nodes, space)

    def elastic(field: ufl.core.expr.Expr) -> ufl.Form:
        return 1e3 * (2 * inner(ufl.sym(grad(field)), grad(v)) + ufl.div(field) * ufl.div(v)) * dx

    delay, weight = 5e-4, -v[1] * dx  # Kelvin-Voigt: 0.3% of critical damping in the first mode
    form = inner(fr.Dt(fr.Dt(u)), v) * dx + elastic(u) + delay * elastic(fr.Dt(u)) - weight

    def make(**options: object) -> fr.Stepper:
        return fr.Stepper(form, u, t, [clamp], velocity=fem.Function(space), **options)

    fixed, loads = clamp.dof_indices()[0], [(lambda _: 1.0, weight)]
    return Problem(u, t, 1.36, make, elastic(w), fixed, None, loads, damping=delay * elastic(w))


def duct(cells: int) -> Problem:
    """A swirling jet starts up in a square duct at Re = 50, on P2-P1 tetrahedra."""
    domain = mesh.create_box(MPI.COMM_WORLD, [(0, 0, 0), (2, 1, 1)], [2 * cells, cells, cells])
    space = fem.functionspace(domain, ("Lagrange", 2, (3,)))
    u, t, w, v = arguments(space)
    p = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    nodes = fem.locate_dofs_geometrical(
        space, lambda x: np.isclose(x[0], 0) | np.isclose(abs(x[1:] - 0.5), 0.5).any(axis=0)
    )
    x, y, z = space.tabulate_dof_coordinates().T
    jet = 16 * y * (1 - y) * z * (1 - z) * np.isclose(x, 0)
    profile = fem.Function(space)
    profile.x.array[:] = np.column_stack([jet, jet * (1 - 2 * z), jet * (2 * y - 1)]).ravel()
    nu, rate = 0.02, np.pi / 2
    condition = fr.dirichletbc(ufl.sin(rate * t) * profile, nodes, space)
    make = partial(fr.NavierStokes, u, p, t, nu=nu, bcs=[condition])
    moving = (lambda s: np.sin(rate * s), lambda s: rate * np.cos(rate * s), profile.x.array)
    stiffness, fixed = nu * inner(grad(w), grad(v)) * dx, (3 * nodes[:, None] + [0, 1, 2]).ravel()
    return Problem(u, t, 1.0, make, stiffness, fixed, convection(u), [], moving, p)
