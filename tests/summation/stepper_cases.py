"""Heat from a Gaussian with each summation, against the matrix exponential; also a script."""

import json
import sys

from mpi4py import MPI

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem, mesh

import fe_resum as fr


def heat(comm, cells):
    square = mesh.create_rectangle(comm, [[-2, -2], [2, 2]], [cells, cells])
    V = fem.functionspace(square, ("Lagrange", 1))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(square, 0.0)
    u.interpolate(lambda x: np.exp(-5 * x[0] ** 2 - 5 * x[1] ** 2))
    edge = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[:2]).max(axis=0) > 2 - 1e-9)
    u.x.array[edge] = 0
    F = (fr.Dt(u) * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    return F, u, t, edge


def grid_index(V, cells):
    x, y, _ = np.rint((V.tabulate_dof_coordinates().T + 2) * cells / 4).astype(int)
    return x * (cells + 1) + y


class ExactHeat:
    """The space-discrete solution by eigenvectors, whole on every rank, in the grid's order."""

    def __init__(self, cells):
        self.cells = cells
        _, u, _, edge = heat(MPI.COMM_SELF, cells)
        V = u.function_space
        w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        free = np.setdiff1d(np.arange(len(u.x.array)), edge)
        self.mass, stiffness = (
            fem.assemble_matrix(fem.form(form * ufl.dx)).to_dense()[np.ix_(free, free)]
            for form in (w * v, ufl.inner(ufl.grad(w), ufl.grad(v)))
        )
        self.rates, self.modes = scipy.linalg.eigh(stiffness, self.mass)
        self.start = self.modes.T @ self.mass @ u.x.array[free]
        self.free = grid_index(V, cells)[free]

    def relative_error(self, u, time):
        V = u.function_space
        owned = V.dofmap.index_map.size_local
        whole = np.zeros((self.cells + 1) ** 2)
        whole[grid_index(V, self.cells)[:owned]] = u.x.array[:owned]
        exact = self.modes @ (np.exp(-self.rates * time) * self.start)
        error = V.mesh.comm.allreduce(whole)[self.free] - exact
        return np.sqrt(error @ self.mass @ error / (exact @ self.mass @ exact))


def run(exact, summation, comm=MPI.COMM_WORLD, **options):
    """The worst relative error at and between step ends up to t = 1, and the statistics."""
    F, u, t, edge = heat(comm, exact.cells)
    bcs = [fem.dirichletbc(0.0, edge, u.function_space)]
    stepper = fr.Stepper(F, u, t, bcs=bcs, summation=summation, **options)
    inside, worst = fem.Function(u.function_space), 0.0
    for step in stepper.steps(1.0):
        for time in np.linspace(step.t_start, step.t_end, 4)[1:]:
            step.evaluate(time, inside)
            worst = max(worst, exact.relative_error(inside, time))
    return worst, stepper.stats


if __name__ == "__main__":
    found = {}
    for cells in map(int, sys.argv[1:]):
        exact = ExactHeat(cells)
        for name in "borel", "factorial", "meijer":
            error, stats = run(exact, name, rtol=1e-7)
            found[f"{name} {cells}"] = error, stats.steps
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
