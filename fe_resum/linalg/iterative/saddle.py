"""Chorin's split as a preconditioner, for a matrix with multipliers such as a pressure."""

import numpy as np
from petsc4py import PETSc

from fe_resum.linalg import work as costs
from fe_resum.linalg.iterative.block import SCALAR_MULTIGRID, Block, submatrix
from fe_resum.linalg.iterative.fieldwise import Fieldwise
from fe_resum.linalg.iterative.gmres import NotConverged
from fe_resum.linalg.matrix import Matrix
from fe_resum.parallel import on_any_rank

# Neither part of a diagonal entry counts as less than this fraction of it, so both have inverses.
_LEAST_PART = 1e-12
# A quadratic element's mass matrix acts on a gradient like this multiple of its diagonal.
_CONSISTENT_MASS = 2.5
# And its stiffness matrix like this multiple.
_CONSISTENT_STIFFNESS = 0.5


class Saddle:
    """A predictor, a solve for the pressure, and a correction. All methods are collective.

    The inverse of the Schur complement is that of a pressure Laplacian, for the inertia, plus that
    of a pressure mass over the viscosity (Cahouet and Chabard 1988). Both are made from the
    matrix's own divergence and gradient, so they have the right boundary conditions and units.

    Args:
        matrix: Its multipliers are the rows with a zero on the diagonal.
        momentum: Inverts the other rows.
        inertia: The part of the diagonal that comes from time derivatives; None for all of it.

    Attributes:
        work: `solve` stands for one application.
    """

    def __init__(self, matrix: Matrix, momentum: Fieldwise, inertia: np.ndarray | None) -> None:
        self._momentum, self._comm, diagonal = momentum, matrix.comm, momentum.diagonal
        self._rows = rows = np.flatnonzero(diagonal == 0)
        self._divergence = submatrix(matrix.petsc, rows, None)
        self._gradient = submatrix(matrix.petsc, None, rows)
        self._pressure, self._whole = self._gradient.createVecs()
        share = np.ones(len(diagonal))
        if inertia is not None:
            np.divide(inertia, diagonal, out=share, where=diagonal != 0)
        inert, viscous = (np.clip(part, _LEAST_PART, 1) * diagonal for part in (share, 1 - share))
        laplace = self._complement(inert * _CONSISTENT_MASS)
        mass = self._complement(viscous * _CONSISTENT_STIFFNESS)
        masses, level = mass.getDiagonal().array, mass.getRowSum().sum()
        if on_any_rank(self._comm, not (masses.all() and laplace.getDiagonal().array.all())):
            raise NotConverged
        self._inverse_masses, self._inverse_level = 1 / masses, 1 / level if level else 0.0
        self._poisson = Block(laplace, SCALAR_MULTIGRID, np.ones((1, len(rows))))
        entries = self._divergence.getInfo(PETSc.Mat.InfoType.GLOBAL_MAX)["nz_used"]
        self.work = momentum.work + self._poisson.work + costs.of_split(entries)

    def __call__(self, right_side: np.ndarray) -> np.ndarray:
        """About the solution, as a new array."""
        self._whole.array[:] = solution = self._momentum(right_side)
        self._divergence.mult(self._whole, self._pressure)
        self._pressure.array[:] -= right_side[self._rows]
        # A pinned dof holds the pressure's level much more weakly than the diagonal suggests.
        excess, level = self._pressure.array, self._inverse_level * self._pressure.sum()
        pressure = self._poisson(excess) + self._inverse_masses * excess + level
        self._pressure.array[:] = pressure
        self._gradient.mult(self._pressure, self._whole)
        # A second cycle of multigrid here would spare only a tenth of the iterations.
        solution -= self._momentum.inverse_diagonal * self._whole.array_r / _CONSISTENT_MASS
        solution[self._rows] = pressure
        return solution

    def _complement(self, diagonal: np.ndarray) -> PETSc.Mat:
        """Minus the Schur complement, if the other rows had only this diagonal."""
        self._whole.array[:] = np.divide(1, diagonal, out=0 * diagonal, where=diagonal != 0)
        scaled = self._gradient.copy()
        scaled.diagonalScale(self._whole)
        return self._divergence.matMult(scaled)
