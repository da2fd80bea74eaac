"""PETSc's GMRES, stopped when each field is right relative to its own size."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy.linalg.blas import dnrm2

from fe_resum.linalg.matrix import Matrix
from fe_resum.numerics.rounding import LONG_SUM

type Preconditioner = Callable[[np.ndarray], np.ndarray]

# Iterations between restarts. Each keeps a vector.
_CYCLE = 40
# A cycle that leaves more than this fraction of the residual has stalled.
_STALLED = 0.7
# A residual this many times what the recurrence says is rounding error, and can fall no further.
_ROUNDED = 4.0


class NotConverged(Exception):
    """The iteration has stalled, or would cost too much. Raised on every rank."""


class Outcome(NamedTuple):
    """A solution, and how it was reached.

    Attributes:
        iterations: Applications of the preconditioner.
        least_eigenvalue: In modulus, of the preconditioned matrix, as far as it has shown itself.
    """

    solution: np.ndarray
    iterations: int
    least_eigenvalue: float


class _Operator:
    """The preconditioned matrix for PETSc, on vectors whose entries are in the given units."""

    def __init__(self, matrix: Matrix, preconditioner: Preconditioner) -> None:
        self._matrix, self._preconditioner = matrix, preconditioner
        self.units = np.ones(matrix.petsc.getLocalSize()[0])

    def mult(self, _: PETSc.Mat, vector: PETSc.Vec, image: PETSc.Vec) -> None:
        product = self._preconditioner(self._matrix @ (vector.array_r * self.units))
        np.divide(product, self.units, out=image.array)


class Gmres:
    """All methods are collective.

    The residual is preconditioned, so it has the units of the solution whatever those of the rows.

    Args:
        matrix: Square.
        preconditioner: Linear.
        fields: The rows of each.
    """

    def __init__(
        self, matrix: Matrix, preconditioner: Preconditioner, fields: Sequence[np.ndarray]
    ) -> None:
        self._matrix, self._preconditioner, self._comm = matrix, preconditioner, matrix.comm
        self._operator = _Operator(matrix, preconditioner)
        self._fields: Sequence[np.ndarray | slice] = [slice(None)] if len(fields) == 1 else fields
        shell = PETSc.Mat().createPython(matrix.petsc.getSizes(), self._operator, comm=self._comm)
        self._change, self._defect = matrix.petsc.createVecs()
        self._ksp = ksp = PETSc.KSP().create(self._comm)
        ksp.setOperators(shell)
        ksp.setType("gmres")
        ksp.getPC().setType("none")
        ksp.setGMRESRestart(_CYCLE)
        ksp.setTolerances(max_it=_CYCLE)
        ksp.setComputeEigenvalues(True)
        self._transfer = self._measured_transfer()

    def sizes(self, vector: np.ndarray) -> np.ndarray:
        """The norm of each field, with no square that could overflow."""
        local = [dnrm2(part) if len(part := vector[rows]) else 0.0 for rows in self._fields]
        return np.hypot.reduce(self._comm.allgather(local), axis=0)

    def units(self, sizes: np.ndarray) -> np.ndarray:
        """For each row its field's size, raised to what the other fields can make of it."""
        for _ in range(len(sizes) - 1):
            sizes = np.maximum(sizes, (self._transfer * sizes).max(axis=1))
        units = np.empty(len(self._operator.units))
        for rows, size in zip(self._fields, sizes, strict=True):
            units[rows] = size
        return units

    def solve(self, right_side: np.ndarray, tolerance: float, most_iterations: float) -> Outcome:
        """NaN if the data are. May raise `NotConverged`."""
        defect = self._preconditioner(right_side)
        sizes = self.sizes(defect)
        if not 0 < sizes.max() < math.inf:
            return Outcome(np.full(len(defect), np.nan if sizes.any() else 0.0), 1, 1.0)
        units = self.units(sizes)
        # Nothing reaches a field without a size, so it stays zero.
        self._operator.units = units = np.where(units > 0, units, 1.0)
        scaled, defect = np.zeros(len(defect)), defect / units
        iterations, least = 1, 1.0
        while True:
            start, residual, size = self._cycle(defect, scaled, tolerance)
            iterations += self._ksp.getIterationNumber()
            least = np.abs(self._ksp.computeEigenvalues()).min(initial=least)
            scaled += self._change.array_r
            if residual <= max(tolerance * size, LONG_SUM):
                break
            if not residual < _STALLED * start:
                raise NotConverged
            cycles = math.log(max(tolerance * size, LONG_SUM) / residual, residual / start)
            if iterations + _CYCLE * cycles > most_iterations:
                raise NotConverged
            iterations += 1
            defect = self._preconditioner(right_side - self._matrix @ (scaled * units)) / units
            if np.hypot.reduce(self.sizes(defect)) > _ROUNDED * residual:
                break
        return Outcome(scaled * units, iterations, float(least))

    def _cycle(
        self, defect: np.ndarray, before: np.ndarray, tolerance: float
    ) -> tuple[float, float, float]:
        """Finds a change. Returns the residual before and after, and the smallest field's size."""
        residuals, size = [], math.inf

        def has_converged(ksp: PETSc.KSP, iteration: int, residual: float) -> bool:
            nonlocal size
            residuals.append(residual)
            # Only the solution tells its fields' sizes, and it is built when the end seems near.
            if iteration == _CYCLE or (iteration and residual <= max(tolerance * size, LONG_SUM)):
                sizes = self.sizes(before + ksp.buildSolution(built).array_r)
                size = sizes[sizes > 0].min(initial=math.inf)
                return bool(iteration == _CYCLE or residual <= max(tolerance * size, LONG_SUM))
            return not 0 < residual < math.inf

        self._defect.array[:], built = defect, self._change.duplicate()
        self._ksp.setConvergenceTest(has_converged)
        try:
            self._ksp.solve(self._defect, self._change)
        finally:
            self._ksp.setConvergenceTest(None)
            built.destroy()
        if self._ksp.getConvergedReason() < 0 or size == math.inf:
            raise NotConverged
        return residuals[0], residuals[-1], size

    def _measured_transfer(self) -> np.ndarray:
        """Column j holds the sizes that field j, of size 1, gives the others in one iteration."""
        count = len(self._fields)
        transfer = np.zeros((count, count))
        for j, rows in enumerate(self._fields if count > 1 else []):
            probe = np.zeros(len(self._operator.units))
            probe[rows] = np.random.default_rng(self._comm.rank).uniform(1, 2, len(probe))[rows]
            image = self._preconditioner(self._matrix @ probe)
            transfer[:, j] = self.sizes(image) / (self.sizes(probe)[j] or 1.0)
        return transfer * (1 - np.eye(count))
