"""NumPy's entry-by-entry operations on traced arrays."""

import math
from collections.abc import Callable, Iterable
from functools import partial, reduce

import numpy as np
import scipy.special
from numpy.typing import ArrayLike, DTypeLike

from fe_resum.jets import functions
from fe_resum.jets.graph import ELEMENTARY, Graph, Node
from fe_resum.ode.tracing.array import (
    FUNCTIONS,
    UFUNCS,
    Array,
    Rule,
    Traced,
    first_traced,
    refuse,
)

# Up to this size a function of time alone is kept as scalars, whose switches the clock can time.
_FEW = 32


def traced_together(*values: ArrayLike) -> list[Traced]:
    """The values as traced arrays; one at least must hold traced entries."""
    found = first_traced(values)
    assert found is not None
    return [found.lift(value) for value in values]


def pointwise(build: Callable[..., Node], *values: ArrayLike, boolean: bool = False) -> Traced:
    """`build(graph, *nodes)` on the broadcast values."""
    operands = traced_together(*values)
    table = operands[0].table
    # NumPy lays this out as it would the result, which decides whether `ravel` gives a view.
    result = np.asarray(sum(operand.slots for operand in operands))
    slots = [np.broadcast_to(operand.slots, result.shape) for operand in operands]
    if result.size <= _FEW and not any("state" in n.kinds for s in slots for n in table.owners(s)):
        for index in np.ndindex(result.shape):
            node = build(table.graph, *(table.node(s[index]) for s in slots))
            result[index] = table.of_node(node, ())
    elif result.size:
        result[...] = table.of_node(build(table.graph, *map(table.node, slots)), result.shape)
    return Traced(table, result, boolean)


def _condition(value: Traced) -> Traced:
    return value if value.boolean else value != 0


def _logical(build: Callable[..., Node], *values: ArrayLike) -> Traced:
    return pointwise(build, *map(_condition, traced_together(*values)), boolean=True)


def _arithmetic(build: Callable[..., Node], on_conditions: Rule, *values: ArrayLike) -> Traced:
    operands = traced_together(*values)
    if all(operand.boolean for operand in operands):
        return on_conditions(*operands)
    return pointwise(build, *operands)


def _compare(relation: str, a: ArrayLike, b: ArrayLike) -> Traced:
    return pointwise(lambda g, x, y: functions.compare(g, relation, x, y), a, b, boolean=True)


def _elementary(name: str, a: Traced) -> Traced:
    return pointwise(lambda graph, node: graph.node(name, node), a)


def where(condition: ArrayLike, *choices: ArrayLike) -> Traced:
    if len(choices) != 2:
        refuse("np.where was asked for indices. Use np.where(condition, a, b)")
    condition, a, b = traced_together(condition, *choices)
    boolean = a.boolean and b.boolean
    if not condition.live:
        return Traced(a.table, np.where(condition.values(), a.slots, b.slots), boolean)
    return pointwise(Graph.select, _condition(condition), a, b, boolean=boolean)


def clip(
    a: ArrayLike,
    a_min: ArrayLike | None = None,
    a_max: ArrayLike | None = None,
    *,
    min: ArrayLike | None = None,
    max: ArrayLike | None = None,
) -> Array:
    a = np.copy(a)
    for bound, limit in ((a_min, np.maximum), (min, np.maximum), (a_max, np.minimum)):
        a = a if bound is None else limit(a, bound)
    return a if max is None else np.minimum(a, max)


def _select(
    condlist: Iterable[ArrayLike], choicelist: Iterable[ArrayLike], default: ArrayLike = 0
) -> ArrayLike:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = np.where(condition, choice, default)
    return default


def _without_options(rule: Rule, *inputs: ArrayLike, dtype: DTypeLike | None = None) -> Array:
    result = rule(*inputs)
    return result if dtype is None else result.astype(dtype)


_RULES: dict[Rule, Rule] = {
    **{ufunc: partial(_elementary, name) for name, ufunc in ELEMENTARY.items()},
    np.add: partial(_arithmetic, Graph.add, np.logical_or),
    np.multiply: partial(_arithmetic, Graph.multiply, np.logical_and),
    np.maximum: partial(_arithmetic, functions.maximum, np.logical_or),
    np.minimum: partial(_arithmetic, functions.minimum, np.logical_and),
    np.subtract: partial(pointwise, Graph.subtract),
    np.divide: partial(pointwise, Graph.divide),
    np.negative: partial(pointwise, Graph.negate),
    np.power: partial(pointwise, functions.power),
    np.float_power: partial(pointwise, functions.power),
    np.sqrt: partial(pointwise, functions.sqrt),
    np.arctan2: partial(pointwise, functions.atan2),
    np.sign: partial(pointwise, functions.sign),
    np.absolute: partial(pointwise, functions.absolute),
    np.fabs: partial(pointwise, functions.absolute),
    np.less: partial(_compare, "<"),
    np.less_equal: partial(_compare, "<="),
    np.greater: partial(_compare, ">"),
    np.greater_equal: partial(_compare, ">="),
    np.equal: partial(_compare, "=="),
    np.not_equal: partial(_compare, "!="),
    **dict.fromkeys([np.logical_and, np.bitwise_and], partial(_logical, Graph.multiply)),
    **dict.fromkeys([np.logical_or, np.bitwise_or], partial(_logical, functions.logical_or)),
    **dict.fromkeys([np.logical_not, np.invert], partial(_logical, functions.logical_not)),
    **dict.fromkeys([np.logical_xor, np.bitwise_xor], lambda a, b: np.logical_not(a) != (b == 0)),
    **dict.fromkeys([np.positive, np.conjugate], np.copy),
    **dict.fromkeys([np.deg2rad, np.radians], lambda a: a * (math.pi / 180)),
    **dict.fromkeys([np.rad2deg, np.degrees], lambda a: a * (180 / math.pi)),
    np.square: lambda a: a * a,
    np.reciprocal: lambda a: 1 / a,
    np.cbrt: lambda a: np.sign(a) * abs(a) ** (1 / 3),
    np.hypot: lambda a, b: np.sqrt(np.square(a) + np.square(b)),
    np.exp2: lambda a: np.exp(a * math.log(2)),
    np.log2: lambda a: np.log(a) / math.log(2),
    np.log10: lambda a: np.log(a) / math.log(10),
    np.logaddexp: lambda a, b: np.maximum(a, b) + np.log1p(np.exp(-abs(np.subtract(a, b)))),
    np.copysign: lambda a, b: np.where(np.less(b, 0), -np.abs(a), np.abs(a)),
    np.heaviside: lambda a, at_zero: np.where(np.equal(a, 0), at_zero, np.greater(a, 0) * 1.0),
    scipy.special.erfc: lambda a: 1 - scipy.special.erf(a),
    scipy.special.expit: lambda a: (1 + np.tanh(a / 2)) / 2,
}
UFUNCS.update({ufunc: partial(_without_options, rule) for ufunc, rule in _RULES.items()})
FUNCTIONS.update({np.where: where, np.clip: clip, np.select: _select})
FUNCTIONS[np.polyval] = lambda p, x: reduce(lambda total, term: total * x + term, p, 0 * x)
