"""Linear problems with their exact space-discrete solutions, by dense matrix exponentials."""

from mpi4py import MPI

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from ufl import dot, dx, grad, inner

import fe_resum as fr


def dense(form):
    return fem.assemble_matrix(fem.form(form)).to_dense()


def vector(form):
    return fem.assemble_vector(fem.form(form)).array


def edge_of(V):
    V.mesh.topology.create_connectivity(1, 2)
    return fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(V.mesh.topology))


def hill(x):
    return np.exp(-40 * (x[0] - 0.4) ** 2 - 40 * (x[1] - 0.5) ** 2)


def block(x):
    return 1.0 * ((abs(x[0] - 0.41) < 0.2) & (x[1] < 0.62))


class Square:
    """`[Dt(Dt(u)) +] c Dt(u) - k lap(u) + w . grad(u) + r u = a x sin(f t)`, `u = b y cos(f t)`.

    All cases share two forms, since compiling takes longer than solving.
    """

    def __init__(self, initial, cells=12, *, second=False, comm=MPI.COMM_SELF, **values):
        self.mesh = domain = mesh.create_unit_square(comm, cells, cells)
        self.V = V = fem.functionspace(domain, ("Lagrange", 1))
        defaults = {"c": 0.0 if second else 1.0, "k": 1, "w": 0, "r": 0, "a": 0, "b": 0, "f": 3}
        for name, value in (defaults | values).items():
            setattr(self, name, fem.Constant(domain, float(value)))
        self.u, self.t, self.v = fem.Function(V), fem.Constant(domain, 0.0), ufl.TestFunction(V)
        self.velocity = fem.Function(V) if second else None
        self.u.interpolate(initial)
        self.x, self.edge = ufl.SpatialCoordinate(domain), edge_of(V)
        u, v, x, t = self.u, self.v, self.x, self.t
        self.F = self.c * fr.Dt(u) * v * dx + self.operator(u)
        self.F -= self.a * x[0] * ufl.sin(self.f * t) * v * dx
        if second:
            self.F += fr.Dt(fr.Dt(u)) * v * dx
        self.bcs = [fr.dirichletbc(self.b * x[1] * ufl.cos(self.f * t), self.edge, V)]

    def operator(self, u):
        swirl = self.w * ufl.as_vector([0.5 - self.x[1], self.x[0] - 0.5])
        diffusion = self.k * inner(grad(u), grad(self.v))
        return (diffusion + (dot(swirl, grad(u)) + self.r * u) * self.v) * dx

    def stepper(self, **options):
        options = {"summation": "shifted", "velocity": self.velocity} | options
        return fr.Stepper(self.F, self.u, self.t, self.bcs, **options)

    def exact(self):
        """The solution from the present state on, as `f(time, derivative)`. Serial."""
        trial, start, f = ufl.TrialFunction(self.V), float(self.t), float(self.f)
        M, K = dense(trial * self.v * dx), dense(self.operator(trial))
        free = np.setdiff1d(np.arange(len(M)), self.edge)
        size, lift = len(free), np.zeros(len(M))
        lift[self.edge] = float(self.b) * self.V.tabulate_dof_coordinates()[self.edge, 1]
        # The state ends in cos(f t) and sin(f t).
        order = 1 if self.velocity is None else 2
        G = np.zeros((order * size + 2,) * 2)
        G[-2, -1], G[-1, -2] = -f, f
        c, top = float(self.c), slice((order - 1) * size, -2)
        G[top, :size] = -K[np.ix_(free, free)]
        G[top, -2] = (-K @ lift + (order - 1) * f**2 * M @ lift)[free]
        G[top, -1] = (vector(self.a * self.x[0] * self.v * dx) + c * f * M @ lift)[free]
        G[top] = np.linalg.solve(M[np.ix_(free, free)] * (c if order == 1 else 1), G[top])
        parts = [self.u.x.array[free]]
        if order == 2:
            G[:size, top], G[top, top] = np.eye(size), -c * np.eye(size)
            parts.append(self.velocity.x.array[free])
        first = np.concatenate([*parts, [np.cos(f * start), np.sin(f * start)]])
        self.mass = M

        def solution(time, derivative=0):
            state = scipy.linalg.expm((time - start) * G) @ first
            for _ in range(derivative):
                state = G @ state
            values = lift * state[-2]
            values[free] = state[:size]
            return values

        return solution

    def error(self, exact, values=None):
        """The relative L2 error."""
        gap = (self.u.x.array if values is None else values) - exact
        return np.sqrt((gap @ self.mass @ gap) / (exact @ self.mass @ exact))


def rest(x):
    return 0 * x[0]


CASES = {
    "smooth heat": (hill, 1.0, {"k": 0.1}),
    "rough heat": (block, 1.0, {"k": 0.3}),
    "driven from rest": (rest, 2.0, {"a": 5}),
    "moving boundary": (hill, 2.0, {"b": 1, "a": 1}),
    "fast source": (hill, 2.0, {"a": 5, "b": 0.1, "f": 80}),
    "long run": (block, 300.0, {"a": 1, "f": 0.5}),
    "convection": (block, 1.0, {"k": 0.01, "w": 6, "a": 1}),
    "transport": (hill, 2.0, {"k": 0, "w": 6}),
    "growth": (hill, 2.0, {"k": 0.1, "r": -14}),
    "negative mass": (hill, 1.0, {"c": -1e6, "k": -1e5, "b": 1}),
    "wave": (hill, 3.0, {"second": True}),
    "driven wave": (rest, 3.0, {"second": True, "a": 2, "b": 1}),
    "damped wave": (block, 3.0, {"second": True, "c": 3, "w": 1, "b": 1}),
}
