"""Finds the fields that a form determines only up to a constant, as a closed domain's pressure."""

import numpy as np

from fe_resum.assembly.residual import Equations, Jacobians
from fe_resum.assembly.state_layout import StateLayout
from fe_resum.assembly.time_table import Clock
from fe_resum.assembly.tolerance import dof_weights
from fe_resum.forms.separation import inputs_of
from fe_resum.forms.time_orders import Structure
from fe_resum.linalg.matrix import Matrix
from fe_resum.linalg.null_space import FluxBalance, FreeConstant
from fe_resum.parallel import on_any_rank
from fe_resum.systems.drift import has_drifted

# Row sums this small beside the rows' entries are zero but for the rounding of an assembly.
_NULL_LEVEL = 1e-10


class FreeConstants:
    """No equation feels a constant added to such a field, and its own equations add up to data.

    Making it is collective, and so are its methods.

    Attributes:
        constants: One for each such field.
    """

    def __init__(
        self,
        structure: Structure,
        layout: StateLayout,
        groups: list[Equations],
        jacobians: Jacobians,
        fixed: np.ndarray,
        clock: Clock,
    ) -> None:
        self._structure, self._layout, self._jacobians = structure, layout, jacobians
        self._fixed, self._fields = fixed, layout.rows_by_field()
        self.constants: list[FreeConstant] = []
        self._rows: list[tuple[np.ndarray, Equations]] = []
        self._balances: list[tuple[FluxBalance, np.ndarray, Equations]] = []
        self._balanced_matrix: Matrix | None = None
        for block in (block for block, order in structure.orders.items() if not order):
            members = layout.by_dof({other: other == block for other in structure.blocks}) == 1
            if not on_any_rank(layout.comm, fixed[members].any()) and self._is_free(block, members):
                means = dof_weights(layout.numbering, clock.scalariser, 1)
                self.constants.append(FreeConstant(members, means, layout.comm))
                group = next(group for group in groups if group.lag == structure.lags[block])
                self._rows.append((members, group))

    def check_balance(self, time: float) -> None:
        """Refuses data, and the stand-in's boundary values, that those sums do not allow."""
        if not self._rows:
            return
        matrices = self._jacobians.constant_matrices(len(self._layout.functions))
        if (matrix := matrices.get(0)) is not self._balanced_matrix and matrix is not None:
            self._balanced_matrix, ones = matrix, np.ones(self._layout.size)
            self._balances = [
                (FluxBalance(matrix, members, self._fixed), members, group)
                for members, group in self._rows
                if not any(
                    on_any_rank(matrix.comm, (other.absolute() @ ones)[members].any())
                    for count, other in matrices.items()
                    if count
                )
            ]
        for balance, members, group in self._balances:
            sources = np.zeros(len(members))
            group.pointwise.add_term(0, sources)
            balance.check(self._layout.stand_ins[0], time, sources[members])

    def _is_free(self, block: int, members: np.ndarray) -> bool:
        structure, is_felt_by_rest = self._structure, False
        for piece in structure.rest:
            for test, factor in piece.factors.items():
                inputs = inputs_of([factor], "unknown")
                if inputs and structure.block_of(test) == block and not test.payload.directions:
                    return False
                is_felt_by_rest |= any(
                    structure.block_of(node) == block and not node.payload.directions
                    for node in inputs
                )
        matrices = self._jacobians.constant_matrices(len(self._layout.functions))
        ones, free = members.astype(float), ~self._fixed
        for matrix in matrices.values():
            sums, sizes = (m.transposed_product(ones) * free for m in (matrix, matrix.absolute()))
            if self._exceeds(sums, sizes):
                return False
        if is_felt_by_rest:
            # Only if the field enters linearly does one state tell how it does at all others.
            if structure.no_series or structure.leading or not structure.lags[block]:
                return False
            self._layout.share()
            form = self._jacobians(0, with_rest=True)
            matrices = {} if form is None else {0: form.matrix()}
        felt = matrices.get(0)
        return felt is None or not self._exceeds(free * (felt @ ones), felt.absolute() @ ones)

    def _exceeds(self, sums: np.ndarray, sizes: np.ndarray) -> bool:
        return has_drifted(sums, sizes, self._layout.comm, _NULL_LEVEL, self._fields)
