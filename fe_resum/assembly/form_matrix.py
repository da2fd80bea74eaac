"""A bilinear form as a matrix."""

from typing import TypedDict

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from fe_resum.assembly.changes import Changes
from fe_resum.forms.bases import owned_size
from fe_resum.linalg.matrix import Matrix, rows_of

type CompilerFlags = dict[str, object]


class CompileOptions(TypedDict, total=False):
    """Keywords of `dolfinx.fem.form`."""

    form_compiler_options: CompilerFlags | None
    jit_options: CompilerFlags | None


class FormMatrix:
    """A bilinear form, compiled once and assembled on demand.

    Attributes:
        data: The Functions and Constants in the form.
    """

    def __init__(self, form: ufl.Form, compile_options: CompileOptions) -> None:
        self.data = {*form.coefficients(), *form.constants()}
        self._form = fem.form(form, **compile_options)
        trial_space = form.arguments()[1].ufl_function_space()
        self._comm, self._columns = trial_space.mesh.comm, owned_size(trial_space)
        self._whole: PETSc.Mat | None = None

    def is_stale(self, changes: Changes) -> bool:
        """Whether the changes alter the matrix."""
        return changes.affect(self.data)

    def rows(
        self, kept_rows: np.ndarray | None = None, kept_columns: np.ndarray | None = None
    ) -> scipy.sparse.csr_array:
        """This rank's rows, zero outside the marked rows and columns. Collective."""
        whole = petsc.assemble_matrix(self._form)
        whole.assemble()
        right, left = whole.createVecs()
        left.array[:] = 1 if kept_rows is None else kept_rows
        right.array[:] = 1 if kept_columns is None else kept_columns
        whole.diagonalScale(left, right)
        rows = rows_of(whole)
        for item in (whole, left, right):
            item.destroy()
        return rows

    def refilled(self) -> scipy.sparse.csr_array:
        """This rank's rows with their stored zeros, so always on one pattern. Collective."""
        if self._whole is None:
            self._whole = petsc.create_matrix(self._form)
        self._whole.zeroEntries()
        petsc.assemble_matrix(self._whole, self._form).assemble()
        starts, columns, values = self._whole.getValuesCSR()
        shape = len(starts) - 1, self._whole.getSize()[1]
        return scipy.sparse.csr_array((values, columns, starts), shape)

    def matrix(
        self, kept_rows: np.ndarray | None = None, kept_columns: np.ndarray | None = None
    ) -> Matrix:
        """The matrix, zero outside the marked rows and columns. Collective."""
        return Matrix(self.rows(kept_rows, kept_columns), self._columns, self._comm)
