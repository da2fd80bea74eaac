"""The matrices of a linear form, and what can be told from them without a solve."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fe_resum.assembly.state_layout import StateLayout
from fe_resum.linalg.matrix import Matrix
from fe_resum.linalg.null_space import FreeConstant
from fe_resum.linalg.solver import SolverSettings
from fe_resum.methods.shifted.work import Work
from fe_resum.numerics.norm import Norm
from fe_resum.numerics.rounding import LONG_SUM, SOLVE
from fe_resum.parallel import on_any_rank
from fe_resum.systems.row_hints import row_hints

# A stored entry of a sparse matrix costs as much as this many entries of a vector.
_SPARSE_ENTRY = 2.5
# A copy of a matrix costs as much as this many products with it.
_COPY = 15


@dataclass(frozen=True)
class Field:
    """A field of the unknown that has a time derivative.

    Attributes:
        dofs: Marks its free owned dofs.
        order: Its highest time derivative.
        index: Its place among the fields of the norm. Any velocity has the next one.
    """

    dofs: np.ndarray
    order: int
    index: int


class LinearPencil:
    """`sum_k matrices[k] @ (k-th derivative of u)`. It never changes, so old steps may keep it.

    All methods are collective.

    Args:
        matrices: Before boundary conditions.
        layout: Of the state.
        fixed: Marks the dofs with Dirichlet data.
        constants: Multipliers that are determined only up to a constant.
        norm: The tolerance's.
        settings: For the linear solver.
        work: Is told what everything costs.

    Attributes:
        hints: For the linear solver.
        masses: The diagonal entry of each free dof's highest time derivative; 1 elsewhere.
        by_energy: Whether the inner product is the form's own energy, in which the projection of
            a stable problem is stable. Otherwise it is the tolerance's.
    """

    def __init__(
        self,
        matrices: dict[int, Matrix],
        layout: StateLayout,
        fixed: np.ndarray,
        constants: Sequence[FreeConstant],
        norm: Norm,
        settings: SolverSettings,
        work: Work,
    ) -> None:
        self.matrices, self.orders, self.fixed = matrices, layout.orders, fixed
        self.constants, self.norm, self.settings, self.work = constants, norm, settings, work
        self.top, self.comm = max(matrices), layout.comm
        self.size = self.comm.allreduce(layout.size)
        self.hints = row_hints(layout.numbering)
        self.masses = np.ones(layout.size)
        for order in matrices.keys() - {0}:
            chosen = (self.orders == order) & ~fixed
            self.masses[chosen] = matrices[order].petsc.getDiagonal().array[chosen]
        self.by_energy = not on_any_rank(self.comm, not self.masses.all())
        self.has_algebraic = on_any_rank(self.comm, (self.orders == 0).any())
        self.fields = []
        for index, entries in enumerate(norm.fields):
            dofs = np.zeros(layout.size, bool)
            dofs[entries[entries < layout.size]] = True
            if order := int(norm.gathered(self.orders[dofs].max(initial=0)).max()):
                self.fields.append(Field(dofs & ~fixed, order, index))
        self._passes = {
            count: _SPARSE_ENTRY * matrix.petsc.getInfo()["nz_used"] / self.size
            for count, matrix in matrices.items()
        }

    @property
    def vibrates(self) -> bool:
        """Whether every field is of second order in time, and has a mass."""
        second = all(field.order == 2 for field in self.fields)
        return second and self.by_energy and not self.has_algebraic

    def product(self, count: int, vector: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """The matrix of a time derivative times a vector, as a new array."""
        if count not in self.matrices:
            return np.zeros_like(vector)
        self.work.add(calls=3, vectors=self._passes[count] + 2)
        matrix = self.matrices[count]
        return matrix.transposed_product(vector) if transposed else (matrix @ vector).copy()

    def total(self, local: np.ndarray) -> np.ndarray:
        """The sum over the ranks, with the same bits on all."""
        return self.norm.gathered(local).sum(axis=0)

    def probe(self, seed: int = 0) -> np.ndarray:
        """Random entries from 0 to 1, which hold smooth and rough modes."""
        return np.random.default_rng([self.comm.rank, seed]).random(len(self.fixed))

    def is_symmetric(self, count: int, weights: np.ndarray) -> bool:
        """Whether a matrix is symmetric once its rows are weighted; zero weights leave dofs out."""
        roots = np.sqrt(np.abs(weights * self.masses))
        probe = np.divide(self.probe() - 0.5, roots, out=np.zeros_like(roots), where=roots > 0)
        gap = weights * self.product(count, probe)
        gap -= self.product(count, weights * probe, transposed=True)
        # Row by row, or the smallest cells would hide all that happens in the others.
        allowed = SOLVE * np.abs(weights) * self._magnitudes(count, probe)
        return not on_any_rank(self.comm, (np.abs(gap) > allowed)[roots > 0].any())

    @cached_property
    def frequencies(self) -> np.ndarray:
        """For each dof of a vibrating form, its frequency if all the others were held."""
        if 0 not in self.matrices:
            return np.zeros(len(self.fixed))
        stiffness = self.matrices[0].petsc.getDiagonal().array
        return np.sqrt(np.abs(stiffness / self.masses)) * ~self.fixed

    @cached_property
    def couples_modes(self) -> bool:
        """Whether a vibrating form's damping is anything but Rayleigh's `a M + b K`."""
        if 1 not in self.matrices:
            return False
        probe = (self.probe() - 0.5) / np.sqrt(np.abs(self.masses)) * ~self.fixed
        # Each field by itself, since in unlike units another may drown it; then all together.
        groups = [field.dofs for field in self.fields]
        groups += [~self.fixed] if len(groups) > 1 else []
        terms = np.hstack([[self.product(k, probe * g)[g] for k in (2, 0, 1)] for g in groups])
        sizes = np.concatenate([self._magnitudes(1, probe * g)[g] for g in groups])
        if on_any_rank(self.comm, not sizes.all()):
            return on_any_rank(self.comm, sizes.any())
        terms /= sizes
        scales = np.sqrt(self.total(np.vecdot(terms[:2], terms[:2])))
        scales[scales == 0] = 1.0
        columns = terms[:2] / scales[:, np.newaxis]
        normal, fit = self.total(columns @ columns.T), np.zeros(2)
        for _ in range(2):  # the second pass wins back the digits that normal equations lose
            fit += np.linalg.lstsq(normal, self.total(columns @ (terms[2] - fit @ columns)))[0]
        return on_any_rank(self.comm, (np.abs(terms[2] - fit @ columns) > LONG_SUM).any())

    def _magnitudes(self, count: int, vector: np.ndarray) -> np.ndarray:
        """The size of the terms that each entry of a product adds up."""
        if count not in self.matrices:
            return np.zeros_like(vector)
        self.work.add(calls=100, vectors=_COPY * self._passes[count])
        return (self.matrices[count].absolute() @ np.abs(vector)).copy()
