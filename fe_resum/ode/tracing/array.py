"""The array that stands in for `t` and `y` while NumPy code is recorded as a graph."""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from types import EllipsisType
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike, DTypeLike

from fe_resum.errors import UnsupportedFormError
from fe_resum.jets.graph import Node
from fe_resum.ode.tracing.slots import Slots

# A traced array is `ArrayLike`, and NumPy's annotations call what comes of it an `ndarray`.
type Array = Traced | np.ndarray
type Index = ArrayLike | slice | EllipsisType | tuple[Index, ...] | None
# A NumPy function or its stand-in. What it returns depends on which: arrays, a shape, nothing.
type Rule = Callable[..., Any]

# What each ufunc and array function does to traced arrays; the other modules fill them in.
UFUNCS: dict[Rule, Rule] = {}
FUNCTIONS: dict[Rule, Rule] = {}

_VIEW_METHODS = frozenset(
    {"T", "mT", "copy", "diagonal", "flatten", "ravel", "repeat", "reshape", "squeeze"}
    | {"swapaxes", "take", "transpose"}
)
_FUNCTION_METHODS = frozenset(
    {"all", "any", "clip", "conj", "cumsum", "dot", "max", "mean", "min", "prod", "sum", "trace"}
)
_NOT_A_NUMBER = (
    "a value that depends on t or y was turned into a plain number. Use NumPy's functions (np.sin, "
    "not math.sin), leave out float() and int(), and make any array that you fill inside the "
    "function, with np.zeros_like(y)"
)
_NOT_A_CONDITION = (
    "`if`, `while`, `and`, `or`, `min` or `max` was applied to a value that depends on t or y. Use "
    "np.where(condition, a, b), np.minimum or np.maximum, and join conditions with & and |"
)


def refuse(reason: str) -> NoReturn:
    """Stops the trace; the reason names the remedy."""
    raise UnsupportedFormError(f"Cannot build the Taylor series of this function: {reason}.")


class Traced(NDArrayOperatorsMixin):
    """An array of floats, or of conditions if `boolean`, whose entries are slots of a graph."""

    def __init__(self, table: Slots, slots: ArrayLike, boolean: bool = False) -> None:
        self.table = table
        self.slots = np.asarray(slots)
        self.boolean = boolean
        self.shape, self.ndim, self.size = self.slots.shape, self.slots.ndim, self.slots.size
        self.dtype = np.dtype(bool if boolean else float)

    @property
    def live(self) -> bool:
        """Whether any entry depends on `t` or `y`."""
        return any(node.live for node in self.table.owners(self.slots))

    def node(self) -> Node:
        """The entries as one node."""
        return self.table.node(self.slots)

    def values(self, reason: str = _NOT_A_NUMBER) -> np.ndarray:
        """The entries as plain numbers, refused for the given reason unless they are fixed."""
        if self.live:
            refuse(reason)
        return self.table.values(self.slots).astype(self.dtype)

    def moved(self, slots: ArrayLike) -> "Traced":
        """An array of the same kind with other slots."""
        return Traced(self.table, slots, self.boolean)

    def lift(self, value: ArrayLike) -> "Traced":
        """Any number, array or nested list, with or without traced entries, as a traced array."""
        return lift(self.table, value)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: Any
    ) -> Array | None:
        (out,) = options.pop("out", (None,))[:1]
        if method != "__call__":
            result = _dispatch(FUNCTIONS, getattr(ufunc, method), inputs, options, ufunc.__name__)
        else:
            rule = partial(_dispatch, UFUNCS, ufunc, inputs, name=ufunc.__name__)
            mask = options.pop("where", True)
            result = rule(options)
            if mask is not True:
                result = np.where(mask, result, 0.0 if out is None else out)
        if out is None or (isinstance(out, Traced) and not out.ndim):
            return result  # like a NumPy scalar, a traced one is never changed in place
        if not isinstance(out, Traced) and out.dtype != object:
            refuse(
                "a plain array was updated in place with values that depend on t or y. Write "
                "a = a + b for a += b, or make the array with np.zeros_like(y)"
            )
        out[...] = result
        return out

    def __array_function__(
        self,
        function: Rule,
        types: Collection[type],
        arguments: Sequence[object],
        options: dict[str, Any],
    ) -> object:
        out = options.pop("out", None)
        result = _dispatch(FUNCTIONS, function, arguments, options, function.__name__)
        if out is None:
            return result
        out[...] = result
        return out

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        if dtype not in (None, object) or not self.live:
            entries = self.values()
        else:
            entries = np.empty(self.shape, dtype=object)
            for index in np.ndindex(self.shape):
                entries[index] = self[index]
        entries.flags.writeable = bool(copy)  # a write would not reach this array
        return entries

    def __getitem__(self, index: Index) -> "Traced":
        return self.moved(self.slots[_plain_index(index)])

    def __setitem__(self, index: Index, value: ArrayLike) -> None:
        new = self.lift(value)
        if self.boolean and not new.boolean:
            new = new != 0
        if isinstance(index, Traced) and index.boolean and new.size == 1:
            mask = index.reshape(index.shape + (1,) * (self.ndim - index.ndim))
            index, new = ..., self.lift(np.where(mask, new.reshape(()), self))
        self.slots[_plain_index(index)] = new.slots

    def __len__(self) -> int:
        return len(self.slots)

    def __iter__(self) -> Iterator["Traced"]:
        return map(self.moved, self.slots)

    def __bool__(self) -> bool:
        return bool(self.values(_NOT_A_CONDITION))

    def __float__(self) -> float:
        return float(self.values())

    def __int__(self) -> int:
        return int(self.values())

    def __copy__(self, memo: object = None) -> "Traced":
        return self.copy()

    __deepcopy__ = __copy__

    def __repr__(self) -> str:
        return f"<traced array of shape {self.shape}>"

    def __format__(self, specification: str) -> str:
        return repr(self)

    def __getattr__(self, name: str) -> Any:
        if name in _VIEW_METHODS:
            found = getattr(self.slots, name)
            if callable(found):
                return lambda *arguments, **options: self.moved(found(*arguments, **options))
            return self.moved(found)
        # A ufunc on an array of objects calls the method of its name on each.
        if name in _FUNCTION_METHODS or (name[0] != "_" and vars(np).get(name) in UFUNCS):
            return partial(getattr(np, name), self)
        raise AttributeError(f"a traced array has no attribute {name!r}")

    @property
    def real(self) -> "Traced":
        return self

    def astype(self, dtype: DTypeLike, copy: bool = True) -> "Traced":
        if np.dtype(dtype) == bool:
            return self != 0
        if not self.boolean and np.dtype(dtype) not in (float, object):
            refuse(f"values were converted to {np.dtype(dtype)}. Keep them as real float64")
        return Traced(self.table, self.slots.copy() if copy or self.boolean else self.slots)

    def fill(self, value: ArrayLike) -> None:
        self[...] = value

    def item(self, *index: int) -> "Traced":
        return self.moved(self.slots.item(*index))

    def tolist(self) -> "Traced | list":
        return [row.tolist() for row in self] if self.ndim else self


