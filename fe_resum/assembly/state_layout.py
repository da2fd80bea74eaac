"""Where the user's Functions lie in the one flat array of a state."""

import numpy as np
from dolfinx import fem

from fe_resum.forms.bases import owned_size


def write(state: np.ndarray, *functions: fem.Function) -> None:
    """Puts consecutive parts of a state into Functions, ghosts included. Collective."""
    start = 0
    for function in functions:
        size = owned_size(function.function_space)
        function.x.array[:size] = state[start : start + size]
        function.x.scatter_forward()
        start += size
