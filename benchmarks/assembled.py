"""What every tuned peer is given: assembled matrices, and DOLFINx's assembly of N alone."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import block_array, block_diag, csr_array, diags_array

from benchmarks.factors import Factors
from benchmarks.problems import JIT_OPTIONS, Problem
from fe_resum.assembly.form_matrix import FormMatrix
from fe_resum.linalg.matrix import Matrix
from fe_resum.numerics.statistics import Statistics


class Assembled:
    """`M w' + K w = forcing(t, w)` on one rank, for `w`: the state less its boundary values' lift.

    For a flow every solve is the saddle system's, so `w` stays free of divergence.

    Attributes:
        algebraic: Marks the entries of `w` that have no time derivative.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.stats = problem, Statistics()
        self._size = len(problem.initial)
        free = np.ones(self._size, bool)
        free[problem.fixed] = False
        self._keep = diags_array(free.astype(float), format="csr")
        mass, stiffness = rows(problem.mass), rows(problem.stiffness)
        self.algebraic = mass.diagonal() == 0
        self._nonlinear = problem.nonlinear and fem.form(problem.nonlinear, jit_options=JIT_OPTIONS)
        self._loads = [
            (scale, free * fem.assemble_vector(fem.form(form, jit_options=JIT_OPTIONS)).array)
            for scale, form in problem.loads
        ]
        self._scale, slope, values = problem.moving_boundary or (lambda _: 1, None, problem.initial)
        self._lift = np.where(free, 0, values)
        self._prepare(self._held(mass), self._held(stiffness), diags_array((~free).astype(float)))
        if self._lift.any():
            self._loads.append((self._scale, free * (stiffness @ -self._lift)))
            self._loads += [(slope, free * (mass @ -self._lift))] if slope else []
        self.initial = self._lifted_off(problem.initial)
        self.is_forced = bool(self._nonlinear or self._loads)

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
        """Solves with `M + weight K`, into an array that the next solve may overwrite.

        For a flow the solution has no divergence, or that of `like`.
        """
        if self.problem.pressure is None:
            return self.factors.solve(weight, right_side)
        self._padded[: self._size] = right_side
        self._padded[self._size :] = 0 if like is None else self._divergence @ like
        return self.factors.solve(weight, self._padded)[: self._size]

    def linearise(self, time: float, w: np.ndarray) -> None:
        """From now on `solve` has the Jacobian at this state in the place of K."""
        self.problem.u.x.array[:] = self.state(time, w)
        self.factors.replace(1, self._held(self._jacobian.refilled()))

    def state(self, time: float, w: np.ndarray) -> np.ndarray:
        """The unknown itself, as a new array."""
        return w[: self._size] + self._scale(time) * self._lift

    def _prepare(self, mass: csr_array, stiffness: csr_array, identity: csr_array) -> None:
        problem, room = self.problem, None
        self.mass, self.stiffness = _matrix(mass), _matrix(stiffness)
        terms = [csr_array(mass + identity), stiffness]
        if problem.needs_jacobian:
            form = problem.stiffness + ufl.derivative(problem.nonlinear, problem.u)
            self._jacobian = FormMatrix(form, {"jit_options": JIT_OPTIONS})
            room = self._jacobian.refilled().copy()
            room.data[:] = 1
        if problem.pressure is not None:
            w = ufl.TrialFunction(problem.u.function_space)
            whole = rows(ufl.div(w) * ufl.TestFunction(problem.pressure.function_space) * ufl.dx)
            self._divergence, count = whole @ self._keep, whole.shape[0]
            self._padded = np.zeros(self._size + count)
            saddle = block_array([[terms[0], self._divergence.T], [self._divergence, None]])
            terms = [csr_array(saddle), block_diag([stiffness, csr_array((count, count))], "csr")]
        self.factors = Factors(terms, self.stats, room)
        if problem.pressure is not None and self._lift.any():
            self._padded[self._size :] = whole @ self._lift
            self._lift -= self.factors.solve(0.0, self._padded)[: self._size]

    def _lifted_off(self, state: np.ndarray) -> np.ndarray:
        return state - self._scale(0.0) * self._lift

    def _held(self, matrix: csr_array) -> csr_array:
        return self._keep @ matrix @ self._keep if len(self.problem.fixed) else matrix


class Structure(Assembled):
    """The same for `w` = (displacement, velocity). As in Newmark's method, a solve is for one."""

    def forcing(self, time: float, w: np.ndarray) -> np.ndarray:
        """The loads, as a new array."""
        return np.concatenate([np.zeros(self._size), super().forcing(time, w)])

    def solve(
        self, weight: float, right_side: np.ndarray, like: np.ndarray | None = None
    ) -> np.ndarray:
        """Eliminates the displacement."""
        first, second = right_side[: self._size], right_side[self._size :]
        velocity = self.factors.solve(weight, second - weight * (self._elastic @ first))
        return np.concatenate([first + weight * velocity, velocity])

    def _prepare(self, mass: csr_array, stiffness: csr_array, identity: csr_array) -> None:
        damping = self._held(rows(self.problem.damping))
        self.mass = _matrix(block_diag([self._keep, mass]))
        self.stiffness = _matrix(block_array([[None, -self._keep], [stiffness, damping]]))
        self._elastic, self.algebraic = _matrix(stiffness), np.zeros(2 * self._size, bool)
        self.factors = Factors([csr_array(mass + identity), damping, stiffness], self.stats)

    def _lifted_off(self, state: np.ndarray) -> np.ndarray:
        return np.concatenate([super()._lifted_off(state), np.zeros(self._size)])


def assemble(problem: Problem) -> Assembled:
    """The system of first order."""
    return Assembled(problem) if problem.damping is None else Structure(problem)


def rows(form: ufl.Form) -> csr_array:
    """A bilinear form's matrix."""
    return FormMatrix(form, {"jit_options": JIT_OPTIONS}).rows()


def _matrix(matrix: csr_array) -> Matrix:
    return Matrix(csr_array(matrix), matrix.shape[1], MPI.COMM_SELF)
