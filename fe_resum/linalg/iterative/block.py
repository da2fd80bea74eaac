"""One of PETSc's preconditioners, for one diagonal block of a matrix."""

import numpy as np
from petsc4py import PETSc

from fe_resum.linalg import work as costs
from fe_resum.linalg.petsc_solver import PetscOptions, options_in_database
from fe_resum.parallel import greatest, on_any_rank

_PREFIX = "fe_resum_block_"
# Aggregates leave out links weaker than the threshold, and so follow stretched cells.
_AGGREGATION: PetscOptions = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "pc_gamg_coarse_eq_limit": 200,
    "pc_gamg_reuse_interpolation": "true",
}
# Gauss-Seidel is cheaper than PETSc's polynomial smoother, and bears some advection.
SCALAR_MULTIGRID: PetscOptions = {
    **_AGGREGATION,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
# But it fails on the empty rows that an aggregate has if it is too small for all rigid motions.
VECTOR_MULTIGRID = _AGGREGATION
# The ranks' blocks overlap, or two ranks would need nearly twice the iterations of one.
INCOMPLETE: PetscOptions = {"pc_type": "asm", "sub_pc_type": "ilu"}
# Coarse spaces serve until one diagonal entry has changed by this factor against another.
_MOST_DRIFT = 4.0
# Or until the smoothest mode's energy has fallen by this one. They were smoothed with the mass term
# of that time, and hold the mode only as well as that allowed.
_MOST_SOFTENING = 2.5


class Block:
    """An approximate inverse, which is linear and free of units. All methods are collective.

    Args:
        matrix: With a full diagonal. It is taken over, and scaled to a unit diagonal.
        options: Choose the preconditioner.
        modes: In its rows, the vectors that the matrix takes nearly to zero.

    Attributes:
        work: `analysis` stands for what a refill spares, and `solve` for one application.
    """

    def __init__(self, matrix: PETSc.Mat, options: PetscOptions, modes: np.ndarray) -> None:
        self._matrix, self.options, self._comm = matrix, options, matrix.comm.tompi4py()
        self._input, self._output = matrix.createVecs()
        self._diagonal = matrix.getDiagonal().array.copy()
        self._columns = 1 / np.sqrt(np.abs(self._diagonal))
        self._rows = np.sign(self._diagonal) * self._columns
        basis = _orthonormal(matrix, modes / self._columns)
        matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=basis, comm=matrix.comm))
        self._smoothest = basis[:1]
        self._first_energy = self._scale()
        self.pc = pc = PETSc.PC().create(matrix.comm)
        pc.setOptionsPrefix(_PREFIX)
        with options_in_database(_PREFIX, options):
            pc.setFromOptions()
        self._set_up()
        levels = [matrix]
        self.is_multigrid = pc.getType() == "gamg"
        if self.is_multigrid:
            levels = [pc.getMGSmoother(k).getOperators()[0] for k in range(pc.getMGLevels())]
        entries = sum(m.getInfo(PETSc.Mat.InfoType.GLOBAL_MAX)["nz_used"] for m in levels)
        self.work = costs.of_block(entries, self.is_multigrid)

    def refill(self, matrix: PETSc.Mat) -> bool:
        """Takes the values of a matrix on the same pattern, or is of no more use."""
        changes = matrix.getDiagonal().array / self._diagonal
        if on_any_rank(self._comm, not (changes > 0).all()):
            return False
        rise, fall = greatest(self._comm, changes), greatest(self._comm, 1 / changes)
        if not rise * fall < _MOST_DRIFT:
            return False
        self._rows = np.sign(self._diagonal) * self._columns / rise
        matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if _MOST_SOFTENING * self._scale() < self._first_energy and self.is_multigrid:
            return False
        self._set_up()
        return True

    def __call__(self, right_side: np.ndarray) -> np.ndarray:
        """About the solution, as a new array."""
        np.multiply(right_side, self._rows, out=self._input.array)
        self.pc.apply(self._input, self._output)
        return self._output.array_r * self._columns

    def _scale(self) -> float:
        """Scales the matrix, and returns the smoothest mode's energy."""
        self._input.array[:], self._output.array[:] = self._rows, self._columns
        self._matrix.diagonalScale(self._input, self._output)
        for mode in self._smoothest:
            self._matrix.mult(mode, self._output)
            return abs(mode.dot(self._output))
        return 0.0

    def _set_up(self) -> None:
        self.pc.setOperators(self._matrix)
        with options_in_database(_PREFIX, self.options):
            self.pc.setUp()
            self.pc.setUpOnBlocks()


def submatrix(
    matrix: PETSc.Mat, rows: np.ndarray | None, columns: np.ndarray | None, components: int = 1
) -> PETSc.Mat:
    """A copy of some of each rank's own rows and columns; None for all. Collective."""
    first, end = matrix.getOwnershipRange()
    sets = []
    for chosen in (rows, columns):
        numbers = np.arange(first, end) if chosen is None else first + chosen
        sets.append(PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), matrix.comm))
        sets[-1].setBlockSize(components)
    return matrix.createSubMatrix(*sets)


def _orthonormal(matrix: PETSc.Mat, modes: np.ndarray) -> list[PETSc.Vec]:
    basis: list[PETSc.Vec] = []
    for mode in modes:
        vector = matrix.createVecLeft()
        vector.array[:] = mode
        for earlier in 2 * basis:
            vector.axpy(-vector.dot(earlier), earlier)
        if vector.normalize():
            basis.append(vector)
    return basis
