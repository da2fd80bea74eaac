"""NumPy's functions that make, rearrange or linearly combine the entries of traced arrays."""

from collections.abc import Iterable, Sequence
from functools import partial
from operator import attrgetter
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fe_resum.ode.tracing.array import (
    FUNCTIONS,
    Array,
    Rule,
    Traced,
    first_traced,
    refuse,
)
from fe_resum.ode.tracing.linear import apply_linear
from fe_resum.ode.tracing.ufuncs import traced_together

_REARRANGING = (
    "array_split broadcast_to copy delete diag diagonal expand_dims flip fliplr flipud hsplit "
    "moveaxis ravel real repeat reshape roll rot90 split squeeze swapaxes take tile transpose tril "
    "triu vsplit"
)
_JOINING = "column_stack concatenate dstack hstack stack vstack"
# The arguments, by position or name, in each of which alone the function is linear.
_LINEAR: dict[Rule, tuple[int | str, ...]] = {
    **dict.fromkeys([np.cumsum, np.gradient, np.trace, np.trapezoid, np.average], (0,)),
    **dict.fromkeys([np.convolve, np.correlate, np.kron], (0, 1)),
    np.bincount: (1, "weights"),
}


def _wrapped(model: Traced, slots: np.ndarray | Sequence[np.ndarray]) -> Traced | Sequence[Traced]:
    if isinstance(slots, list | tuple):
        return type(slots)(model.moved(part) for part in slots)
    return model.moved(slots)


def _rearranged(
    function: Rule, array: ArrayLike, *arguments: object, **options: object
) -> Traced | Sequence[Traced]:
    if first_traced([arguments, list(options.values())]) is not None:
        refuse(f"the positions given to np.{function.__name__} depend on t or y. Use np.where")
    (array,) = traced_together(array)
    return _wrapped(array, function(array.slots, *arguments, **options))


def _joined(
    function: Rule, arrays: Iterable[ArrayLike], *arguments: object, **options: Any
) -> Traced:
    parts = traced_together(*arrays)
    model = next((part for part in parts if not part.boolean), parts[0])
    dtype = options.pop("dtype", None)
    result = model.moved(function([part.slots for part in parts], *arguments, **options))
    return result if dtype is None else result.astype(dtype)


def _of_each(function: Rule, *arrays: ArrayLike, **options: object) -> Traced | tuple[Traced, ...]:
    parts = traced_together(*arrays)
    results = function(*(part.slots for part in parts), **options)
    if isinstance(results, np.ndarray):
        return parts[0].moved(results)
    return tuple(part.moved(slots) for part, slots in zip(parts, results, strict=True))


def _block(arrays: ArrayLike) -> Traced:
    model = first_traced(arrays)
    assert model is not None

    def slots(item: ArrayLike) -> list | np.ndarray:
        return list(map(slots, item)) if isinstance(item, list) else model.lift(item).slots

    return Traced(model.table, np.block(slots(arrays)))


def _append(arr: ArrayLike, values: ArrayLike, axis: int | None = None) -> Traced:
    return _joined(lambda slots: np.append(slots[0], slots[1], axis), [arr, values])


def _insert(
    arr: ArrayLike, obj: slice | int | Sequence[int], values: ArrayLike, axis: int | None = None
) -> Traced:
    return _joined(lambda slots: np.insert(slots[0], obj, slots[1], axis), [arr, values])


def _pad(
    array: Traced,
    pad_width: int | Sequence[int] | Sequence[tuple[int, int]],
    mode: Any = "constant",
    **options: Any,
) -> Traced:
    if mode == "constant":
        options["constant_values"] = array.lift(options.get("constant_values", 0)).slots
    elif mode not in ("edge", "wrap", "reflect", "symmetric") or "odd" in options.values():
        return apply_linear(lambda values: np.pad(values, pad_width, mode, **options), array)
    return array.moved(np.pad(array.slots, pad_width, mode, **options))


def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Array:
    a = np.moveaxis(a, axis, 0)
    before, after = (
        [np.moveaxis(end, axis, 0) if np.ndim(end) else np.broadcast_to(end, a[:1].shape)]
        if end is not None
        else []
        for end in (prepend, append)
    )
    a = np.concatenate([*before, a, *after])
    for _ in range(n):
        a = a[1:] != a[:-1] if a.boolean else a[1:] - a[:-1]
    return np.moveaxis(a, 0, axis)


def _linear_in_one(
    function: Rule, *arguments: object, **options: object
) -> Traced | tuple[Traced, ...]:
    given: dict[Any, Any] = {**dict(enumerate(arguments)), **options}
    traced = [key for key, value in given.items() if first_traced(value) is not None]
    if len(traced) > 1 or traced[0] not in _LINEAR[function]:
        refuse(
            f"np.{function.__name__} is traced only as a fixed linear map of one argument. Write "
            "it out with arithmetic"
        )
    (array,) = traced_together(given.pop(traced[0]))

    def call(values: np.ndarray) -> np.ndarray:
        named = given | {traced[0]: values}
        positional = [named.pop(i) for i in range(len(arguments))]
        return function(*positional, **named)

    result = apply_linear(call, array)
    return tuple(result) if function is np.gradient and result.ndim > array.ndim else result


def _like(
    value: ArrayLike,
    a: Traced,
    dtype: DTypeLike | None = None,
    order: Literal["K", "A", "C", "F"] = "K",
    *,
    shape: int | Sequence[int] | None = None,
) -> Array:
    slots = np.zeros_like(a.slots, order=order, shape=shape)
    kind = a.dtype if dtype is None else np.dtype(dtype)
    if kind not in (float, bool, object):
        return np.full_like(slots, value, dtype=kind)
    result = Traced(a.table, slots, kind.kind == "b")
    result[...] = value
    return result


def _fill_diagonal(a: Traced, val: ArrayLike) -> None:
    np.fill_diagonal(a.slots, a.lift(val).slots)


def _copyto(dst: Array, src: ArrayLike, *, where: ArrayLike = True) -> None:
    dst[...] = np.where(where, src, dst)


FUNCTIONS.update({f: partial(_rearranged, f) for f in attrgetter(*_REARRANGING.split())(np)})
FUNCTIONS.update({f: partial(_joined, f) for f in attrgetter(*_JOINING.split())(np)})
FUNCTIONS.update({f: partial(_linear_in_one, f) for f in _LINEAR})
FUNCTIONS.update(
    {
        f: partial(_of_each, f)
        for f in (np.atleast_1d, np.atleast_2d, np.broadcast_arrays, np.meshgrid)
    }
)
FUNCTIONS.update(
    {
        np.block: _block,
        np.append: _append,
        np.insert: _insert,
        np.pad: _pad,
        np.diff: _diff,
        np.copyto: _copyto,
        np.fill_diagonal: _fill_diagonal,
        np.zeros_like: partial(_like, 0.0),
        np.empty_like: partial(_like, 0.0),
        np.ones_like: partial(_like, 1.0),
        np.full_like: lambda a, fill_value, **options: _like(fill_value, a, **options),
        np.shape: lambda a: a.shape,
        np.ndim: lambda a: a.ndim,
        np.size: lambda a, axis=None: np.size(a.slots, axis),
        np.iscomplexobj: lambda a: False,
        np.isrealobj: lambda a: True,
    }
)
