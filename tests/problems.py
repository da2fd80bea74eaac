"""Small problems with an independent answer. Their forms differ only in data, to compile once."""

from mpi4py import MPI

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import fe_resum as fr


def boundary_dofs(space):
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    facets = mesh.exterior_facet_indices(topology)
    return fem.locate_dofs_topological(space, topology.dim - 1, facets)


class Heat:
    """capacity u' = div(conductivity grad u) + source on [-2, 2]^2, from a Gaussian."""

    def __init__(self, cells=8, comm=MPI.COMM_SELF):
        self.mesh = mesh.create_rectangle(comm, [[-2, -2], [2, 2]], [cells, cells])
        self.space = space = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.u, self.source, self.wall = (fem.Function(space) for _ in range(3))
        self.u.interpolate(lambda x: np.exp(-5 * x[0] ** 2 - 5 * x[1] ** 2))
        self.t, self.capacity, self.conductivity = (
            fem.Constant(self.mesh, c) for c in (0.0, 1.0, 1.0)
        )
        self.v = v = ufl.TestFunction(space)
        self.dofs = boundary_dofs(space)
        self.bcs = [fem.dirichletbc(self.wall, self.dofs)]
        flux = self.conductivity * inner(grad(self.u), grad(v))
        self.form = (self.capacity * fr.Dt(self.u) * v + flux - self.source * v) * dx

    def stepper(self, **options):
        return fr.Stepper(self.form, self.u, self.t, self.bcs, **options)

    def matrices(self):
        w, v = ufl.TrialFunction(self.space), self.v
        return [fem.assemble_matrix(fem.form(a * dx)) for a in (w * v, inner(grad(w), grad(v)))]

    def exact(self):
        """The matrix exponential's solution from the present state and data. Serial only."""
        mass, stiffness = (matrix.to_dense() for matrix in self.matrices())
        stiffness *= self.conductivity.value
        free = np.setdiff1d(np.arange(len(mass)), self.dofs)
        block = np.ix_(free, free)
        rates, modes = scipy.linalg.eigh(stiffness[block], mass[block])
        steady = np.zeros(len(mass))
        steady[self.dofs] = self.wall.x.array[self.dofs]
        load = mass @ self.source.x.array - stiffness @ steady
        steady[free] = modes @ (modes.T @ load[free] / rates)
        amplitudes = modes.T @ (mass[block] @ (self.u.x.array - steady)[free])
        start, rates = float(self.t.value), rates / self.capacity.value

        def solution(time):
            values = steady.copy()
            values[free] += modes @ (amplitudes * np.exp(-rates * (time - start)))
            return values

        def error(time, function=self.u):
            wanted = solution(time)
            difference = function.x.array - wanted
            return np.sqrt(difference @ mass @ difference / (wanted @ mass @ wanted))

        solution.error = error
        return solution


class Uniform:
    """An ODE as a form: the unknown is the same in every cell."""

    def __init__(self, start, comm=MPI.COMM_SELF, time=0.0, cells=4):
        self.mesh = mesh.create_unit_interval(comm, cells)
        self.space = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.u, self.v = fem.Function(self.space), ufl.TestFunction(self.space)
        self.u.x.array[:] = start
        self.t = fem.Constant(self.mesh, time)

    def stepper(self, rate, **options):
        form = (fr.Dt(self.u) - rate) * self.v * dx(degree=2)
        return fr.Stepper(form, self.u, self.t, **options)

    @property
    def value(self):
        return self.u.x.array[0]
