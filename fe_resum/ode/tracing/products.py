"""Reductions and products of traced arrays."""

import math
import operator
import string
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import ArrayLike, DTypeLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from fe_resum.ode.tracing.array import (
    FUNCTIONS,
    UFUNCS,
    Array,
    Rule,
    Traced,
    first_traced,
    refuse,
)
from fe_resum.ode.tracing.linear import Sparse, apply_linear, apply_matrix, sparse_product
from fe_resum.ode.tracing.ufuncs import traced_together

type _Axes = int | tuple[int, ...] | None
# How many axes to sum over, or those of each operand.
type _SummedAxes = int | tuple[int | Sequence[int], int | Sequence[int]]
type _Factor = Array | Sparse | LinearOperator


def _reduced(
    combine: Callable[[Traced], Traced],
    a: Traced,
    axis: _Axes = None,
    dtype: DTypeLike | None = None,
    *,
    keepdims: bool = False,
) -> Traced:
    """Has `combine` reduce the rows of the array, arranged with the chosen axes as its columns."""
    axes = normalize_axis_tuple(range(a.ndim) if axis is None else axis, a.ndim)
    kept = [i for i in range(a.ndim) if i not in axes]
    shape = tuple(a.shape[i] for i in kept)
    rows = a.transpose([*kept, *axes]).reshape(
        math.prod(shape), math.prod(a.shape[i] for i in axes)
    )
    result = combine(rows).reshape(shape)
    result = result if dtype is None else result.astype(dtype)
    return result.moved(np.expand_dims(result.slots, axes)) if keepdims else result


def _row_sums(rows: Traced) -> Traced:
    count, length = rows.shape
    parts = np.ones(rows.size), np.arange(rows.size), np.arange(count + 1) * length
    return apply_matrix(sparse.csr_array(parts, shape=(count, rows.size)), rows, (count,))


