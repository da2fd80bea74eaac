"""Steel structures in SI units, with their exact space-discrete motions from all their modes."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from linear_cases import dense, vector
from ufl import dx, grad, inner

import fe_resum as fr

YOUNG, DENSITY = 2e11, 7800.0
DEFAULTS = dict.fromkeys(
    [
        "by_mass",
        "by_stiffness",
        "damper",
        "dashpot",
        "spin",
        "weight",
        "ramp",
        "shake",
        "tip",
        "support",
    ],
    0,
)


class Structure:
    """A cantilever in plane stress, or a clamped Mindlin plate. All cases of each share one form.

    The loads are a sudden `weight`, a `ramp` that ends after one period, a `shake` of half of the
    body, a sudden force on the `tip`, and a moving `support`. The damping is `by_mass`,
    `by_stiffness`, a `damper` on a part, or a `dashpot` at the tip.
    `spin` adds Coriolis forces.

    Attributes:
        period: About that of the lowest mode.
    """

    def __init__(self, shape, *, cells=None, free=False, comm=MPI.COMM_SELF, **values):
        self.shape = shape
        if shape == "beam":
            self.period = 0.06
            corners, cells = [(0, 0), (2, 0.05)], [cells or 12, 1]
            self.mesh = mesh.create_rectangle(comm, corners, cells, mesh.CellType.quadrilateral)
            self.V = V = fem.functionspace(self.mesh, ("Q", 2, (2,)))
        else:
            self.period = 0.02
            self.mesh = mesh.create_unit_square(comm, cells or 4, cells or 4)
            parts = [basix.ufl.element("Lagrange", "triangle", 2, shape=s) for s in ((), (2,))]
            self.V = V = fem.functionspace(self.mesh, basix.ufl.mixed_element(parts))
        for name, value in (DEFAULTS | values).items():
            setattr(self, name, fem.Constant(self.mesh, float(value)))
        self.u, self.velocity, self.v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        self.t, self.x = fem.Constant(self.mesh, 0.0), ufl.SpatialCoordinate(self.mesh)
        self.frequency = 9 / self.period
        u, t = self.u, self.t
        loads = self.loads()
        self.F = self.mass(fr.Dt(fr.Dt(u)))
        self.F += self.damping(fr.Dt(u)) + self.stiffness(u)
        self.F -= loads(1, ufl.min_value(t / self.period, 1), ufl.sin(self.frequency * t))

        self.mesh.topology.create_connectivity(1, 2)
        facets = mesh.exterior_facet_indices(self.mesh.topology)
        if shape == "beam":
            facets = mesh.locate_entities_boundary(self.mesh, 1, lambda x: x[0] < 1e-9)
        facets = facets[:0] if free else facets
        self.moved = V.sub(1 if shape == "beam" else 0)
        other = V.sub(0 if shape == "beam" else 1)
        self.held = [fem.locate_dofs_topological(part, 1, facets) for part in (self.moved, other)]
        motion = self.support * (1 - ufl.cos(self.frequency * t))
        zero = 0.0 if shape == "beam" else ufl.as_vector([0.0, 0.0])
        self.bcs = [
            fr.dirichletbc(motion, self.held[0], self.moved),
            fr.dirichletbc(zero, self.held[1], other),
        ]

    def mass(self, u, weight=1):
        if self.shape == "beam":
            return weight * DENSITY * inner(u, self.v) * dx
        turning = (u[1] * self.v[1] + u[2] * self.v[2]) * 0.01**2 / 12
        return weight * DENSITY * (u[0] * self.v[0] + turning) * dx

    def stiffness(self, u, weight=1):
        if self.shape == "beam":
            return weight * YOUNG * inner(ufl.sym(grad(u)), grad(self.v)) * dx
        (a, b), (c, d) = ((ufl.as_vector([f[1], f[2]]), grad(f[0])) for f in (u, self.v))
        bending = 0.01**2 / 12 * inner(ufl.sym(grad(a)), grad(c))
        return weight * YOUNG * (bending + 5 / 12 * inner(b - a, d - c)) * dx

    def damping(self, u):
        part = ufl.conditional(ufl.gt(self.x[0], 1.5 if self.shape == "beam" else 0.5), 1, 0)
        form = self.mass(u, self.by_mass + self.damper * part) + self.stiffness(
            u, self.by_stiffness
        )
        if self.shape == "beam":
            tip = ufl.conditional(ufl.gt(self.x[0], 2 - 1e-9), self.dashpot, 0)
            form += self.mass(ufl.perp(u), self.spin) + tip * DENSITY * u[1] * self.v[1] * ufl.ds
        return form

    def loads(self):
        x, across = self.x, DENSITY * self.v[1 if self.shape == "beam" else 0]
        half = ufl.conditional(ufl.lt(x[0], 0.5), 1, 0)
        tip = ufl.conditional(ufl.gt(x[0], 2 - 1e-9), self.tip, 0)

        def form(steady, rising, swinging):
            body = self.weight * steady + self.ramp * rising + self.shake * half * swinging
            return body * across * dx + steady * tip * across * ufl.ds

        return form

    def stepper(self, **options):
        options = {"summation": "shifted", "velocity": self.velocity} | options
        return fr.Stepper(self.F, self.u, self.t, self.bcs, **options)

    def exact(self):
        """The displacement and the velocity from time 0 on, as a function of the time. Serial."""
        trial = ufl.TrialFunction(self.V)
        M, C, K = (dense(form(trial)) for form in (self.mass, self.damping, self.stiffness))
        self.gram = dense(inner(trial, self.v) * dx)
        free = np.setdiff1d(np.arange(len(M)), np.concatenate(self.held))
        inside, size, f = np.ix_(free, free), len(free), self.frequency
        # Inverse eigenvalues, since the lowest modes need every digit.
        inverses, modes = scipy.linalg.eigh(M[inside], K[inside] + f**2 * M[inside])
        squares, modes = 1 / inverses - f**2, modes / np.sqrt(inverses)
        scales, lift = np.sqrt(np.abs(squares) + 1), np.zeros(len(M))
        lift[self.held[0]] = float(self.support)
        # The state ends in 1, the ramp, cos(f t) and sin(f t).
        steady, rising, swinging = (
            vector(self.loads()(*(fem.Constant(self.mesh, w) for w in row))) for row in np.eye(3)
        )
        columns = [steady - K @ lift, rising, (K - f**2 * M) @ lift, swinging - f * C @ lift]
        G = np.zeros((2 * size + 4,) * 2)
        G[:size, size:-4], G[size:-4, :size] = np.diag(scales), -np.diag(squares / scales)
        rest = C - float(self.by_stiffness) * K
        G[size:-4, size:-4] = -modes.T @ rest[inside] @ modes
        G[size:-4, size:-4] -= np.diag(float(self.by_stiffness) * squares)
        G[size:-4, -4:] = modes.T @ np.transpose(columns)[free]
        G[-2, -1], G[-1, -2] = -f, f
        ramped = G.copy()
        ramped[-3, -4] = 1 / self.period
        u, v = (modes.T @ M[inside] @ g.x.array[free] for g in (self.u, self.velocity))
        first = np.concatenate([scales * u, v, [1, 0, 1, 0]])

        def solution(time):
            state = scipy.linalg.expm(min(time, self.period) * ramped) @ first
            if time > self.period:
                state = scipy.linalg.expm((time - self.period) * G) @ state
            levels = np.array([lift * (1 - state[-2]), lift * f * state[-1]])
            levels[:, free] = np.array([state[:size] / scales, state[size:-4]]) @ modes.T
            return levels

        return solution

    def error(self, exact):
        """The greatest relative L2 error of a field or of its velocity."""
        gaps = np.array([self.u.x.array, self.velocity.x.array]) - exact
        fields = [np.arange(len(self.gram))]
        if self.shape == "plate":
            fields = [np.ravel(self.V.sub(i).collapse()[1]) for i in range(2)]
        squares = [
            [np.vecdot(a[:, i] @ self.gram[np.ix_(i, i)], a[:, i]) for a in (gaps, exact)]
            for i in fields
        ]
        return max(np.sqrt(gap / size).max() for gap, size in squares)


CASES = {
    "sudden weight": ("beam", {"weight": 9.81}),
    "ramp, damped by mass": ("beam", {"ramp": 9.81, "by_mass": 20}),
    "tip force": ("beam", {"tip": 1}),
    "tip force, damped by stiffness": ("beam", {"tip": 1, "by_stiffness": 1e-4, "by_mass": 1}),
    "shaken": ("beam", {"shake": 5}),
    "local damper": ("beam", {"ramp": 9.81, "shake": 1, "damper": 30}),
    "dashpot": ("beam", {"ramp": 9.81, "dashpot": 100}),
    "moving support": ("beam", {"support": 1e-3, "by_stiffness": 1e-5}),
    "moving support and damper": ("beam", {"support": 1e-3, "damper": 30}),
    "spinning": ("beam", {"ramp": 9.81, "spin": 50}),
    "free": ("beam", {"free": True, "shake": 5, "ramp": 1}),
    "plate": ("plate", {"ramp": 9.81}),
    "damped plate": ("plate", {"weight": 9.81, "by_stiffness": 1e-5, "support": 1e-4}),
    "plate with a damper": ("plate", {"shake": 5, "damper": 100}),
}
