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
from fe_resum.numerics.rounding import SOLVE
from fe_resum.parallel import on_any_rank

# A stored entry of a sparse matrix costs as much as this many entries of a vector.
_SPARSE_ENTRY = 2.5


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
        scales = np.divide(1, roots, out=np.zeros_like(roots), where=roots > 0)
        probe = scales * (self.probe() - 0.5)
        forth = scales * weights * self.product(count, probe)
        back = scales * self.product(count, weights * probe, transposed=True)
        return self._is_rounding(forth - back, np.abs(forth) + np.abs(back))

    @cached_property
    def frequencies(self) -> np.ndarray:
        """For each dof of a vibrating form, its frequency if all the others were held."""
        if 0 not in self.matrices:
            return np.zeros(len(self.fixed))
        stiffness = self.matrices[0].petsc.getDiagonal().array
        return np.sqrt(np.abs(stiffness / self.masses)) * ~self.fixed

    @cached_property
    def rayleigh(self) -> tuple[float, float] | None:
        """`a` and `b` if a vibrating form's damping is `a M + b K`, which keeps the modes apart."""
        if 1 not in self.matrices:
            return 0.0, 0.0
        # Each field's share of the probe, and each row, is scaled to be free of units.
        parts = []
        for field in self.fields:
            probe = (self.probe() - 0.5) * field.dofs
            parts.append([self.product(k, probe)[field.dofs] for k in (2, 0, 1)])
            parts[-1] = [part / self.masses[field.dofs] for part in parts[-1]]
        columns = np.hstack(parts)
        sizes = np.sqrt(self.total(np.vecdot(columns, columns)))
        sizes[sizes == 0] = 1.0
        columns = columns / sizes[:, np.newaxis]
        normal, fit = self.total(columns[:2] @ columns[:2].T), np.zeros(2)
        for _ in range(2):  # the second pass wins back the digits that normal equations lose
            gap = columns[2] - fit @ columns[:2]
            fit += np.linalg.lstsq(normal, self.total(columns[:2] @ gap))[0]
        fit[np.abs(fit) < SOLVE] = 0
        a, b = (fit * sizes[2] / sizes[:2]).tolist()
        for entries in (self.norm.fields[field.index] for field in self.fields):
            probe = np.zeros(len(self.fixed))
            probe[entries] = self.probe(1)[entries] - 0.5
            terms = np.array([c * self.product(k, probe) for k, c in enumerate((b, -1, a))])
            for field in self.fields:
                rows = terms[:, field.dofs] / self.masses[field.dofs]
                if not self._is_rounding(rows.sum(axis=0), np.abs(rows).sum(axis=0)):
                    return None
        return a, b

    def _is_rounding(self, gap: np.ndarray, size: np.ndarray) -> bool:
        local = np.abs(gap).max(initial=0.0), size.max(initial=0.0)
        worst, greatest = self.norm.gathered(local).max(axis=0)
        return bool(worst <= SOLVE * greatest)
