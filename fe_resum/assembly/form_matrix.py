"""Bilinear forms as one matrix."""

from collections.abc import Sequence
from typing import TypedDict

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from dolfinx.mesh import EntityMap
from petsc4py import PETSc

from fe_resum.assembly.changes import Changes
from fe_resum.assembly.dofs.numbering import Numbering
from fe_resum.forms.fields import as_list
from fe_resum.linalg.common_pattern import positions_in
from fe_resum.linalg.matrix import Matrix

type CompilerFlags = dict[str, object]
type Rows = scipy.sparse.csr_array


class CompileOptions(TypedDict, total=False):
    """Keywords of `dolfinx.fem.form`."""

    form_compiler_options: CompilerFlags | None
    jit_options: CompilerFlags | None
    entity_maps: Sequence[EntityMap] | None


class FormMatrix:
    """The sum of some bilinear forms, compiled once and assembled on demand. All is collective.

    Args:
        forms: The part of each test and trial function is its space's place in the numbering.
        compile_options: For `fem.form`.
        rows: Numbers the test functions; by default as their one space does.
        columns: Likewise for the trial functions.

    Attributes:
        data: The Functions and Constants in the forms.
    """

    def __init__(
        self,
        forms: ufl.Form | Sequence[ufl.Form],
        compile_options: CompileOptions,
        rows: Numbering | None = None,
        columns: Numbering | None = None,
    ) -> None:
        blocks: list[ufl.Form] = as_list(forms)
        self.data = {item for form in blocks for item in (*form.coefficients(), *form.constants())}
        self._forms = [fem.form(form, **compile_options) for form in blocks]
        self._parts = [[argument.part() or 0 for argument in form.arguments()] for form in blocks]
        test, trial = (argument.ufl_function_space() for argument in blocks[0].arguments())
        self._rows, self._columns = rows or Numbering([test]), columns or Numbering([trial])
        self._refill: _Refill | None = None

    def is_stale(self, changes: Changes) -> bool:
        """Whether the changes alter the matrix."""
        return changes.affect(self.data)

    def rows(
        self, kept_rows: np.ndarray | None = None, kept_columns: np.ndarray | None = None
    ) -> Rows:
        """This rank's rows, without stored zeros, and zero outside the marked rows and columns."""
        found = []
        for form, parts in zip(self._forms, self._parts, strict=True):
            local = _LocalMatrix(form)
            local.assemble()
            keep = local.data != 0
            rows, columns = self._places(local, parts, kept_columns, keep)
            found.append((rows, columns, local.data[keep]))
        rows, columns, values = map(_joined, zip(*found, strict=True))
        del found, local
        post = _Post(rows, self._rows)
        rows, columns, values = post(rows) - self._rows.first, post(columns), post(values)
        if kept_rows is not None:
            values = np.where(kept_rows[rows], values, 0.0)
        matrix = _sparse(values, rows, columns, (self._rows.size, self._columns.total))
        matrix.eliminate_zeros()
        return matrix

    def refilled(self) -> Rows:
        """This rank's rows with their stored zeros, so always on one pattern."""
        if self._refill is None:
            locals_ = [_LocalMatrix(form) for form in self._forms]
            keeps = [np.ones(len(local.data), bool) for local in locals_]
            places = map(self._places, locals_, self._parts, [None] * len(keeps), keeps)
            rows, columns = map(_joined, zip(*places, strict=True))
            self._refill = _Refill(locals_, keeps, rows, columns, self._rows, self._columns.total)
        return self._refill()

    def matrix(
        self, kept_rows: np.ndarray | None = None, kept_columns: np.ndarray | None = None
    ) -> Matrix:
        """The matrix, zero outside the marked rows and columns."""
        return Matrix(self.rows(kept_rows, kept_columns), self._columns.size, self._rows.comm)

    def _places(
        self, local: "_LocalMatrix", parts: list[int], wanted: np.ndarray | None, keep: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The global rows and columns of a local matrix's data. Unmarks those of no use."""
        (height, width), (row_part, column_part) = local.block_size, parts
        row_numbers = self._rows.numbers[row_part].reshape(-1, height, 1)
        column_numbers = self._columns.numbers[column_part]
        if wanted is not None:
            column_numbers = np.where(
                self._columns.at_dofs(column_part, wanted), column_numbers, -1
            )
        # Further columns are there only for what other ranks would send.
        column_numbers = np.append(column_numbers, np.full(width, -1)).reshape(-1, 1, width)
        kind = np.int32 if max(self._rows.total, self._columns.total) < 2**31 else np.int64
        rows = np.repeat(row_numbers.astype(kind), np.diff(local.indptr), axis=0)
        columns = column_numbers.astype(kind).take(local.indices, axis=0, mode="clip")
        marks = keep.reshape(-1, height, width)
        marks &= columns >= 0
        rows, columns = np.broadcast_arrays(rows, columns)
        return rows[marks], columns[marks]


class _LocalMatrix:
    """What this rank's cells add to a form's matrix, in the local numbers of its two spaces.

    Attributes:
        block_size: The rows and columns of each stored block.
        indptr: Where each row of blocks starts.
        indices: Each block's column.
        data: The blocks' entries.
    """

    def __init__(self, form: fem.Form) -> None:
        sizes = [space.dofmap.index_map_bs for space in form.function_spaces]
        # DOLFINx's own matrices take square blocks only.
        is_square = sizes[0] == sizes[1]
        mode = la.BlockMode.compact if is_square else la.BlockMode.expanded
        self._form, self._own = form, fem.create_matrix(form, mode)
        self.block_size, self.data = self._own.block_size, self._own.data
        self.indptr, self.indices = self._own.indptr, self._own.indices
        self._petsc = None if is_square else self._as_petsc(sizes)

    def assemble(self) -> None:
        """Fills `data`."""
        self.data[:] = 0
        if self._petsc is None:
            fem.assemble_matrix(self._own, self._form)
        else:
            petsc.assemble_matrix(self._petsc, self._form).assemble()

    def _as_petsc(self, sizes: list[int]) -> PETSc.Mat:
        """A matrix on the same data."""
        maps = [self._own.index_map(axis) for axis in range(2)]
        shape = [index_map.size_local + index_map.num_ghosts for index_map in maps]
        pattern = [array.astype(PETSc.IntType) for array in (self.indptr, self.indices)]
        matrix = PETSc.Mat().createAIJWithArrays(shape, (*pattern, self.data), comm=PETSc.COMM_SELF)
        matrix.setBlockSizes(*sizes)
        matrix.setLGMap(
            *(
                PETSc.LGMap().create(
                    np.arange(n // size, dtype=PETSc.IntType), size, PETSc.COMM_SELF
                )
                for n, size in zip(shape, sizes, strict=True)
            )
        )
        return matrix


class _Post:
    """Brings a value for each of some rows to the rank that owns the row."""

    def __init__(self, rows: np.ndarray, numbering: Numbering) -> None:
        self._comm = comm = numbering.comm
        if comm.size > 1:
            self._stays = (rows >= numbering.first) & (rows < numbering.first + numbering.size)
            leaving = np.flatnonzero(~self._stays)
            owners = np.searchsorted(numbering.starts, rows[leaving], "right") - 1
            self._leaving = leaving[np.argsort(owners, kind="stable")]
            self._sent = np.bincount(owners, minlength=comm.size).tolist()
            self._received = comm.alltoall(self._sent)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if self._comm.size == 1:
            return values
        arrived = np.empty(sum(self._received), values.dtype)
        self._comm.Alltoallv((values[self._leaving], self._sent), (arrived, self._received))
        return np.concatenate([values[self._stays], arrived])


class _Refill:
    """Local matrices, and where each of their entries goes in this rank's rows."""

    def __init__(
        self,
        locals_: list["_LocalMatrix"],
        keeps: list[np.ndarray],
        rows: np.ndarray,
        columns: np.ndarray,
        numbering: Numbering,
        width: int,
    ) -> None:
        self._locals = locals_
        self._keeps = [slice(None) if keep.all() else keep for keep in keeps]
        self._post = post = _Post(rows, numbering)
        rows, columns = post(rows) - numbering.first, post(columns)
        self._pattern = pattern = _sparse(
            np.ones(len(rows), bool), rows, columns, (numbering.size, width)
        )
        self._targets = positions_in(pattern, rows, columns).astype(np.intp)

    def __call__(self) -> Rows:
        for local in self._locals:
            local.assemble()
        values = _joined([m.data[k] for m, k in zip(self._locals, self._keeps, strict=True)])
        pattern = self._pattern
        sums = np.bincount(self._targets, self._post(values), pattern.nnz).astype(float, copy=False)
        return scipy.sparse.csr_array((sums, pattern.indices, pattern.indptr), pattern.shape)


def _sparse(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> Rows:
    matrix = scipy.sparse.coo_array((values, (rows, columns)), shape).tocsr()
    matrix.sum_duplicates()
    return matrix


def _joined(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
