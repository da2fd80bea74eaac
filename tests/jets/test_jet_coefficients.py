"""The compiled recurrences against Cauchy's integral in mpmath."""

import operator
import random

import mpmath
import numpy as np
import pytest
from scipy import sparse

from fe_resum.jets import functions
from fe_resum.jets.graph import ELEMENTARY, Graph, evaluate
from fe_resum.jets.program import Program

ORDER = 20
POINTS, RADIUS = 28, mpmath.mpf(2) ** -20
FIRST, SECOND = [0.4, 0.3, -0.2, 0.1], [0.7, -0.25, 0.15, 0.05, -0.1]


def exact_terms(function, *polynomials):
    """Terms of `function` of the polynomials, from its values on a small circle."""
    with mpmath.workdps(160):
        roots = mpmath.unitroots(POINTS)
        values = [
            function(*(sum(c * (RADIUS * z) ** k for k, c in enumerate(p)) for p in polynomials))
            for z in roots
        ]
        sums = (
            mpmath.fdot(values, [roots[-j * k % POINTS] for j in range(POINTS)])
            for k in range(ORDER + 1)
        )
        return np.array([float(s.real / POINTS / RADIUS**k) for k, s in enumerate(sums)])


def computed_terms(build, *polynomials, size=1):
    """Terms of `build(graph, *inputs)`, shaped (terms, entries)."""
    graph = Graph()
    inputs = [graph.input(i, "state", varies=True, size=size) for i in range(len(polynomials))]
    output = build(graph, *inputs)
    program = Program(graph, [output], ORDER)
    fixed = [node for node in program.given if not node.live]
    for node, value in zip(fixed, evaluate(fixed, None), strict=True):
        program.terms(node)[:] = value
    terms = np.zeros((ORDER + 1, output.size))
    for k in range(ORDER + 1):
        for node, polynomial in zip(inputs, polynomials, strict=True):
            if node in program.given:
                program.term(node, k)[:] = polynomial[k] if k < len(polynomial) else 0
        program.run(k)
        if output.varies or not k:
            terms[k] = program.term(output, k)[: output.size]
    return terms


def assert_same_series(computed, exact, tolerance=1e-11):
    # A term that is small by cancellation is held to the size of its neighbours.
    sizes = np.convolve(abs(exact), np.ones(5), "same")
    assert (abs(computed - exact[:, None]) <= tolerance * sizes[:, None] + 1e-22).all()


@pytest.mark.parametrize("name", sorted(ELEMENTARY.keys() - {"jn", "yn"}))
def test_elementary_function(name):
    argument = [1.4, *FIRST[1:]] if name == "acosh" else FIRST
    computed = computed_terms(lambda graph, a: graph.node(name, a), argument, size=51)
    assert_same_series(computed, exact_terms(getattr(mpmath, name), argument))


@pytest.mark.parametrize("order", [0, 3])
@pytest.mark.parametrize(("name", "exact"), [("jn", mpmath.besselj), ("yn", mpmath.bessely)])
def test_bessel_function(name, exact, order):
    computed = computed_terms(lambda graph, a: graph.node(name, a, graph.number(order)), FIRST)
    assert_same_series(computed, exact_terms(lambda a: exact(order, a), FIRST))


