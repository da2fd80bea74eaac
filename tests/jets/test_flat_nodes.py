"""Values that are alike at all points of an entity are held once, and change no result."""

import numpy as np
import pytest

from fe_resum.jets.graph import Graph
from fe_resum.jets.layout import LANES
from fe_resum.jets.program import Program

ORDER, POINTS = 6, 3


def random_expression(graph, inputs, random):
    nodes = [*inputs, graph.number(0.7)]
    for _ in range(12):
        a, b = (nodes[i] for i in random.integers(len(nodes), size=2))
        kind = random.choice(["add", "subtract", "multiply", "multiply", "divide", "sin"])
        if kind == "divide":
            b = graph.add(graph.multiply(b, b), graph.one)
        nodes.append(graph.node("sin", a) if kind == "sin" else getattr(graph, kind)(a, b))
    return graph.multiply(graph.add(nodes[-1], graph.multiply(nodes[-2], inputs[0])), inputs[-1])


def terms_of(graph, output, values, flat):
    program = Program(graph, [output], ORDER, lanes=POINTS * LANES, is_flat=flat.__contains__)
    fixed = [node for node in program.given if not node.live]
    assert not fixed
    terms = []
    for k in range(ORDER + 1):
        for node in program.given:
            memory = program.term(node, k)
            memory[:] = values[node][k].ravel()[: len(memory)]
        program.run(k)
        terms.append(program.term(output, k).copy())
    return np.array(terms), program.layout.term_size


@pytest.mark.parametrize("seed", range(5))
def test_random_expressions_have_the_same_terms_in_less_memory(seed):
    random, saved = np.random.default_rng(seed), 0
    for _ in range(20):
        graph = Graph()
        inputs = [graph.input(i, "state", varies=True) for i in range(4)]
        output, flat = random_expression(graph, inputs, random), set(inputs[:2])
        values = {node: random.uniform(-1, 1, (ORDER + 1, POINTS, LANES)) for node in inputs}
        for node in flat:
            values[node][:] = values[node][:, :1]
        (plain, whole), (terms, size) = (terms_of(graph, output, values, f) for f in (set(), flat))
        assert terms == pytest.approx(plain, rel=1e-11, abs=1e-13)
        saved += whole - size
    assert saved > 0
