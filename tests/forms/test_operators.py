"""The series of UFL's operators, against mpmath's. Nothing here is compiled by FFCx."""

import operator

import mpmath
import numpy as np
import pytest
import ufl
from problems import Uniform

from fe_resum import Dt
from fe_resum.forms.fields import Fields
from fe_resum.forms.scalarise import Scalariser, on_reference_cell
from fe_resum.forms.unknowns import Unknowns
from fe_resum.jets.graph import evaluate
from fe_resum.jets.program import Program

ORDER = 20
PATH = [0.4, 0.2, -0.1, 0.05]  # the unknown, as a polynomial in the time since START
START = 0.3
PROBLEM = Uniform(0.0)

FUNCTIONS = ["sqrt", "exp", "ln", "sin", "cos", "tan", "sinh", "cosh", "tanh", "erf"]
FUNCTIONS += ["asin", "acos", "atan"]
OPERATORS = {name: lambda m, u, t, name=name: getattr(m, name)(u + t * u) for name in FUNCTIONS} | {
    "product": lambda m, u, t: u * u * t,
    "quotient": lambda m, u, t: t / u,
    "whole powers": lambda m, u, t: u**5 + u**-3,
    "real power": lambda m, u, t: u**-1.7,
    "varying power": lambda m, u, t: u**t + 3**u,
    "atan2": lambda m, u, t: m.atan2(t - 1, -u),
    "abs": lambda m, u, t: abs(u - 1) * abs(t),
}


def series(expression):
    unknowns = Unknowns(Fields(PROBLEM.u), PROBLEM.t)
    scalariser = Scalariser(unknowns)
    (node,) = scalariser(on_reference_cell(unknowns.substituted(ufl.as_ufl(expression))))
    path = np.polynomial.Polynomial(PATH)
    inputs = {unknowns.time: [START, 1]}
    inputs |= {f: path.deriv(count).coef for count, f in enumerate(unknowns.stand_ins)}
    program = Program(scalariser.graph, [node], ORDER, remember=[node])
    for k in range(ORDER + 1):
        for given in program.given:
            if given.live:
                program.term(given, k)[:] = np.append(inputs[given.payload.terminal], np.zeros(21))[
                    k
                ]
            else:
                program.terms(given)[:] = evaluate([given], None)[0]
        program.run(k)
    terms = program.terms(node)[0, :, 0]
    return np.pad(terms, (0, ORDER + 1 - len(terms)))


def exact_series(function, order=ORDER):
    def along_path(s):
        return function(mpmath, sum(c * s**k for k, c in enumerate(PATH)), START + s)

    with mpmath.workdps(30):
        return np.array(mpmath.taylor(along_path, 0, order, chop=False), dtype=float)


def assert_same_series(found, exact):
    # A term that happens to be small is held to the size of its neighbours.
    near = np.max([np.roll(np.pad(abs(exact), 1), shift)[1:-1] for shift in (-1, 0, 1)], axis=0)
    assert (abs(found - exact) <= 1e-9 * near + 1e-15 * abs(exact[:3]).max()).all()


@pytest.mark.parametrize("name", OPERATORS)
def test_operator(name):
    function = OPERATORS[name]
    assert_same_series(series(function(ufl, PROBLEM.u, PROBLEM.t)), exact_series(function))


@pytest.mark.parametrize("name", ["exp", "atan2", "varying power", "quotient"])
def test_dt_follows_the_chain_rule(name):
    function = OPERATORS[name]
    exact = exact_series(function, ORDER + 1)[1:] * np.arange(1, ORDER + 2)
    assert_same_series(series(Dt(function(ufl, PROBLEM.u, PROBLEM.t))), exact)


def test_tensor_algebra():
    def entries(m, u, t):
        return [[2 + u, t, u * t], [m.sin(u), 3, u], [t * t, -u, 1 + t]]

    def by_mpmath(m, u, t):
        A = m.matrix(entries(m, u, t))
        return m.det(A) * (A**-1)[0, 2] + sum(x**2 for x in (A + A.T) / 2) + (A * A)[1, 0]

    A = ufl.as_matrix(entries(ufl, PROBLEM.u, PROBLEM.t))
    expression = ufl.det(A) * ufl.inv(A)[0, 2] + ufl.inner(ufl.sym(A), A) + (A * A)[1, 0]
    assert_same_series(series(expression), exact_series(by_mpmath))


def random_tree(random, depth):
    if depth == 0:
        weight, slot = float(random.uniform(0.5, 1.5)), random.integers(2)
        return lambda m, *leaves: weight * leaves[slot]
    a, b = random_tree(random, depth - 1), random_tree(random, random.integers(depth))
    name = random.choice(FUNCTIONS)
    combine = random.choice(
        [operator.add, operator.sub, operator.mul, operator.truediv, operator.pow]
    )

    def tree(m, u, t):
        # Squeezed into (0.1, 0.9), where every function is defined.
        inside = [0.5 + 0.4 * m.sin(part(m, u, t)) for part in (a, b)]
        return combine(inside[0], 1 + getattr(m, name)(inside[1]) ** 2)

    return tree


@pytest.mark.parametrize("seed", range(12))
def test_random_expression_tree(seed):
    tree = random_tree(np.random.default_rng(seed), 3)
    assert_same_series(series(tree(ufl, PROBLEM.u, PROBLEM.t)), exact_series(tree))
