"""Operators on the interval applied along the axes of an array."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

# A matrix, or a function that acts on a matrix's columns.
type Factor = np.ndarray | sparse.sparray | Callable[[np.ndarray], np.ndarray]


def along(axis: int, factor: Factor, array: np.ndarray) -> np.ndarray:
    """Applies an operator along one axis."""
    moved = np.moveaxis(array, axis, 0)
    columns = moved.reshape(moved.shape[0], -1)
    result = factor(columns) if callable(factor) else factor @ columns
    return np.moveaxis(result.reshape(-1, *moved.shape[1:]), 0, axis)


def product(factors: Sequence[Factor], array: np.ndarray, *, shrinks: bool = False) -> np.ndarray:
    """Applies one operator along each axis.

    The first axis needs no transposed copy, so it is treated while the array is largest: last,
    unless the operators shrink it.
    """
    axes = range(array.ndim)
    for axis in axes if shrinks else reversed(axes):
        array = along(axis, factors[axis], array)
    return array
