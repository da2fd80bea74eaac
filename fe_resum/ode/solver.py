"""The series as a method of `scipy.integrate.solve_ivp`."""

import re
import sys
import warnings
from dataclasses import replace
from numbers import Real
from time import perf_counter
from types import FrameType

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import DenseOutput, OdeSolution, OdeSolver, solve_ivp

from fe_resum.control.continuation import Continuation
from fe_resum.control.method import Segment
from fe_resum.control.options import StepOptions
from fe_resum.errors import OptionError, StepFailure
from fe_resum.methods.pinned_series import PinnedSeries
from fe_resum.methods.series import SeriesMethod
from fe_resum.numerics.statistics import Statistics
from fe_resum.ode.options import checked_atol, entrywise_tolerance, euclidean_tolerance, factorised
from fe_resum.ode.system import OdeSystem
from fe_resum.ode.taylor import QuickTaylorSum
from fe_resum.ode.tracing.array import Array, Traced
from fe_resum.ode.tracing.linear import Sparse
from fe_resum.ode.tracing.trace import RightHandSide, trace
from fe_resum.summation.choice import choose_summation
from fe_resum.summation.protocol import Summation

# `solve_ivp` sees an event only as a change of sign between reported times, and one step can span
# a whole oscillation. With events, each step is reported in this many pieces.
_EVENT_PIECES = 8
_STIFFNESS_REMEDY = (
    'Try summation="pade", which takes longer steps on diffusion, or an implicit method: '
    'method="Radau" or "LSODA".'
)


class SeriesSolver(OdeSolver):
    """Solves `mass @ y' = fun(t, y)` by summed Taylor series: `solve_ivp(method=SeriesSolver)`.

    `fun` is ordinary NumPy code. It is traced once, so it must depend on `t` and `y` alone.

    Args:
        fun: The right-hand side.
        t0: The start time.
        y0: The real initial state.
        t_bound: The end time, before or after `t0`.
        vectorized: Whether `fun` takes `y` as a column.
        summation: "taylor", "pade", "borel", "factorial", "meijer", or an object of their options.
        order: Terms in a step; by default from `rtol`.
        rtol: Relative tolerance, with SciPy's meaning.
        atol: Absolute tolerance, one for all entries or one for each.
        max_step: The longest step.
        first_step: The longest first step.
        fixed_step: A step to take without error control.
        criterion: "estimate", or the papers' "cochelin" or "residual" in the Euclidean norm.
        mass: A constant, regular matrix, dense or sparse. It is factorised once.
        **extraneous: Options of other methods, such as `jac`; as in SciPy they draw a warning.

    Attributes:
        stats: Counts and times.
        failure: Why the status is "failed", with the time of a blow-up if that is the cause.

    Raises:
        OptionError: An argument is outside its limits.
        UnsupportedFormError: `fun` cannot be traced.
    """

    t: float
    y: np.ndarray

    def __init__(
        self,
        fun: RightHandSide,
        t0: float,
        y0: ArrayLike,
        t_bound: float,
        vectorized: bool = False,
        *,
        summation: str | Summation = "taylor",
        order: int | None = None,
        rtol: float = 1e-6,
        atol: ArrayLike = 1e-9,
        max_step: float = np.inf,
        first_step: float | None = None,
        fixed_step: float | None = None,
        criterion: str = "estimate",
        mass: ArrayLike | Sparse | None = None,
        **extraneous: object,
    ) -> None:
        started = perf_counter()
        if extraneous:
            names = ", ".join(f"`{name}`" for name in extraneous)
            warnings.warn(f"These arguments have no effect on SeriesSolver: {names}.", stacklevel=3)
        if np.iscomplexobj(y0):
            raise OptionError("y0 must be real. Split it into real and imaginary parts.")
        if not np.isfinite(t0) or np.isnan(t_bound):
            raise OptionError(f"Cannot integrate from t = {t0} to t = {t_bound}.")
        if first_step is not None and not (isinstance(first_step, Real) and first_step > 0):
            raise OptionError(f"first_step must be a positive number, not {first_step!r}.")
        super().__init__(fun, t0, y0, t_bound, vectorized)
        atols = checked_atol(atol, self.n)
        options = StepOptions(
            order=order,
            rtol=rtol,
            atol=float(atols.min()) if self.n else 1.0,
            max_step=max_step,
            fixed_step=fixed_step,
            criterion=criterion,
        )
        chosen = QuickTaylorSum if summation == "taylor" else choose_summation(summation)
        self.stats = Statistics()
        self.failure: StepFailure | None = None
        if not self.n:
            return

        # The loop runs forward, in the time `sign * t`.
        self._sign = sign = float(self.direction)
        self._first_step = np.inf if first_step is None else first_step
        self._pieces = _EVENT_PIECES if _has_events(sys._getframe(1)) else 1
        self._to_report: list[float] = []
        span = abs(t_bound - t0) if np.isfinite(t_bound) else 1.0
        found = trace(_in_loop_time(fun, sign, vectorized), sign * t0, self.y, span)
        if sign < 0:
            found = replace(found, rate=found.graph.negate(found.rate))
        if mass is not None:
            found = found.followed_by(factorised(mass, self.n))
            self.nlu = self.stats.factorizations = 1
        tolerance = entrywise_tolerance if criterion == "estimate" else euclidean_tolerance
        system = OdeSystem(found, options.chosen_order, tolerance(rtol, atols), self.stats)
        method = PinnedSeries(SeriesMethod(system, chosen, options, self.stats), _STIFFNESS_REMEDY)
        self._loop = Continuation(system, method, options, self.stats)
        self._loop.restart(sign * t0, self.y)
        self.stats.setup_time = perf_counter() - started

    @staticmethod
    def derivative(solution: OdeSolution, t: ArrayLike, order: int = 1) -> np.ndarray:
        """The first or second time derivative of `solve_ivp(..., dense_output=True).sol`."""
        pieces = getattr(solution, "interpolants", [None])
        if order not in (0, 1, 2) or not all(isinstance(p, SeriesOutput) for p in pieces):
            raise OptionError(
                "derivative takes the `sol` of solve_ivp(method=SeriesSolver, dense_output=True), "
                "and an order of 0, 1 or 2."
            )
        derived = [SeriesOutput(p.t_old, p.t, p.segment, p.sign, p.stats, order) for p in pieces]
        return OdeSolution(solution.ts, derived)(t)

    def _step_impl(self) -> tuple[bool, str | None]:
        sign = self._sign
        if not self._to_report:
            end = min(sign * self.t_bound, sign * self.t + self._first_step)
            self._first_step = np.inf
            try:
                self._segment = step = self._loop.advance(end)
            except StepFailure as failure:
                self.failure = failure if sign > 0 else _mirrored(failure)
                return False, str(self.failure)
            finally:
                self.nfev = self.stats.solves
            self._to_report = [step.t_end]
            if self._pieces > 1:
                inner = np.linspace(step.t_start, step.t_end, self._pieces + 1)[1:]
                self._to_report = np.unique(inner[inner > step.t_start])[::-1].tolist()
        time = self._to_report.pop()
        self.t, self.y = sign * time, self._segment.state(time)
        return True, None

    def _dense_output_impl(self) -> DenseOutput:
        return SeriesOutput(self.t_old, self.t, self._segment, self._sign, self.stats)


