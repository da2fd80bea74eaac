"""What an iteration must know of a matrix's rows, and cannot see in its entries."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class FieldRows:
    """This rank's rows of one field, whose entries all have the same units.

    Attributes:
        rows: Shaped (nodes, components).
        rotations: For a vector in space, gives its rigid rotations, each shaped like `rows`.
            Collective, and called only if multigrid needs them.
    """

    rows: np.ndarray
    rotations: Callable[[], np.ndarray] | None = None


# All ranks list the same fields. The rows that none of them holds make one more.
type RowHints = Sequence[FieldRows]
