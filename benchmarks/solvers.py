"""Our own factorisation, MUMPS and the iteration, on matrices like the implicit step's.

Run `python -m benchmarks.solvers`, also under `mpirun`. It prints the table of docs/benchmarks.md.
With `--estimates`, each time is followed by what was guessed before and counted after.
With `--iterations`, it prints GMRES's counts under refinement instead.
"""

import math
import sys
import time
from collections.abc import Callable
from functools import partial
from itertools import chain

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner, sym

from fe_resum.assembly.dofs.numbering import Numbering
from fe_resum.assembly.form_matrix import FormMatrix
from fe_resum.forms.bases import owned_size
from fe_resum.linalg import guesses
from fe_resum.linalg.candidates import Direct, Iterative, Method, Petsc
from fe_resum.linalg.choice import Choice, Demand
from fe_resum.linalg.iterative.solver import IterativeSolver
from fe_resum.linalg.ldu.solver import TooLarge
from fe_resum.linalg.matrix import RefillableMatrix
from fe_resum.linalg.refillable import LOOSE, USUAL_DEMAND
from fe_resum.linalg.structure import Structure
from fe_resum.systems.row_hints import row_hints

COMM = MPI.COMM_WORLD
# A step late in a run, when diffusion rules the matrix.
SHIFT = 0.5
CASES = [
    ("heat", 2, 316),
    ("heat", 3, 16),
    ("heat", 3, 28),
    ("heat", 3, 46),
    ("solid", 3, 22),
    ("flow", 2, 105),
    ("flow", 3, 8),
]
REFINEMENTS = [("heat", (16, 32, 64)), ("solid", (8, 16, 32)), ("flow", (4, 8, 16))]
NAMES = {Direct: "own", Petsc: "MUMPS", Iterative: "GMRES"}


def step_matrix(name: str, dimension: int, cells: int) -> Structure:
    """`M / SHIFT + J` for heat or a flow with a wind, or for a solid; one side is held."""
    create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    domain = create(COMM, *[cells] * dimension)
    lagrange, x = (
        partial(basix.ufl.element, "P", domain.basix_cell()),
        ufl.SpatialCoordinate(domain),
    )
    wind = ufl.as_vector([x[1] - 0.5, 0.5 - x[0], 0.3][:dimension])
    element = lagrange(1, shape=() if name == "heat" else (dimension,))
    if name == "flow":
        element = basix.ufl.mixed_element([lagrange(2, shape=(dimension,)), lagrange(1)])
    space = held = fem.functionspace(domain, element)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    if name == "heat":
        rest = inner(grad(u), grad(v)) + inner(wind, grad(u)) * v
    elif name == "solid":
        rest = 2 * inner(sym(grad(u)), sym(grad(v))) + 1.5 * div(u) * div(v)
    else:
        (u, p), (v, q), held = ufl.split(u), ufl.split(v), space.sub(0)
        rest = 0.05 * inner(grad(u), grad(v)) + inner(grad(u) * wind + grad(wind) * u, v)
        rest -= p * div(v) + q * div(u)
    side = mesh.locate_entities_boundary(domain, dimension - 1, lambda x: np.isclose(x[0], 0))
    fixed = np.zeros(len(fem.Function(space).x.array), bool)
    fixed.reshape(-1, space.dofmap.bs)[fem.locate_dofs_topological(held, dimension - 1, side)] = 1
    mass = inner(u, v) / SHIFT
    whole = FormMatrix((mass + rest) * dx, {}).matrix()
    rows = whole.with_identity_at(fixed[: owned_size(space)]).rows()
    matrix = RefillableMatrix(rows, COMM)
    matrix.refill(rows.data)
    structure = Structure(matrix, rows, row_hints(Numbering([space])))
    structure.inertia = FormMatrix(mass * dx, {}).matrix().petsc.getDiagonal().array.copy()
    return structure


def timed[Result](job: Callable[[], Result]) -> tuple[Result, float]:
    """The result, and the slowest rank's processor time in milliseconds."""
    COMM.Barrier()
    started = time.process_time()
    return job(), 1e3 * COMM.allreduce(time.process_time() - started, MPI.MAX)


def phases(
    candidate: Direct | Petsc | Iterative, structure: Structure
) -> tuple[Method, list[float]]:
    """The times of a refill and of a solve."""
    method = candidate.factorised(structure)
    structure.matrix.petsc.scale(1.0 + 1e-12)  # or PETSc sees that nothing has changed
    _, refill = timed(partial(candidate.factorised, structure, method))
    right_side = (structure.matrix @ np.cos(np.arange(structure.rows.shape[0]))).copy()
    accuracy = [LOOSE] if isinstance(method, IterativeSolver) else []
    solve = min(timed(partial(method.solve, right_side, *accuracy))[1] for _ in range(3))
    return method, [refill, solve]


def row(name: str, dimension: int, cells: int, with_estimates: bool) -> list[str]:
    """One line of the table."""
    structure = step_matrix(name, dimension, cells)
    choice = Choice(structure, "laplace", None, "", dimension, LOOSE)
    choice.look()
    factors = choice.ranked(Demand(math.inf))
    own, package = (next(c for c in factors if isinstance(c, kind)) for kind in (Direct, Petsc))
    shape, traits = guesses.Shape.of(structure, dimension), structure.traits()
    line = [f"{name}, {dimension}D", f"{shape.size:,}"]
    for candidate, guess in (
        (own, guesses.own_factor(shape, traits)),
        (package, guesses.package(shape, traits.symmetric and traits.full_diagonal, True)),
        (Iterative(True, math.inf), guesses.iteration(shape, traits, True, LOOSE)),
    ):
        try:
            method, times = phases(candidate, structure)
        except TooLarge:
            line += ["too large", ""]
            continue
        cells = list(map(_figure, times))
        counted = method.work(LOOSE) if isinstance(method, IterativeSolver) else method.work()
        for work in (guess, counted) if with_estimates else ():
            parts = zip(cells, (work.factorisation, work.solve), strict=True)
            cells = [f"{cell} ({_figure(part / 1e6)})" for cell, part in parts]
        line += cells
    return [*line, NAMES[type(choice.ranked(USUAL_DEMAND)[0])]]


def iteration_row(name: str, meshes: tuple[int, ...]) -> list[str]:
    """The unknowns, and the iterations of one of Newton's solves, on each mesh."""
    line = [f"{name}, 3D"]
    for cells in meshes:
        structure = step_matrix(name, 3, cells)
        solver = IterativeSolver(structure, by_multigrid=True)
        solver.factorise(math.inf)
        solver.solve(structure.inertia * (structure.row_sizes() != 1), LOOSE)
        line.append(f"{structure.rows.shape[1]:,}: {solver.iterations}")
    return line


def _figure(value: float) -> str:
    return f"{float(f'{value:.2g}'):,g}"


if __name__ == "__main__":
    timings = (f"{name} {phase}" for name in NAMES.values() for phase in ("set-up", "solve"))
    header = ["Matrix", "Unknowns", *timings, "Default"]
    lines = (row(*case, "--estimates" in sys.argv) for case in CASES)
    if "--iterations" in sys.argv:
        header = ["Matrix", "Coarse", "Middle", "Fine"]
        lines = (iteration_row(*case) for case in REFINEMENTS)
    for line in chain([header, ["---"] * len(header)], lines):
        if COMM.rank == 0:
            print(f"| {' | '.join(line)} |", flush=True)
