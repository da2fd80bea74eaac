"""Records a right-hand side written in NumPy as a graph, and checks the record against it."""

import traceback
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

import fe_resum.ode.tracing.array_functions  # noqa: F401  (fills in their rules)
from fe_resum.errors import OptionError, UnsupportedFormError
from fe_resum.jets.graph import Graph, Node, Value, ancestry, evaluate
from fe_resum.ode.tracing.array import Traced, lift, refuse
from fe_resum.ode.tracing.numpy_patches import standing_in
from fe_resum.ode.tracing.slots import Slots
from fe_resum.ode.tracing.time_tables import Stairs

# The user writes it for a float and an array, and it is also called with traced ones.
type RightHandSide = Callable[..., ArrayLike]

_AGREEMENT = 1e-7  # the trace may round differently from the plain call
_CANCELLED = 1e-4  # of the greatest rate; a smaller one may be all that is left of a cancellation
_SAMPLE_FRACTIONS = (0.0137, 0.613)  # of the span; odd, so that they miss switches at round times
_SAMPLE_SPREAD = 0.1  # of the state; small, so as to stay in the function's domain


@dataclass(frozen=True)
class Trace:
    """`rate = f(time, state)`, with the values of the graph's fixed inputs by key."""

    graph: Graph
    time: Node
    state: Node
    rate: Node
    constants: dict[Hashable, np.ndarray]

    def stairs(self) -> list[Stairs]:
        """The keys of the inputs that jump at known times."""
        return [node.payload for node in ancestry([self.rate]) if isinstance(node.payload, Stairs)]

    def followed_by(self, function: Callable[[np.ndarray], np.ndarray]) -> "Trace":
        """The trace with a linear function, which keeps the size, applied to its rate."""
        size = self.state.size
        rate = self.rate
        if rate.size != size:
            rate = self.graph.node("gather", rate, payload=np.zeros(size, int), size=size)
        return replace(self, rate=self.graph.node("apply", rate, payload=function, size=size))


def trace(function: RightHandSide, time: float, state: np.ndarray, span: float) -> Trace:
    """The graph of `function(t, y)`, checked near the given state and up to `time + span`.

    Raises:
        UnsupportedFormError: The function cannot be traced, or its trace gives other values.
    """
    samples = _samples(function, time, state, span)
    try:
        return _checked(_record(function, len(state), constructors=False), samples)
    except UnsupportedFormError:
        pass  # perhaps it fills an array from np.zeros, which has to be a traced one for that
    return _checked(_record(function, len(state), constructors=True), samples)


def _record(function: RightHandSide, size: int, *, constructors: bool) -> Trace:
    table = Slots()
    time = table.graph.input("time", "time", varies=True)
    state = table.graph.input("state", "state", varies=True, size=size)
    t, y = Traced(table, table.of_node(time, ())), Traced(table, table.of_node(state, (size,)))
    try:
        with standing_in(table, constructors=constructors), np.errstate(all="ignore"):
            result = lift(table, function(t, y))
        rate = table.node(np.broadcast_to(result.slots.ravel(), size))
    except Exception as error:
        raise UnsupportedFormError(_explained(error)) from error
    return Trace(table.graph, time, state, rate, table.constants)


def _explained(error: BaseException) -> str:
    """The refusal behind an error, which NumPy may have wrapped, and the user's line."""
    frames = traceback.extract_tb(error.__traceback__)
    libraries = ("/numpy/", "/scipy/", "/fe_resum/jets/", "/fe_resum/ode/")
    own = [frame for frame in frames if not any(part in frame.filename for part in libraries)]
    place = f"\n  {own[-1].filename}, line {own[-1].lineno}: {own[-1].line}" if own else ""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, UnsupportedFormError):
            return f"{cause}{place}"
        cause = cause.__cause__ or cause.__context__
    return (
        f"Cannot build the Taylor series of this function: tracing it raised {error!r}. Compiled "
        "code cannot be traced: write that step with NumPy's arithmetic and functions, or, if it "
        f"is linear, wrap it in fe_resum.linear.{place}"
    )


def _samples(
    function: RightHandSide, time: float, state: np.ndarray, span: float
) -> list[tuple[float, np.ndarray, np.ndarray]]:
    """Plain calls: at the start, and at points off it, where no term vanishes by chance."""
    first = np.array(function(time, state.copy()))
    if first.dtype.kind == "c":
        raise OptionError("f returns complex values. Split y into real and imaginary parts.")
    if first.dtype.kind not in "biuf" or first.size not in (1, len(state)):
        raise OptionError(
            f"f must return {len(state)} real numbers, one for each entry of y, but returned "
            f"{first.dtype} values of shape {first.shape}."
        )
    samples = [(time, state, first.astype(float).ravel())]
    random = np.random.default_rng(0)
    sizes = np.where(state != 0, np.abs(state), np.abs(state).max() or 1.0)
    for fraction in _SAMPLE_FRACTIONS:
        t = time + fraction * span
        y = state + _SAMPLE_SPREAD * fraction * sizes * random.random(len(state))
        try:
            with np.errstate(all="ignore"):
                samples.append((t, y, np.array(function(t, y.copy()), dtype=float).ravel()))
        except Exception:  # the point is ours, and may lie outside the function's domain
            continue
    return samples


def _checked(found: Trace, samples: list[tuple[float, np.ndarray, np.ndarray]]) -> Trace:
    rates = np.array([np.where(np.isfinite(rate), abs(rate), 0) for _, _, rate in samples])
    sizes = rates.max(axis=0) + _CANCELLED * rates.max()
    # A run often starts on the edge of a stair, where rounding picks the side.
    for time, state, expected in samples[1:] if found.stairs() else samples:
        inputs: dict[Hashable, Value] = {**found.constants, "time": time, "state": state}
        inputs |= {stairs: stairs(time) for stairs in found.stairs()}
        with np.errstate(all="ignore"):
            error = np.abs(evaluate([found.rate], inputs.__getitem__)[0] - expected)
        if (np.isfinite(expected) & ~(error <= _AGREEMENT * sizes)).any():
            refuse(
                f"its trace and a plain call give different values at t = {time:.9g}. It must "
                "depend on t and y alone: no random numbers, counters or values kept between "
                "calls, no tests of an argument's type, and no single precision"
            )
    return found