OPERATIONS = {
    "add": (Graph.add, operator.add),
    "subtract": (Graph.subtract, operator.sub),
    "multiply": (Graph.multiply, operator.mul),
    "divide": (Graph.divide, operator.truediv),
    "power": (functions.power, operator.pow),
    "negate": (lambda g, a, b: g.negate(a), lambda a, b: -a),
    "scale": (lambda g, a, b: g.multiply(g.number(2.5), a), lambda a, b: 2.5 * a),
    "unscale": (lambda g, a, b: g.divide(a, g.number(2.5)), lambda a, b: a / 2.5),
    "reciprocal": (lambda g, a, b: g.divide(g.number(3), a), lambda a, b: 3 / a),
    "offset": (lambda g, a, b: g.subtract(g.number(3), a), lambda a, b: 3 - a),
    "real power": (lambda g, a, b: functions.power(g, a, g.number(-1.7)), lambda a, b: a**-1.7),
    "whole power": (lambda g, a, b: functions.power(g, a, g.number(7)), lambda a, b: a**7),
    "inverse power": (lambda g, a, b: functions.power(g, a, g.number(-3)), lambda a, b: a**-3),
    "held power": (lambda g, a, b: functions.power(g, a, g.hold(b)), lambda a, b: a ** SECOND[0]),
    "sqrt": (lambda g, a, b: functions.sqrt(g, a), lambda a, b: mpmath.sqrt(a)),
    "atan2": (
        lambda g, a, b: functions.atan2(g, a, g.negate(b)),
        lambda a, b: mpmath.pi - mpmath.atan(a / b),
    ),
    "absolute": (lambda g, a, b: functions.absolute(g, g.subtract(a, b)), lambda a, b: b - a),
    "maximum": (functions.maximum, lambda a, b: b),
    "minimum": (functions.minimum, lambda a, b: a),
    "sign": (lambda g, a, b: functions.sign(g, g.negate(a)), lambda a, b: -1),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_operation(name):
    build, exact = OPERATIONS[name]
    computed = computed_terms(build, FIRST, SECOND, size=131)
    assert_same_series(computed, exact_terms(exact, FIRST, SECOND))


@pytest.mark.parametrize("relation", ["<", "<=", ">", ">=", "==", "!="])
def test_comparison_is_held_at_the_start(relation):
    a, b = [np.array([1.0, 2.0, 3.0]), 9.0], [2.0, -9.0]
    computed = computed_terms(lambda g, a, b: functions.compare(g, relation, a, b), a, b, size=3)
    assert computed[0].tolist() == eval(f"a[0] {relation} b[0]").tolist()


def test_array_operations():
    matrix = sparse.csr_array([[1.0, 0, 2], [0, -3, 0]])

    def build(graph, a, b):
        joined = graph.node("concatenate", graph.node("exp", a), graph.number(2), b, size=3)
        turned = graph.node("gather", joined, payload=np.array([2, 0, 1]), size=3)
        mixed = graph.node("matrix", graph.multiply(joined, turned), payload=matrix, size=2)
        return graph.node("sin", graph.node("apply", mixed, payload=np.diff, size=1))

    exact = exact_terms(
        lambda a, b: mpmath.sin(-6 * mpmath.exp(a) - mpmath.exp(a) * b - 4 * b), FIRST, SECOND
    )
    assert_same_series(computed_terms(build, FIRST, SECOND), exact)


def random_expression(generator, depth):
    """The same random function for the graph and for mpmath, regular near the real axis."""
    if not depth:
        index = generator.randrange(2)
        return (lambda g, *inputs: inputs[index]), (lambda *inputs: inputs[index])
    build, exact = random_expression(generator, depth - 1)
    other, other_exact = random_expression(generator, generator.randrange(depth))
    kind = generator.choice(["add", "subtract", "multiply", "divide", "power", "function"])
    if kind == "function":
        name = generator.choice(["sin", "cos", "tanh", "atan", "asinh", "expm1"])
        return (
            lambda g, *x: g.node(name, build(g, *x)),
            lambda *x: getattr(mpmath, name)(exact(*x)),
        )
    combine, combine_exact = OPERATIONS[kind]
    if kind not in ("divide", "power"):
        return (
            lambda g, *x: combine(g, build(g, *x), other(g, *x)),
            lambda *x: combine_exact(exact(*x), other_exact(*x)),
        )

    def positive(g, node):
        return g.add(g.number(1.5), g.node("cos", node))

    return (
        lambda g, *x: combine(g, positive(g, build(g, *x)), positive(g, other(g, *x))),
        lambda *x: combine_exact(1.5 + mpmath.cos(exact(*x)), 1.5 + mpmath.cos(other_exact(*x))),
    )


@pytest.mark.parametrize("seed", range(40))
def test_random_expression(seed):
    build, exact = random_expression(random.Random(seed), 5)
    computed = computed_terms(build, FIRST, SECOND, size=3)
    assert_same_series(computed, exact_terms(exact, FIRST, SECOND), 1e-8)
