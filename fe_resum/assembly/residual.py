"""The residual of a form's equations, term by term."""

import math

import numpy as np
import ufl

from fe_resum.assembly.changes import Changes
from fe_resum.assembly.dofs.numbering import Numbering
from fe_resum.assembly.form_matrix import CompileOptions, FormMatrix
from fe_resum.assembly.point_terms import PointIntegral, PointwiseTerms
from fe_resum.assembly.quadrature import quadrature_points
from fe_resum.assembly.state_layout import StateLayout
from fe_resum.assembly.time_table import Clock
from fe_resum.forms.time_orders import Structure
from fe_resum.linalg.matrix import Matrix
from fe_resum.parallel import on_any_rank


class Jacobians:
    """Compiles each of a form's matrices when it is first asked for."""

    def __init__(self, structure: Structure, numbering: Numbering, options: CompileOptions) -> None:
        self._structure, self._numbering, self._options = structure, numbering, options
        self._compiled: dict[tuple[int, bool], FormMatrix | None] = {}
        self._assembled: dict[int, Matrix] = {}

    def __call__(self, derivative: int, *, with_rest: bool = False) -> FormMatrix | None:
        """The matrix that multiplies a time derivative of the unknown, if there is one."""
        key = derivative, with_rest
        if key not in self._compiled:
            structure = self._structure
            pieces = structure.linear + structure.rest if with_rest else structure.linear
            self._compiled[key] = self.compiled(structure.jacobian(derivative, pieces))
        return self._compiled[key]

    def compiled(self, blocks: list[ufl.Form]) -> FormMatrix | None:
        """The matrix of some blocks, if there are any."""
        numbering = self._numbering
        return FormMatrix(blocks, self._options, numbering, numbering) if blocks else None

    def constant_matrices(self, highest: int) -> dict[int, Matrix]:
        """The linear part's matrix for each time derivative that has one. Collective."""
        for count in range(highest + 1):
            if count not in self._assembled and (form := self(count)):
                self._assembled[count] = form.matrix()
        return dict(sorted(self._assembled.items()))

    def constant_part(self, derivative: int, rows: np.ndarray, columns: np.ndarray) -> Matrix:
        """One of those, zero outside the marked rows and columns. Collective."""
        form = self(derivative)
        assert form is not None
        if on_any_rank(self._numbering.comm, not (rows.all() and columns.all())):
            return form.matrix(rows, columns)
        if derivative not in self._assembled:
            self._assembled[derivative] = form.matrix()
        return self._assembled[derivative]

    def constant_diagonal(self, derivative: int) -> np.ndarray:
        """The diagonal of one of those; zero if there is none. Collective."""
        matrix = self.constant_matrices(derivative).get(derivative)
        size = self._numbering.size
        return np.zeros(size) if matrix is None else matrix.petsc.getDiagonal().array.copy()

    def update(self, changes: Changes) -> None:
        """Drops the matrices that depend on the changes."""
        for count in list(self._assembled):
            if (form := self(count)) and form.is_stale(changes):
                del self._assembled[count]


class Equations:
    """The equations with one lag, evaluated on the layout's stand-ins.

    Args:
        structure: The form.
        layout: Of the state.
        lag: How often these equations are differentiated for the series.
        columns: For each time derivative, the dofs at which it may not be zero when a term is
            asked for. A derivative left out is zero throughout.
        jacobians: The form's matrices.
        clock: Supplies the functions of time.

    Attributes:
        rows: Marks the entries whose equations these are.
    """

    def __init__(
        self,
        structure: Structure,
        layout: StateLayout,
        lag: int,
        columns: dict[int, np.ndarray],
        jacobians: Jacobians,
        clock: Clock,
    ) -> None:
        self.lag = lag
        self.rows = layout.by_dof(structure.lags) == lag
        self._clock, self._columns, self._jacobians = clock, columns, jacobians
        self._values = layout.stand_ins
        self._forms = {m: form for m in columns if (form := jacobians(m))}
        self._matrices: dict[int, Matrix] = {}
        integrals = [
            PointIntegral(quadrature_points(piece.integral, structure.unknowns), factors)
            for piece in structure.rest
            if (factors := structure.with_lag(piece, lag))
        ]
        self.pointwise = PointwiseTerms(integrals, clock, layout)

    @property
    def matrices(self) -> dict[int, Matrix]:
        """The linear part's rows, for each time derivative; assembled on demand. Collective."""
        if len(self._matrices) < len(self._forms):
            self._matrices = {
                count: self._matrices.get(count)
                or self._jacobians.constant_part(count, self.rows, self._columns[count])
                for count in self._forms
            }
        return self._matrices

    def update(self, changes: Changes) -> None:
        """Drops or evaluates again what depends on the changes."""
        self._matrices = {
            count: matrix
            for count, matrix in self._matrices.items()
            if not self._forms[count].is_stale(changes)
        }
        self.pointwise.update(changes)

    def prepare(self) -> None:
        """Stores the data's first terms, which a differentiated equation starts beyond."""
        for k in range(self.lag + 1 if self.lag else 0):
            self.pointwise.record_term(k)

    def add_term(self, k: int, derivative: int, result: np.ndarray) -> None:
        """Adds term k of a time derivative of the residual."""
        for count, matrix in self.matrices.items():
            result += matrix @ self._values[count + derivative]
        scale = math.perm(k + derivative, derivative) / self._clock.unit**derivative
        self.pointwise.add_term(k + derivative, result, scale)

    def add_derivative(self, derivative: int, result: np.ndarray) -> None:
        """Adds a time derivative of a residual that is nonlinear, where the unit of time is 1."""
        held = [values.copy() for values in self._values]
        for k in range(derivative + 1):
            for values, later in zip(self._values, held[k:], strict=False):
                values[:] = later / math.factorial(k)
            if k < derivative:
                self.pointwise.record_term(k)
        self.pointwise.add_term(derivative, result, math.factorial(derivative))
        for values, own in zip(self._values, held, strict=True):
            values[:] = own
        for count, matrix in self.matrices.items():
            result += matrix @ self._values[count + derivative]
