"""The Taylor series of the solution of `y' = f(t, y)`, from the graph of `f`."""

import numpy as np

from fe_resum import native
from fe_resum.jets.graph import Graph, InputValue, Node, evaluate
from fe_resum.jets.program import Program


class PointFunction:
    """Some nodes as functions of one time and one state."""

    def __init__(
        self, graph: Graph, time: Node, state: Node, outputs: list[Node], order: int = 0
    ) -> None:
        self._program = program = Program(graph, outputs, order, remember=[time, state])
        self._times = program.terms(time)[0, :, 0]
        self._state = program.term(state, 0)
        self._outputs = [program.term(node, 0) for node in outputs]

    def update(self, input_value: InputValue) -> None:
        """Reads the fixed inputs."""
        fixed = [node for node in self._program.given if not node.live]
        for node, value in zip(fixed, evaluate(fixed, input_value), strict=True):
            self._program.terms(node)[:] = value

    def __call__(self, time: float, state: np.ndarray) -> np.ndarray:
        """The outputs, joined in a new array."""
        return np.concatenate(self.parts(time, state))

    def parts(self, time: float, state: np.ndarray) -> list[np.ndarray]:
        """The outputs, in arrays that the next call overwrites."""
        self._times[0] = time
        self._state[:] = state
        self._program.run(0)
        return self._outputs


class SolutionSeries(PointFunction):
    """Calling it gives the rate at a point, about which `terms` then expands."""

    def __init__(self, graph: Graph, time: Node, state: Node, rate: Node, order: int) -> None:
        if not rate.varies:
            rate = graph.node("add", rate, graph.node("multiply", graph.zero, state))
        super().__init__(graph, time, state, [rate], order)
        program, self._nodes = self._program, (state, rate)
        self._library = native.load("ode/terms", "jets/tape")
        self._arguments = (
            program.later_tape.instructions,
            program.later_tape.length,
            native.pointer(program.blocks),
            native.pointer(program.shared),
            *(native.ffi.new("Place *", program.layout.places[node]) for node in self._nodes),
            state.size,
        )

    def switches(self) -> list[Node]:
        """The nodes whose signs choose branches."""
        return self._program.switches()

    def terms(self, rate: np.ndarray, unit: float, order: int) -> np.ndarray:
        """The terms in `s` of `y(time + unit * s)`, given the result of the last call."""
        program = self._program
        terms = np.empty((order + 1, len(rate)))
        terms[0], terms[1], self._times[1] = self._state, unit * rate, unit
        if not program.later_tape.calls:
            memory = native.ffi.from_buffer("double[]", terms)
            self._library.ode_terms(*self._arguments, order, unit, memory)
            return terms
        for k in range(1, order):
            program.term(self._nodes[0], k)[:] = terms[k]
            program.run(k)
            np.multiply(program.term(self._nodes[1], k), unit / (k + 1), out=terms[k + 1])
        return terms
