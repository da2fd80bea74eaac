"""What every peer is given: assembled matrices, cached factors and fe_resum's own solver."""

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from benchmarks.problems import JIT_OPTIONS, Problem
from benchmarks.watch import Stopwatch
from fe_resum.assembly.form_matrix import FormMatrix
from fe_resum.linalg.matrix import Matrix
from fe_resum.linalg.solver import LinearSolver, SolverSettings
from fe_resum.numerics.statistics import Statistics

_MOST_FACTORS = 20


class Assembled:
    """`M w' + K w = forcing(t, w)` on one rank, for `w`: the state less its boundary values' lift.

    For a flow every solve is the saddle system's, so `w` stays free of divergence.
    """

    def __init__(self, problem: Problem) -> None:
        started = Stopwatch.now()
        self.problem, space = problem, problem.u.function_space
        w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        self._size = len(problem.initial)
        self._free = free = np.ones(self._size, bool)
        free[problem.fixed] = False
        mass = _rows(problem.mass or ufl.inner(w, v) * ufl.dx)
        stiffness = _rows(problem.stiffness)
        keep = scipy.sparse.diags_array(free.astype(float), format="csr")
        self._weights = mass
        self.mass, self.stiffness = (_matrix(keep @ rows @ keep) for rows in (mass, stiffness))
        self._divergence = None
        if problem.pressure is not None:
            q = ufl.TestFunction(problem.pressure.function_space)
            divergence = _rows(ufl.div(w) * q * ufl.dx)
            self._divergence = divergence @ keep
            self._padded = np.zeros(self._size + divergence.shape[0])
        self._nonlinear = problem.nonlinear and fem.form(problem.nonlinear, jit_options=JIT_OPTIONS)
        self._loads = [
            (scale, free * fem.assemble_vector(fem.form(form, jit_options=JIT_OPTIONS)).array)
            for scale, form in problem.loads
        ]
        self._factors: dict[float, tuple[LinearSolver, float]] = {}
        self.begin(Stopwatch())

        self._scale, slope, values = problem.moving_boundary or (lambda _: 1, None, problem.initial)
        self._lift = np.where(free, 0, values)
        if self._divergence is not None and self._lift.any():
            right_side = np.concatenate([np.zeros(self._size), divergence @ self._lift])
            self._lift -= self._factor(0.0).solve(right_side)[: self._size]
        if self._lift.any():
            self._loads.append((self._scale, keep @ stiffness @ -self._lift))
            self._loads += [(slope, keep @ mass @ -self._lift)] if slope else []
        self.initial = problem.initial - self._scale(0.0) * self._lift
        self.is_forced = bool(self._nonlinear or self._loads)
        self._assembly_time = Stopwatch.now() - started - self._watch.setup

    def begin(self, watch: Stopwatch) -> None:
        """Charges a new run with the assembly, and with each factor when it first uses it."""
        self._watch, self._charged = watch, set()
        watch.setup = getattr(self, "_assembly_time", 0.0)
        watch.restart()

    def forcing(self, time: float, w: np.ndarray) -> np.ndarray:
        """The loads less the nonlinear term, as a new array."""
        result = np.zeros(self._size)
        if self._nonlinear:
            self.problem.u.x.array[:] = self.state(time, w)
            fem.assemble_vector(result, self._nonlinear)
            np.negative(result, out=result)
            result[self.problem.fixed] = 0
        for scale, vector in self._loads:
            result += scale(time) * vector
        return result

    def solve(
        self, weight: float, right_side: np.ndarray, like: np.ndarray | None = None
    ) -> np.ndarray:
        """Solves with `M + weight K`, into an array that the next such solve overwrites.

        For a flow the solution has no divergence, or that of `like`.
        """
        self._watch.solves += 1
        if self._divergence is None:
            return self._factor(weight).solve(right_side)
        self._padded[: self._size] = right_side
        self._padded[self._size :] = 0 if like is None else self._divergence @ like
        return self._factor(weight).solve(self._padded)[: self._size]

    def state(self, time: float, w: np.ndarray) -> np.ndarray:
        """The unknown itself, as a new array."""
        return w + self._scale(time) * self._lift

    def norm(self, state: np.ndarray) -> float:
        """In L2."""
        return float(np.sqrt(abs(state @ (self._weights @ state))))

    def _factor(self, weight: float) -> LinearSolver:
        key = float(f"{weight:.12g}")
        if key not in self._charged or key not in self._factors:
            with self._watch.paused():
                self._factors[key] = self._factors.pop(key, None) or self._factorised(weight)
                if len(self._factors) > _MOST_FACTORS:
                    del self._factors[next(iter(self._factors))]
            self._watch.setup += 0 if key in self._charged else self._factors[key][1]
            self._charged.add(key)
        return self._factors[key][0]

    def _factorised(self, weight: float) -> tuple[LinearSolver, float]:
        started = Stopwatch.now()
        rows = self.mass.rows() + weight * self.stiffness.rows()
        rows += scipy.sparse.diags_array((~self._free).astype(float))
        if self._divergence is not None:
            rows = scipy.sparse.block_array([[rows, self._divergence.T], [self._divergence, None]])
        solver = LinearSolver(_matrix(rows), "general", SolverSettings(None, "", 2, Statistics()))
        return solver, Stopwatch.now() - started


def _rows(form: ufl.Form) -> scipy.sparse.csr_array:
    return FormMatrix(form, {"jit_options": JIT_OPTIONS}).rows()


def _matrix(rows: scipy.sparse.sparray) -> Matrix:
    return Matrix(scipy.sparse.csr_array(rows), rows.shape[1], MPI.COMM_SELF)
