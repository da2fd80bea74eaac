"""The arrays behind Functions and Constants."""

import numpy as np
from dolfinx import fem

# What holds values that the user may change. The value of a plain DOLFINx boundary condition is
# the C++ object behind one of these.
type Datum = fem.Function | fem.Constant


def values_of(item: Datum) -> np.ndarray:
    """A flat view of its values."""
    return item.x.array if hasattr(item, "x") else item.value.reshape(-1)


def differ(array: np.ndarray, copy: np.ndarray) -> bool:
    """Compares by bits, so that an unchanged NaN is no change."""
    return bool((array.view(np.int64) != copy.view(np.int64)).any())