def _in_pairs(ufunc: np.ufunc, rows: Traced) -> Traced:
    if not rows.shape[1]:
        return rows.lift(ufunc.reduce(np.empty(rows.shape), axis=1))
    while (half := rows.shape[1] // 2) > 0:
        pairs = ufunc(rows[:, :half], rows[:, half : 2 * half])
        rows = rows.lift(np.concatenate([pairs, rows[:, 2 * half :]], axis=1))
    return rows.copy()


def _norm(
    x: Traced, ord: float | str | None = None, axis: _Axes = None, keepdims: bool = False
) -> Array:
    of_vectors = x.ndim == 1 if axis is None else np.size(axis) == 1
    if ord in (None, "fro") or (of_vectors and ord == 2):
        return np.sqrt((x * x).sum(axis=axis, keepdims=keepdims))
    if not of_vectors or not ord or isinstance(ord, str):
        refuse("of the matrix norms only Frobenius' has a series. Write the norm out")
    if np.isinf(ord):
        return (abs(x).max if ord > 0 else abs(x).min)(axis=axis, keepdims=keepdims)
    return (abs(x) ** ord).sum(axis=axis, keepdims=keepdims) ** (1 / ord)


def _multilinear(function: Rule, in_full: Callable[..., Array], *operands: ArrayLike) -> Array:
    """A linear map if one operand alone is traced; else `in_full` multiplies the entries out."""
    traced = [i for i, operand in enumerate(operands) if first_traced(operand) is not None]
    if len(traced) > 1:
        return in_full(*traced_together(*operands))
    before, after = operands[: traced[0]], operands[traced[0] + 1 :]
    (array,) = traced_together(operands[traced[0]])
    return apply_linear(lambda values: function(*before, values, *after), array)


def matmul(a: _Factor, b: _Factor) -> Array:
    """`a @ b`, where the other operand may also be sparse or a `LinearOperator`."""
    if sparse.issparse(a):
        return sparse_product(a, *traced_together(b))
    if sparse.issparse(b) or isinstance(b, LinearOperator):
        return matmul(b.T, a.T).T
    if isinstance(a, LinearOperator):
        return apply_linear(a.dot, *traced_together(b))
    return _multilinear(np.matmul, _matmul_in_full, a, b)


def _matmul_in_full(a: Traced, b: Traced) -> Array:
    if b.ndim == 1:
        return np.sum(a * b, axis=-1)
    if a.ndim == 1:
        return np.sum(a[:, None] * b, axis=-2)
    return np.sum(a[..., None] * b[..., None, :, :], axis=-2)


def _outer(ufunc: np.ufunc, a: ArrayLike, b: ArrayLike) -> Array:
    a, b = traced_together(a, b)
    return ufunc(a.reshape(a.shape + (1,) * b.ndim), b)


def _tensordot_in_full(axes: _SummedAxes, a: Traced, b: Traced) -> Array:
    left, right = (range(a.ndim - axes, a.ndim), range(axes)) if isinstance(axes, int) else axes
    left, right = normalize_axis_tuple(left, a.ndim), normalize_axis_tuple(right, b.ndim)
    first, second = string.ascii_lowercase[: a.ndim], list(string.ascii_uppercase[: b.ndim])
    for i, j in zip(left, right, strict=True):
        second[j] = first[i]
    both = first + "".join(second)
    free = "".join(letter for letter in both if both.count(letter) == 1)
    return _einsum_in_full(f"{first},{''.join(second)}->{free}", a, b)


def _tensordot(a: ArrayLike, b: ArrayLike, axes: _SummedAxes = 2) -> Array:
    return _multilinear(partial(np.tensordot, axes=axes), partial(_tensordot_in_full, axes), a, b)


def _dot(a: ArrayLike, b: ArrayLike, *, inner: bool = False) -> Array:
    if not np.ndim(a) or not np.ndim(b):
        return np.multiply(a, b)
    return _tensordot(a, b, (-1, -1 if inner or np.ndim(b) == 1 else -2))


def _einsum(subscripts: str, *operands: ArrayLike, optimize: bool | str | list = False) -> Array:
    plain = partial(np.einsum, subscripts, optimize=optimize)
    return _multilinear(plain, partial(_einsum_in_full, subscripts), *operands)


def _einsum_in_full(subscripts: str, *operands: Traced) -> Array:
    if "." in subscripts:
        refuse("np.einsum of several varying arrays takes no '...'. Name every index")
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    letters = sorted(set(inputs) - {","})
    output = output if arrow else "".join(c for c in letters if inputs.count(c) == 1)
    every = output + "".join(c for c in letters if c not in output)
    factors = []
    for indices, operand in zip(inputs.split(","), operands, strict=True):
        present = "".join(c for c in every if c in indices)
        slots = np.einsum(f"{indices}->{present}", operand.slots)
        absent = tuple(i for i, c in enumerate(every) if c not in indices)
        factors.append(operand.moved(np.expand_dims(slots, absent)))
    # Varying factors first: their product is the costly one, and is then the smallest.
    product = reduce(operator.mul, sorted(factors, key=lambda factor: not factor.live))
    return np.sum(product, axis=tuple(range(len(output), len(every))))


def _cross(a: ArrayLike, b: ArrayLike, *, axis: int = -1) -> Array:
    a, b = (v.moved(np.moveaxis(v.slots, axis, -1)) for v in traced_together(a, b))
    if a.shape[-1] != 3 or b.shape[-1] != 3:
        refuse("np.cross takes vectors of three entries. Write a[0] * b[1] - a[1] * b[0]")
    after, before = [1, 2, 0], [2, 0, 1]
    return np.moveaxis(a[..., after] * b[..., before] - a[..., before] * b[..., after], -1, axis)


def _solve(a: ArrayLike, b: ArrayLike) -> Array:
    if first_traced(a) is None:
        return _multilinear(np.linalg.solve, _solve, a, b)
    a, b = traced_together(a, b)
    if a.ndim != 2 or b.ndim > 2:
        refuse("np.linalg.solve takes one varying matrix at a time. Loop over them")
    # Gram-Schmidt, since it needs no pivots and so is smooth wherever the matrix is regular.
    columns, rows = np.column_stack([a, b]), []
    for _ in range(len(a)):
        first, rest = columns[:, 0], columns[:, 1:]
        rows.append(np.sum(first[:, None] * rest, axis=0) / np.sum(first * first))
        columns = rest - first[:, None] * rows[-1]
    solution: list[Array] = []
    for row in reversed(rows):
        known = sum(factor * x for factor, x in zip(row, solution, strict=False))
        solution.insert(0, row[len(solution) :] - known)
    return np.stack(solution).reshape(b.shape)


def _inverse(a: Traced) -> Array:
    return _solve(a, np.eye(len(a)))


def _scatter(ufunc: np.ufunc, a: Traced, indices: Any, b: ArrayLike) -> None:
    targets = np.arange(a.size).reshape(a.shape)[indices]
    parts = np.ones(targets.size), (targets.ravel(), np.arange(targets.size))
    matrix = sparse.coo_array(parts, shape=(a.size, targets.size))
    a, b = traced_together(a, b)
    amounts = b.moved(np.broadcast_to(b.slots, targets.shape))
    a[...] = ufunc(a, apply_matrix(matrix, amounts, a.shape))


def _along_first_axis(rule: Rule, array: Traced, axis: _Axes = 0, **options: object) -> Array:
    return rule(array, axis, **options)


_REDUCTIONS: dict[np.ufunc, list[Rule]] = {
    np.add: [np.sum],
    np.multiply: [np.prod],
    np.maximum: [np.max, np.amax],
    np.minimum: [np.min, np.amin],
    np.logical_and: [np.all],
    np.logical_or: [np.any],
}
for _ufunc, _functions in _REDUCTIONS.items():
    _rule = partial(_reduced, _row_sums if _ufunc is np.add else partial(_in_pairs, _ufunc))
    FUNCTIONS.update(dict.fromkeys(_functions, _rule))
    FUNCTIONS[_ufunc.reduce] = partial(_along_first_axis, _rule)
FUNCTIONS.update({u.outer: partial(_outer, u) for u in (np.add, np.subtract, np.multiply)})
FUNCTIONS.update({u.at: partial(_scatter, u) for u in (np.add, np.subtract)})
FUNCTIONS.update(
    {
        np.mean: partial(_reduced, lambda rows: _row_sums(rows) / rows.shape[1]),
        np.linalg.norm: _norm,
        np.linalg.solve: _solve,
        np.linalg.inv: _inverse,
        np.dot: _dot,
        np.inner: partial(_dot, inner=True),
        np.vdot: lambda a, b: np.dot(np.ravel(a), np.ravel(b)),
        np.outer: lambda a, b: _outer(np.multiply, np.ravel(a), np.ravel(b)),
        np.tensordot: _tensordot,
        np.einsum: _einsum,
        np.cross: _cross,
    }
)
UFUNCS[np.matmul] = matmul
UFUNCS[np.vecdot] = lambda a, b, axis=-1: np.sum(np.multiply(a, b), axis=axis)