class SeriesOutput(DenseOutput):
    """One step's sum, or a time derivative of it. `stats` are those of the whole run."""

    def __init__(
        self,
        t_old: float,
        t: float,
        segment: Segment,
        sign: float,
        stats: Statistics,
        derivative: int = 0,
    ) -> None:
        super().__init__(t_old, t)
        self.segment, self.sign, self.stats = segment, sign, stats
        self._derivative = derivative

    def _call_impl(self, t: np.ndarray) -> np.ndarray:
        order, sign = self._derivative, self.sign
        values = np.empty((len(self.segment.end_state), t.size))
        for column, time in zip(values.T, t.ravel().tolist(), strict=True):
            column[:] = self.segment.state(sign * time, order)
        return sign**order * (values if t.ndim else values[:, 0])


def _in_loop_time(fun: RightHandSide, sign: float, vectorized: bool) -> RightHandSide:
    def forward(t: float | Traced, y: Array) -> ArrayLike:
        y = y[:, np.newaxis] if vectorized else y
        return fun(sign * t, y)

    return forward


def _has_events(caller: FrameType | None) -> bool:
    """Whether `solve_ivp` is calling, and was given events; it does not tell its method."""
    while caller is not None and caller.f_code.co_name == "__init__":
        caller = caller.f_back
    if caller is None or caller.f_code.co_name != solve_ivp.__name__:
        return False
    return caller.f_locals.get("events") is not None


def _mirrored(failure: StepFailure) -> StepFailure:
    """The failure of a backward run, with its times as the user counts them."""
    times = (None if time is None else -time for time in (failure.time, failure.blow_up_time))
    message = re.sub(r"\bt = (-?)", lambda found: "t = " if found[1] else "t = -", str(failure))
    return StepFailure(message, *times)
