"""Fixed linear maps inside traced code: they act on each term of the series alone."""

from collections.abc import Callable
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fe_resum.errors import OptionError
from fe_resum.numerics.rounding import LONG_SUM
from fe_resum.ode.tracing.array import Traced, first_traced, refuse

type LinearMap = Callable[[np.ndarray], ArrayLike]
type Sparse = sparse.sparray | sparse.spmatrix

# A map this small is cheaper as a matrix in compiled code than as a call into Python.
_SMALL_MATRIX = 4096
_LINEARITY = 1e-6
_LARGE = 1e6  # shows a clipping that values near 1 would not reach
_MIX = (0.7, 1.3)  # unequal and not 1, so that no symmetry of a nonlinear function hides it


def linear(function: LinearMap) -> Callable[[ArrayLike], np.ndarray]:
    """Marks a function as linear, so that the right-hand side of `SeriesSolver` can use it.

    The solver does not record the function's operations, but calls it on each term of the series.
    So it can be any code, such as a factorised solve or an FFT. The solver first tests it, and
    raises `UnsupportedFormError` if it is not linear.

    Args:
        function: A linear function that does not change in time. It takes one real array and
            returns one, and their shapes may differ.

    Returns:
        The function to call in the right-hand side. On a plain array it only calls `function`.

    Raises:
        OptionError: `function` cannot be called.
    """
    if not callable(function):
        raise OptionError(f"linear takes a function of one array, not {type(function).__name__}.")

    def marked(array: ArrayLike) -> ArrayLike:
        found = first_traced(array)
        if found is None:
            return function(cast(np.ndarray, array))
        return apply_linear(function, found.lift(array))

    # To the user's code, a traced array is an array.
    return cast(Callable[[ArrayLike], np.ndarray], marked)


def apply_linear(function: LinearMap, array: Traced) -> Traced:
    """The function's result, once its linearity is checked. It sees plain arrays only."""
    table = array.table
    before, table.traces_new_arrays = table.traces_new_arrays, False
    try:
        return _applied(function, array)
    finally:
        table.traces_new_arrays = before


def _applied(function: LinearMap, array: Traced) -> Traced:
    if not array.live:
        return array.lift(function(array.values()))
    shape = _checked_result_shape(function, array.shape)
    given_shape, size = array.shape, int(np.prod(shape))

    def on_term(term: np.ndarray) -> np.ndarray:
        return np.ravel(function(term.reshape(given_shape).copy()))

    if size * array.size <= _SMALL_MATRIX:
        columns = np.array([on_term(unit).copy() for unit in np.eye(array.size)], dtype=float)
        return apply_matrix(columns.T, array, shape)
    node = array.table.graph.node("apply", array.node(), payload=on_term, size=size)
    return Traced(array.table, array.table.of_node(node, shape))


def apply_matrix(matrix: np.ndarray | Sparse, array: Traced, shape: tuple[int, ...]) -> Traced:
    """`(matrix @ array.ravel()).reshape(shape)`."""
    if np.iscomplexobj(matrix):
        refuse("it multiplies by a complex matrix. Split it into real and imaginary parts")
    matrix = sparse.csr_array(matrix, dtype=float, copy=True)
    if not array.live or not matrix.nnz:
        values = np.zeros(array.size) if array.live else array.values().ravel()
        return array.lift((matrix @ values).reshape(shape))
    node = array.table.graph.node("matrix", array.node(), payload=matrix, size=matrix.shape[0])
    return Traced(array.table, array.table.of_node(node, shape))


def sparse_product(matrix: Sparse, array: Traced) -> Traced:
    """`matrix @ array` for a sparse matrix and one or two dimensions."""
    if array.ndim not in (1, 2) or matrix.shape[-1] != len(array):
        raise ValueError(f"cannot multiply shapes {matrix.shape} and {array.shape}")
    shape = matrix.shape[:-1] + array.shape[1:]
    matrix = matrix.reshape(-1, len(array))
    if array.ndim == 2:
        matrix = sparse.kron(matrix, sparse.eye_array(array.shape[1]), format="csr")
    return apply_matrix(matrix, array, shape)


def _checked_result_shape(function: LinearMap, shape: tuple[int, ...]) -> tuple[int, ...]:
    a, b = np.random.default_rng(0).standard_normal((2, *shape))
    points = a, b, _LARGE * (_MIX[0] * a - _MIX[1] * b), 0 * a
    with np.errstate(all="ignore"):
        at_a, at_b, mixed, at_zero = (np.array(function(np.array(point))) for point in points)
        if at_a.dtype.kind not in "iuf":
            refuse(
                f"a function marked as linear returns {at_a.dtype} values. Return one real array, "
                "and pass it t and y only through its argument"
            )
        error = np.abs(mixed / _LARGE - _MIX[0] * at_a + _MIX[1] * at_b).max(initial=0)
        size = np.abs(at_a).max(initial=0)
    if not (error <= _LINEARITY * size and np.abs(at_zero).max(initial=0) <= LONG_SUM * size):
        refuse(
            f"{getattr(function, '__name__', 'a function')} is used as a fixed linear map but is "
            "not one. Move constants, such as boundary values, and nonlinear steps out of it; "
            "tighten the tolerance of any iterative solver in it"
        )
    return at_a.shape
