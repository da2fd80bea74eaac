"""Random problems with a known answer: a narrow feature somewhere, in any units.

Everything that is drawn goes into Constants and coordinates, so each form is compiled once.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import fe_resum as fr

# isort: split
from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.special import gamma
from ufl import exp, tanh
from ufl.classes import Expr

dx = ufl.dx(degree=3)
# Each pulse, and its integral.
PULSES = {
    "Gaussian": (lambda s: exp(-(s**2)), np.sqrt(np.pi)),
    "flat top": (lambda s: exp(-(s**4)), 2 * gamma(5 / 4)),
    "two turns": (lambda s: tanh(s + 1) - tanh(s - 1), 4.0),
    "two error functions": (lambda s: ufl.erf(s + 1) - ufl.erf(s - 1), 4.0),
    "rational": (lambda s: 1 / (1 + s**8), np.pi / 4 / np.sin(np.pi / 8)),
}
# Each rises from -1 to 1.
TURNS = {"tanh": tanh, "erf": ufl.erf}


@dataclass(frozen=True)
class Outcome:
    """What became of a draw: its error in tolerances, or the name of the error that it raised."""

    description: str
    error: float = 0.0
    raised: str | None = None


class Draw:
    """The units and the feature of one problem. `u`, `t`, `x` and `v` are free of those units."""

    def __init__(self, seed: int, comm: MPI.Comm) -> None:
        self.random = random = np.random.default_rng(seed)
        self.kind = random.choice(list(KINDS))
        self.units = 10 ** random.uniform(-12, 21, 6)
        self.mesh = mesh.create_interval(comm, 8, [0.0, self.units[0]])
        element = basix.ufl.element("Lagrange", "interval", 1)
        fields = 2 if self.kind == "two fields" else 1
        space = fem.functionspace(
            self.mesh, basix.ufl.mixed_element([element] * 2) if fields == 2 else element
        )
        self.function, self.clock = fem.Function(space), self.constant(0.0)
        self.length, self.second, *scales = map(self.constant, self.units)
        pairs = zip(ufl.split(self.function), ufl.TestFunctions(space), strict=True)
        self.fields = [(u / scales[i], v * scales[2 + i]) for i, (u, v) in enumerate(pairs)]
        (self.u, self.v), self.bcs = self.fields[0], []
        self.t, self.x = self.clock / self.second, ufl.SpatialCoordinate(self.mesh)[0] / self.length
        self.offset = float(random.choice([0.0, 1.0, 293.0, 101325.0]))
        self.centre = self.constant(random.uniform(0.3, 0.7))
        self.width = self.constant(10 ** random.uniform(-4, -2))
        self.diffusivity = self.constant(10 ** random.uniform(-4, -0.5))
        self.shape = random.choice(list(PULSES))
        self.pulse, self.area = PULSES[self.shape]

    def constant(self, value: float) -> fem.Constant:
        return fem.Constant(self.mesh, float(value))

    def heat(self, u: Expr, v: Expr, stored: Expr | None = None) -> Expr:
        """The integrand of the heat equation."""
        rate = self.second * fr.Dt(u if stored is None else stored)
        return rate * v + self.diffusivity * self.length**2 * u.dx(0) * v.dx(0)

    def start(self, *values: Callable[[np.ndarray], np.ndarray]) -> None:
        parts = self.function.split() if len(values) > 1 else [self.function]
        for part, value, unit in zip(parts, values, self.units[2:], strict=False):
            part.interpolate(lambda x, f=value, unit=unit: unit * f(x[0] / self.units[0]))

    def mean(self, integrand: Expr) -> float:
        return self.mesh.comm.allreduce(fem.assemble_scalar(fem.form(integrand / self.length * dx)))

    def distance(self, u: Expr, exact: Expr) -> float:
        return float(np.sqrt(self.mean((u - exact) ** 2) / self.mean(exact**2)))


type Problem = tuple[Expr, Callable[[], float]]


def source(d: Draw) -> Problem:
    """A pulse in time or a torch that passes; all its heat stays in the insulated rod."""
    speed = d.constant(d.random.choice([0.0, d.random.uniform(-20, 20) * float(d.width)]))
    amount = d.constant((1 + d.offset) * d.random.uniform(0.1, 2))
    phase = (d.t - d.centre - speed * d.x if float(speed) else d.t - d.centre) / d.width
    d.start(lambda x: d.offset + 0 * x)
    integrand = d.heat(d.u, d.v) - amount * d.pulse(phase) / d.width * d.v
    return integrand, lambda: abs(d.mean(d.u) / (d.offset + float(amount) * d.area) - 1)


def boundary(d: Draw) -> Problem:
    """A manufactured solution that one end is held to, and that steps up at one moment."""
    level, turn = d.constant(d.offset + 2), TURNS[d.random.choice(list(TURNS))]
    exact = level * (1 + turn((d.t - d.centre) / d.width) * (1 - d.x / 2) / 3)
    d.start(lambda x: float(level) * (1 - (1 - x / 2) / 3))
    space = d.function.function_space
    end = fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-3 * d.units[0])
    d.bcs = [fr.dirichletbc(d.constant(d.units[2]) * exact, end, space)]
    return d.heat(d.u, d.v) - d.heat(exact, d.v), lambda: d.distance(d.u, exact)


def coefficient(d: Draw) -> Problem:
    """A loss that is switched on for a moment."""
    strength = d.constant(d.random.uniform(0.1, 0.8))
    d.start(lambda x: d.offset + 1 + x)
    gate = strength * d.pulse((d.t - d.centre) / d.width) / d.width
    left = (d.offset + 1.5) * np.exp(-float(strength) * d.area)
    return d.heat(d.u, d.v) + gate * d.u * d.v, lambda: abs(d.mean(d.u) / left - 1)


def melting(d: Draw) -> Problem:
    """A rod that is heated through a narrow melting range."""
    level, latent = d.constant(d.offset + 0.4), d.constant(d.random.uniform(0.1, 2))
    turn = TURNS[d.random.choice(list(TURNS))]
    d.start(lambda x: d.offset + 0 * x)
    enthalpy = d.u + latent * turn((d.u - level) / (2 * d.width))
    integrand = d.heat(d.u, d.v, enthalpy) - (1 + 2 * latent) * d.v
    return integrand, lambda: abs(d.mean(d.u) / (d.offset + 1) - 1)


def two_fields(d: Draw) -> Problem:
    """A pulse heats one field, which passes its heat on to another of other units."""
    (a, p), (b, q) = d.fields
    level, pulse = d.constant(d.offset + 1), d.pulse((d.t - d.centre) / d.width) / d.width
    exact = level * (1 + pulse * d.width / 2), 2 + ufl.sin(3 * d.t) * d.x
    d.start(lambda x: float(level) + 0 * x, lambda x: 2 + 0 * x)

    def integrand(a: Expr, b: Expr) -> Expr:
        return d.heat(a, p) + d.heat(b, q) + (a / level - b) * (level * p - q)

    def error() -> float:
        return max(d.distance(a, exact[0]), d.distance(b, exact[1]))

    return integrand(a, b) - integrand(*exact), error


KINDS = {
    "source": source,
    "boundary": boundary,
    "coefficient": coefficient,
    "melting": melting,
    "two fields": two_fields,
}


def outcome(seed: int, comm: MPI.Comm) -> Outcome:
    """Draws a problem, a method and a tolerance, and runs it. Collective."""
    d = Draw(seed, comm)
    integrand, error = KINDS[d.kind](d)
    methods = ["auto", "series", "bdf"] + ["shifted"] * (d.kind not in ("coefficient", "melting"))
    method, rtol = str(d.random.choice(methods)), 10.0 ** -d.random.integers(3, 8)
    description = f"seed {seed}: {d.kind}, {d.shape}, offset {d.offset:g}, {method}, rtol {rtol:g}"
    try:
        with warnings.catch_warnings(action="ignore", category=fr.StiffnessWarning):
            stepper = fr.Stepper(
                integrand * dx, d.function, d.clock, d.bcs, method=method, rtol=rtol
            )
            stepper.solve(float(d.second))
    except fr.Error as failure:
        return Outcome(description, raised=type(failure).__name__)
    return Outcome(description, error() / rtol)
