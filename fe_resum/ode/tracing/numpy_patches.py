"""Makes the few NumPy and SciPy calls that no array protocol reaches accept traced arrays.

They are replaced for the length of one traced call. On plain arrays, and in other threads, the
replacements do what the originals do.

A name that was bound earlier, as by `from numpy import zeros`, is not reached.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from fe_resum.ode.tracing.array import Array, Rule, Traced, first_traced, lift
from fe_resum.ode.tracing.linear import Sparse, apply_linear
from fe_resum.ode.tracing.products import matmul
from fe_resum.ode.tracing.slots import Slots

_LOCK = threading.RLock()
_CONSTRUCTORS = ("zeros", "empty", "ones", "full", "zeros_like", "empty_like", "ones_like")
_LIBRARIES = ("numpy.", "scipy.", "fe_resum.")


@contextmanager
def standing_in(table: Slots, *, constructors: bool) -> Iterator[None]:
    """While the block runs, `np.asarray(y)` and `operator @ y` are traced.

    Args:
        table: The trace's slots.
        constructors: Whether `np.zeros(n)` and its like make traced arrays, which can be filled.
    """
    replacements: list[tuple[type | ModuleType, str, Callable[[Rule], Rule]]] = [
        *((np, name, _converter) for name in ("array", "asarray", "asanyarray")),
        (np, "ascontiguousarray", _converter),
        *((np.linalg, name, _taking_lists) for name in ("solve", "inv")),
        (type(np.r_), "__getitem__", _row_builder),
        (sparse.csr_array, "__matmul__", _product),
        (sparse.csr_matrix, "__mul__", _product),
        *((LinearOperator, name, _operator_method) for name in ("dot", "matvec", "rmatvec")),
        *((LinearOperator, name, _operator_method) for name in ("__matmul__", "matmat")),
    ]
    if constructors:
        replacements += [(np, name, lambda f: _constructor(f, table)) for name in _CONSTRUCTORS]
    with _LOCK, ExitStack() as restore:
        for owner, name, replace in replacements:
            owner = next(c for c in getattr(owner, "__mro__", [owner]) if name in vars(c))
            original = vars(owner)[name]
            restore.callback(setattr, owner, name, original)
            setattr(owner, name, replace(original))
        table.traces_new_arrays = constructors
        restore.callback(setattr, table, "traces_new_arrays", False)
        yield


def _converter(original: Rule) -> Rule:
    def convert(*arguments: Any, **options: Any) -> Array:
        found = first_traced(arguments[:1])
        if found is None:
            return original(*arguments, **options)
        array = found.lift(arguments[0])
        dtype = options.pop("dtype", arguments[1] if len(arguments) > 1 else None)
        array = array if dtype is None else array.astype(dtype, copy=False)
        return array.moved(original(array.slots, **options))

    return convert


def _taking_lists(original: Rule) -> Rule:
    def call(*arguments: ArrayLike, **options: object) -> Array:
        if first_traced(arguments) is not None:
            arguments = tuple(map(np.asarray, arguments))
        return original(*arguments, **options)

    return call


def _constructor(original: Rule, table: Slots) -> Rule:
    thread = threading.get_ident()

    def construct(*arguments: Any, **options: object) -> Array:
        if original.__name__ == "full" and (found := first_traced(arguments[1:2])) is not None:
            return np.full_like(found, arguments[1], shape=arguments[0])
        made = original(*arguments, **options)
        caller = sys._getframe(1).f_globals.get("__name__", "")
        mine = threading.get_ident() == thread and not caller.startswith(_LIBRARIES)
        if (
            not (mine and table.traces_new_arrays)
            or isinstance(made, Traced)
            or made.dtype != float
        ):
            return made
        if original.__name__.startswith("empty"):
            made.fill(0)
        slots = np.empty_like(made, dtype=np.int64)
        slots[...] = lift(table, made).slots
        return Traced(table, slots)

    return construct


def _row_builder(original: Rule) -> Rule:
    def build(self: object, key: object) -> Array:
        items = key if isinstance(key, tuple) else (key,)
        if first_traced(items) is None or any(isinstance(item, str | slice) for item in items):
            return original(self, key)
        if self is np.c_:
            return np.column_stack(items)
        return np.concatenate([np.atleast_1d(np.asarray(item)) for item in items])

    return build


def _product(original: Rule) -> Rule:
    def multiply(self: Sparse, other: ArrayLike | Sparse) -> Array | Sparse:
        if first_traced(other) is None:
            return original(self, other)
        return matmul(self, other)

    return multiply


def _operator_method(original: Rule) -> Rule:
    def call(self: LinearOperator, x: ArrayLike) -> Array:
        found = first_traced(x)
        if found is None:
            return original(self, x)
        return apply_linear(lambda values: original(self, values), found.lift(x))

    return call