def lift(table: Slots, value: ArrayLike) -> Traced:
    """See `Traced.lift`."""
    if isinstance(value, Traced):
        if value.table is not table:
            refuse("it uses a value kept from an earlier call. Compute all from t and y each time")
        return value
    if isinstance(value, np.ndarray) and value.dtype == object:
        return lift(table, value.tolist())
    if isinstance(value, list | tuple) and first_traced(value) is not None:
        rows = [lift(table, row) for row in value]
        return Traced(table, [row.slots for row in rows], all(row.boolean for row in rows))
    values = np.asarray(value)
    if values.dtype.kind not in "biuf":
        refuse(
            f"it combines t or y with {values.dtype} values. Use real numbers, and wrap a linear "
            "step through complex ones, such as a Fourier transform and its inverse, in "
            "fe_resum.linear"
        )
    return Traced(table, table.of_values(values), values.dtype == bool)


def first_traced(value: object) -> Traced | None:
    """The first traced array in nested lists, tuples and arrays of objects."""
    if isinstance(value, Traced):
        return value
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.ravel().tolist()
    if isinstance(value, list | tuple):
        return next((found for found in map(first_traced, value) if found is not None), None)
    return None


def _dispatch(
    rules: dict[Rule, Rule],
    key: Rule,
    arguments: Sequence[object],
    options: dict[str, object],
    name: str,
) -> Any:
    if key in rules:
        return rules[key](*arguments, **options)
    reason = (
        f"NumPy's or SciPy's `{name}` has no series here. Write it with arithmetic, elementary "
        "functions and np.where, or, if it is linear, wrap it in fe_resum.linear"
    )
    if first_traced(list(options.values())) is not None or any(
        isinstance(a, list | tuple) and first_traced(a) is not None for a in arguments
    ):
        refuse(reason)
    fixed = [a.values(reason) if isinstance(a, Traced) else a for a in arguments]
    for values in fixed:
        if isinstance(values, np.ndarray) and not any(values is a for a in arguments):
            values.flags.writeable = False  # a write would not reach the traced array
    return key(*fixed, **options)


def _plain_index(index: Index) -> Any:
    if isinstance(index, tuple):
        return tuple(map(_plain_index, index))
    if isinstance(index, Traced):
        return index.values(
            "an index or mask depends on t or y. Compute both cases for all entries, and choose "
            "with np.where(mask, a, b)"
        )
    return index
