"""Stiff problems in 3D, for whole runs at sizes that no peer is given."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import fe_resum as fr
from benchmarks.problems import JIT_OPTIONS


class LargeProblem(NamedTuple):
    """`size` gives the root mean square of the solution, by which runs can be compared."""

    unknowns: int
    end: float
    stepper: Callable[[], fr.Stepper | fr.NavierStokes]
    size: Callable[[], float]


def nonlinear_heat(cells: int) -> LargeProblem:
    """A hill on P1 elements decays to a fifth, with the conductivity `1 + u**2`."""
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells)
    space = fem.functionspace(domain, ("Lagrange", 1))
    u, v, t = fem.Function(space), ufl.TestFunction(space), fem.Constant(domain, 0.0)

    def start(x: np.ndarray) -> np.ndarray:
        return np.sin(np.pi * x).prod(axis=0)

    u.interpolate(start)
    form = (fr.Dt(u) * v + (1 + u**2) * inner(grad(u), grad(v))) * dx
    walls = [fem.dirichletbc(0.0, _boundary(space), space)]
    stepper = partial(fr.Stepper, form, u, t, walls, jit_options=JIT_OPTIONS)
    return LargeProblem(_count(u), 0.05, stepper, partial(_mean, u))


def beltrami_flow(cells: int) -> LargeProblem:
    """The exact flow of Ethier and Steinman (1994) decays to a tenth, on P2-P1 elements."""
    domain = mesh.create_box(MPI.COMM_WORLD, [[-1.0] * 3, [1.0] * 3], [cells] * 3)
    space = fem.functionspace(domain, ("Lagrange", 2, (3,)))
    u, p = fem.Function(space), fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    t, a, d = fem.Constant(domain, 0.0), np.pi / 4, np.pi / 2

    def start(point: np.ndarray) -> np.ndarray:
        x, y, z = (np.roll(point, -turn, axis=0) for turn in range(3))
        return -a * (np.exp(a * x) * np.sin(a * y + d * z) + np.exp(a * z) * np.cos(a * x + d * y))

    u.interpolate(start)
    walls = [fr.dirichletbc(ufl.exp(-(d**2) * t) * u.copy(), _boundary(space), space)]
    stepper = partial(fr.NavierStokes, u, p, t, nu=1.0, bcs=walls, jit_options=JIT_OPTIONS)
    return LargeProblem(_count(u) + _count(p), 1.0, stepper, partial(_mean, u))


def _mean(u: fem.Function) -> float:
    square = fem.assemble_scalar(fem.form(inner(u, u) * dx))
    return math.sqrt(MPI.COMM_WORLD.allreduce(square))


def _count(function: fem.Function) -> int:
    dofmap = function.function_space.dofmap
    return dofmap.index_map.size_global * dofmap.index_map_bs


def _boundary(space: fem.FunctionSpace) -> np.ndarray:
    space.mesh.topology.create_connectivity(2, 3)
    return fem.locate_dofs_topological(space, 2, mesh.exterior_facet_indices(space.mesh.topology))
