"""Translates UFL on the reference cell into scalar nodes of a jets graph."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import scipy.special
import ufl.classes as uc
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.domain import extract_unique_domain

from fe_resum.forms.refusals import refusal
from fe_resum.forms.unknowns import Unknowns
from fe_resum.jets import functions
from fe_resum.jets.graph import ELEMENTARY, Graph, Node

_REFERENCE_GEOMETRY = (
    uc.QuadratureWeight,
    uc.ReferenceCellVolume,
    uc.ReferenceFacetVolume,
    uc.ReferenceNormal,
    uc.CellFacetJacobian,
    uc.CellRidgeJacobian,
    uc.FacetOrientation,
    uc.CellOrientation,
    uc.CellCoordinate,
    uc.CellVertices,
    uc.CellEdgeVectors,
    uc.FacetEdgeVectors,
)
_MODIFIERS = (uc.Restricted, uc.ReferenceGrad, uc.ReferenceValue)
_BESSEL = {
    uc.BesselJ: scipy.special.jv,
    uc.BesselY: scipy.special.yv,
    uc.BesselI: scipy.special.iv,
    uc.BesselK: scipy.special.kv,
}
# Those that the C library has, for whole orders; FFCx compiles no others.
_COMPILED_BESSEL = {uc.BesselJ: "jn", uc.BesselY: "yn"}
_RULES: dict[type, Callable[..., Node]] = {
    uc.Sum: Graph.add,
    uc.Product: Graph.multiply,
    uc.Division: Graph.divide,
    uc.Power: functions.power,
    uc.Sqrt: functions.sqrt,
    uc.Atan2: functions.atan2,
    uc.Abs: functions.absolute,
    uc.MinValue: functions.minimum,
    uc.MaxValue: functions.maximum,
    uc.AndCondition: Graph.multiply,
    uc.OrCondition: functions.logical_or,
    uc.NotCondition: functions.logical_not,
    uc.Conj: lambda _, a: a,
    uc.Real: lambda _, a: a,
}


class Leaf(NamedTuple):
    """One number at each point: the key of a graph input.

    Attributes:
        component: Flat index in the terminal's reference value.
        directions: Reference directions in which it is differentiated.
        side: 1 for the "-" cell of an interior facet, else 0.
    """

    terminal: uc.Terminal
    component: int = 0
    directions: tuple[int, ...] = ()
    side: int = 0


def on_reference_cell(expression: uc.Expr) -> uc.Expr:
    """An expanded expression with its functions and geometry pulled back."""
    expression = apply_function_pullbacks(expression)
    for _ in range(2):  # differentiating brings in new geometry
        expression = apply_derivatives(apply_geometry_lowering(expression, (uc.Jacobian,)))
    return expression


class Scalariser:
    """Inputs have the kinds "unknown", "time", "test", "constant" and "field" (all other data)."""

    def __init__(self, unknowns: Unknowns) -> None:
        self.graph = Graph()
        self.unknowns = unknowns
        self.time = self.graph.input(Leaf(unknowns.time), "time", varies=True)

    def __call__(self, expression: uc.Expr) -> list[Node]:
        """The components, in row-major order, of an expression without free indices."""
        translation = _Translation(self)
        return [translation.value(expression, c, {}) for c in np.ndindex(expression.ufl_shape)]

    def leaf(self, expression: uc.Expr, component: tuple[int, ...]) -> Node:
        """A component of a terminal, perhaps restricted or differentiated."""
        side, directions = 0, []
        while isinstance(expression, _MODIFIERS):
            if isinstance(expression, uc.ReferenceGrad):
                directions.append(component[-1])
                component = component[:-1]
            side |= isinstance(expression, uc.NegativeRestricted)
            expression = expression.ufl_operands[0]
        if isinstance(expression, uc.Jacobian):
            directions.append(component[-1])
            component = component[:-1]
            expression = uc.SpatialCoordinate(extract_unique_domain(expression))
        if expression is self.unknowns.time:
            return self.time
        shape = expression.ufl_shape
        if isinstance(expression, uc.FormArgument):
            shape = expression.ufl_element().reference_value_shape
        flat = int(np.ravel_multi_index(component, shape)) if component else 0
        if isinstance(expression, uc.Constant):
            return self.graph.input(Leaf(expression, flat), "constant", varies=False)
        if not isinstance(
            expression, (uc.FormArgument, uc.SpatialCoordinate, *_REFERENCE_GEOMETRY)
        ):
            raise _without_rule(expression)
        unknown = self.unknowns.is_stand_in(expression)
        kind = "unknown" if unknown else "test" if isinstance(expression, uc.Argument) else "field"
        key = Leaf(expression, flat, tuple(sorted(directions)), side)
        return self.graph.input(key, kind, varies=unknown)


class _Translation:
    """One expression's traversal, which remembers the components that it has met."""

    def __init__(self, scalariser: Scalariser) -> None:
        self._graph = scalariser.graph
        self._leaf = scalariser.leaf
        self._known: dict[tuple, Node] = {}

    def value(
        self, expression: uc.Expr, component: tuple[int, ...], indices: Mapping[int, int]
    ) -> Node:
        free = () if isinstance(expression, uc.Condition) else expression.ufl_free_indices
        key = id(expression), component, tuple(indices[i] for i in free)
        if key not in self._known:
            self._known[key] = self._translated(expression, component, indices)
        return self._known[key]

    def _translated(
        self, expression: uc.Expr, component: tuple[int, ...], indices: Mapping[int, int]
    ) -> Node:
        graph, operands = self._graph, expression.ufl_operands
        match expression:
            case uc.Zero():
                return graph.zero
            case uc.RealValue():
                return graph.number(expression.value())
            case uc.Identity():
                return graph.number(component[0] == component[1])
            case uc.PermutationSymbol():
                return graph.number(float(expression[component]))
            case uc.Terminal() | uc.Restricted() | uc.ReferenceGrad() | uc.ReferenceValue():
                return self._leaf(expression, component)
            case uc.Variable():
                return self.value(operands[0], component, indices)
            case uc.ListTensor():
                return self.value(operands[component[0]], component[1:], indices)
            case uc.Indexed():
                picked = tuple(
                    int(i) if isinstance(i, uc.FixedIndex) else indices[i.count()]
                    for i in operands[1]
                )
                return self.value(operands[0], picked, indices)
            case uc.ComponentTensor():
                bound = {i.count(): c for i, c in zip(operands[1], component, strict=True)}
                return self.value(operands[0], (), {**indices, **bound})
            case uc.IndexSum():
                index = operands[1][0].count()
                summands = [
                    self.value(operands[0], component, {**indices, index: i})
                    for i in range(expression.dimension())
                ]
                return functools.reduce(graph.add, summands)
            case uc.Conditional():
                branches = [self.value(branch, component, indices) for branch in operands[1:]]
                return graph.select(self.value(operands[0], (), indices), *branches)
        values = [self.value(a, component if a.ufl_shape else (), indices) for a in operands]
        return self._operator(expression, values)

    def _operator(self, expression: uc.Expr, values: list[Node]) -> Node:
        graph, kind = self._graph, type(expression)
        if kind in _RULES:
            return _RULES[kind](graph, *values)
        if isinstance(expression, uc.BinaryCondition):
            return functions.compare(graph, expression._name, *values)
        if isinstance(expression, uc.MathFunction):
            name = {"ln": "log"}.get(expression._name, expression._name)
            if name in ELEMENTARY:
                return graph.node(name, *values)
        if kind in _BESSEL:
            order, argument = values
            if not (order.live or argument.live):
                return graph.node("apply", *values, payload=_BESSEL[kind])
            if kind in _COMPILED_BESSEL and order.operation == "number" and order.payload % 1 == 0:
                return graph.node(_COMPILED_BESSEL[kind], argument, order)
        raise _without_rule(expression)


def _without_rule(expression: uc.Expr) -> Exception:
    return refusal(
        f"DOLFINx cannot assemble this use of the operator {type(expression).__name__}",
        expression,
        "Write it with other operators, or, if it does not depend on the unknown or the "
        "time, interpolate it into a Function.",
    )
