"""Assembles the derivatives that UFL derives from a form, onto one pattern."""

from collections.abc import Callable, Iterable

import numpy as np

from fe_resum.assembly.form_matrix import FormMatrix, Rows
from fe_resum.parallel import greatest, on_any_rank
from fe_resum.systems.newton_matrix import NewtonMatrix
from fe_resum.systems.pencil import Derivatives, FormPencil

# Stands for the conserved quantities' derivative, beside the orders of time derivatives.
CONSERVED = -1
# Estimated nanoseconds for assembling a form: fixed, and for each entry of its matrix.
_ASSEMBLY_OVERHEAD, _ENTRY_WORK = 3e5, 60.0


class Linearisation:
    """Makes pencils. All methods are collective.

    Args:
        constant: Gives the constant part of each derivative.
        varying: The forms of the other parts.
        embedded: Takes a form's rows to the Newton matrix's rows and columns, entry by entry.
        new_matrix: Makes that matrix for some patterns.
    """

    def __init__(
        self,
        constant: Callable[[], dict[int, Rows]],
        varying: dict[int, FormMatrix],
        embedded: Callable[[Rows], Rows],
        new_matrix: Callable[[Iterable[Rows]], NewtonMatrix],
    ) -> None:
        self._constant_rows, self._varying = constant, varying
        self._embedded, self._new_matrix = embedded, new_matrix
        self._matrix: NewtonMatrix | None = None
        self._constant: dict[int, np.ndarray] | None = None

    def forget_constant_part(self) -> None:
        """Has it assembled again when it is next needed."""
        self._constant = None

    def __call__(self) -> FormPencil:
        """The pencil at what the stand-ins hold, ghosts included."""
        assembled = {key: form.refilled() for key, form in self._varying.items()}
        if self._constant is None:
            self._constant = self._placed_constant_part(assembled)
        assert self._matrix is not None
        parts = dict(self._constant)
        for key, rows in assembled.items():
            values = parts[key].copy() if key in parts else np.zeros(self._matrix.pattern.rows.nnz)
            # Where a root or a power has no finite slope, Newton's method does without it.
            values[self._positions[key]] += np.where(np.isfinite(rows.data), rows.data, 0.0)
            parts[key] = values
        conserved = parts.pop(CONSERVED, None)
        return FormPencil(self._matrix, Derivatives(parts, conserved, self._work))

    def _placed_constant_part(self, assembled: dict[int, Rows]) -> dict[int, np.ndarray]:
        constant = self._constant_rows()
        matrix = self._matrix
        if matrix is None or on_any_rank(
            matrix.layout.comm, any(matrix.pattern.positions(m) is None for m in constant.values())
        ):
            varying = {key: self._embedded(rows) for key, rows in assembled.items()}
            self._matrix = matrix = self._new_matrix([*constant.values(), *varying.values()])
            self._positions = {key: matrix.pattern.positions(m) for key, m in varying.items()}
            work = sum(_ASSEMBLY_OVERHEAD + _ENTRY_WORK * rows.nnz for rows in varying.values())
            self._work = greatest(matrix.layout.comm, np.array(work))
        placed = {key: np.zeros(matrix.pattern.rows.nnz) for key in constant}
        for key, rows in constant.items():
            placed[key][matrix.pattern.positions(rows)] = rows.data
        return placed
