"""The series as a method of `scipy.integrate.solve_ivp`."""

import re
import warnings
from contextlib import suppress
from dataclasses import replace
from time import perf_counter

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import DenseOutput, OdeSolution, OdeSolver

from fe_resum.control.continuation import Continuation
from fe_resum.control.method import Segment
from fe_resum.control.options import StepOptions
from fe_resum.errors import OptionError, StepFailure
from fe_resum.methods.pinned_series import PinnedSeries
from fe_resum.methods.series import SeriesMethod
from fe_resum.numerics.rounding import time_resolution
from fe_resum.numerics.statistics import Statistics
from fe_resum.ode.options import (
    checked_first_step,
    checked_tolerances,
    entrywise_tolerance,
    euclidean_tolerance,
    factorised,
    strictest,
)
from fe_resum.ode.reporting import Reporter
from fe_resum.ode.system import OdeSystem
from fe_resum.ode.taylor import QuickTaylorSum
from fe_resum.ode.tracing.array import Array, Traced
from fe_resum.ode.tracing.linear import Sparse
from fe_resum.ode.tracing.trace import RightHandSide, trace
from fe_resum.summation.choice import choose_summation
from fe_resum.summation.protocol import Summation

_ALMOST = 0.99  # of max_step; rounding shortens a step, most of all the last
_STIFFNESS_REMEDY = (
    'Try summation="pade", which takes longer steps on diffusion, or an implicit method: '
    'method="Radau" or "LSODA".'
)


class SeriesSolver(OdeSolver):
    """A method for SciPy's `solve_ivp` that solves `mass @ y' = fun(t, y)` by Taylor series.

    Pass it as `method`, and give its options to `solve_ivp` as keywords. It supports `t_eval`,
    dense output, events, `args` and backward integration. It needs a C compiler, but not DOLFINx or
    MPI. It suits smooth problems at tight tolerances. For a small stiff system, use `"LSODA"` or
    `"Radau"`. In the result, `nfev` counts the terms of the series and `nlu` the factorisations.
    If the run fails, `status` is -1 and `message` names the cause.

    `fun` is ordinary NumPy code. It is called only a few times at the start, to record its
    operations. So it must depend on `t` and `y` alone, and a parameter that you change during the
    run has no effect. It may contain these operations.

    | kind | operations |
    |---|---|
    | arithmetic | operators (also in place), broadcasting, powers, roots, `polyval`, `hypot` |
    | functions | exponentials, logarithms, `arctan2`, and SciPy's `erf`, `erfc` and `expit` |
    | trigonometry | circular and hyperbolic functions, and their inverses |
    | indexing | unpacking, slices, fixed indices and masks, assignment |
    | new arrays | lists, `array`, `asarray`, `r_` |
    | arrays to fill | `zeros`, `empty`, `ones`, `full`, `zeros_like`, `empty_like` |
    | shapes | `reshape`, `transpose`, `concatenate`, `block`, the stack and split functions |
    | rearranging | `roll`, `flip`, `pad`, `tile`, `repeat`, `diag` and similar functions |
    | sums | `sum`, `mean`, `prod`, `cumsum`, `bincount`, `add.at`, `linalg.norm` |
    | differences | `diff`, `gradient`, `convolve` |
    | products | `dot`, `outer`, `cross`, `tensordot`, `einsum` |
    | matrices | `@` with a dense or sparse matrix or a `LinearOperator`; `linalg.solve`, `inv` |
    | conditions | comparisons and their logical operators, `where`, `select`, `y[y < 0] = 0` |
    | kinks, jumps | `maximum`, `minimum`, `max`, `min`, `abs`, `sign`, `clip`, `heaviside` |
    | tables | `interp` |
    | of `a * t + b` only | `%`, `//`, `floor`, `ceil` |

    Anything else raises `UnsupportedFormError`, with the line and a remedy. These are the usual
    cases.

    | instead of | write |
    |---|---|
    | `math.sin(t)`, `float(y[0])` | `np.sin(t)`, `y[0]` |
    | `a if y[0] > 0 else b`, `max(y[0], 0)` | `np.where(y[0] > 0, a, b)`, `np.maximum(y[0], 0)` |
    | `y[y > 0]` | `np.where(y > 0, y, 0)` |
    | filling an array that was made outside `fun` | `np.zeros_like(y)` inside `fun` |
    | `zeros(n)` after `from numpy import zeros` | `np.zeros(n)` |
    | an FFT, `splu(A).solve` or other compiled linear code | `fe_resum.linear(function)` |

    Args:
        fun: The right-hand side `fun(t, y)`.
        t0: The start time.
        y0: The initial state, which must be real.
        t_bound: The end time, which may be before `t0`.
        vectorized: Whether `fun` takes `y` as a column.
        summation: How the series is summed. It is `"taylor"`, `"pade"`, `"borel"`, `"factorial"`
            or `"meijer"`, or a `Borel`, `Factorial` or `Meijer` object; `resum` describes them.
            `"pade"` takes longer steps on diffusion problems.
        order: The highest power in the series, from 2 to 40. By default it rises from 17 at
            `rtol=1e-6` to 20 at `rtol=1e-9`, and stays within that range.
        rtol: The relative tolerance, below 1, as one number or one for each entry. As in SciPy,
            each step keeps the root mean square of `error / (atol + rtol * abs(y))` below 1. A
            positive value below 1e-14 is raised to that, with a warning.
        atol: The absolute tolerance, as one number or one for each entry. Either `rtol` or `atol`
            may be 0. If a few entries are far larger than the rest, as with modes or wavelets, set
            `rtol=0` and scale `atol` with the root mean square of `y0`.
        max_step: The greatest length of a step.
        first_step: The greatest length of the first step. It must not exceed the whole span.
        fixed_step: Makes the steps this long, without error control. The solver warns if they miss
            the tolerance, and fails if they are unstable.
        criterion: The rule that ends a step, as in `Stepper`. `"cochelin"` and `"residual"` use the
            Euclidean norm, take one `rtol` and one `atol`, and do not control the error.
        mass: A constant, invertible matrix, dense or sparse. It is factorised once. The default is
            the identity.
        refine: How many times of each step appear in the result's `t`. `solve_ivp` looks for events
            only between these times, so the default is 8. It is 1 for a short and nearly straight
            step, and with `fixed_step` or another `criterion`. Without events, 1 is faster.
        **extraneous: Options of other methods, such as `jac`. They are ignored, with a warning.

    Attributes:
        stats (Statistics): The counts and timings. After `solve_ivp` with `dense_output=True`, they
            are in `solution.sol.interpolants[0].stats`.
        failure (StepFailure | None): The reason why the solver has failed, if it has.
        t (float): The present time.
        y (np.ndarray): The present state.

    Raises:
        OptionError: An argument is outside its limits.
        UnsupportedFormError: `fun` contains an operation that is not supported.

    Examples:
        >>> import fe_resum as fr
        >>> from scipy.integrate import solve_ivp
        >>> def oscillator(t, y):
        ...     return [y[1], -y[0]]
        >>> solution = solve_ivp(oscillator, (0, 10), [1, 0], method=fr.SeriesSolver, rtol=1e-10)
        >>> print(f"{solution.y[0, -1]:.7f}")  # cos(10)
        -0.8390715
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
        rtol: ArrayLike = 1e-6,
        atol: ArrayLike = 1e-9,
        max_step: float = np.inf,
        first_step: float | None = None,
        fixed_step: float | None = None,
        criterion: str = "estimate",
        mass: ArrayLike | Sparse | None = None,
        refine: int | None = None,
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
        first_step = checked_first_step(first_step, abs(t_bound - t0))
        super().__init__(fun, t0, y0, t_bound, vectorized)
        rtols, atols = checked_tolerances(rtol, atol, self.n)
        least_rtol, least_atol = strictest(rtols, atols)
        options = StepOptions(
            order=order,
            rtol=least_rtol,
            atol=least_atol,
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
        self._first_end = sign * t0 + max(first_step, time_resolution(t0))
        self._longest = fixed_step or max_step
        if refine is None and (fixed_step or criterion != "estimate"):
            refine = 1  # these options are chosen in order to see their steps
        self._reporter = Reporter(refine, abs(t_bound - t0))
        self._to_report: list[float] = []
        span = abs(t_bound - t0) if np.isfinite(t_bound) else 1.0
        found = trace(_in_loop_time(fun, sign, vectorized), sign * t0, self.y, span)
        if sign < 0:
            found = replace(found, rate=found.graph.negate(found.rate))
        if mass is not None:
            found = found.followed_by(factorised(mass, self.n))
            self.nlu = self.stats.factorizations = 1
        tolerance = entrywise_tolerance if criterion == "estimate" else euclidean_tolerance
        system = OdeSystem(found, options.chosen_order, tolerance(rtols, atols), self.stats)
        method = PinnedSeries(SeriesMethod(system, chosen, options, self.stats), _STIFFNESS_REMEDY)
        self._loop = Continuation(system, method, options, self.stats)
        self._loop.restart(sign * t0, self.y)
        with suppress(StepFailure):  # the first step meets it again, and reports it
            self._loop.settle()
        self.nfev = self.stats.solves
        self.stats.setup_time = perf_counter() - started

    @staticmethod
    def derivative(solution: OdeSolution, t: ArrayLike, order: int = 1) -> np.ndarray:
        """Evaluates a time derivative of a solution.

        Args:
            solution: The `sol` of `solve_ivp(..., method=SeriesSolver, dense_output=True)`.
            t: A time, or a one-dimensional array of times.
            order: The order of the derivative, which is 0, 1 or 2.

        Returns:
            An array with the same shape as `solution(t)`.

        Raises:
            OptionError: The solution is from another method, or the order is not 0, 1 or 2.
        """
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
            time = sign * self.t
            if self._longest < min(time_resolution(time), sign * self.t_bound - time):
                if self.t_old is None:  # as in SciPy, the first step passes, and the second fails
                    return True, None
                remedy = "Raise max_step or fixed_step, or count the time from a nearer origin."
                self.failure = StepFailure(f"{self.TOO_SMALL_STEP} {remedy}", self.t)
                return False, str(self.failure)
            try:
                self._advance(time)
            except StepFailure as failure:
                self.failure = failure if sign > 0 else _mirrored(failure)
                return False, str(self.failure)
            finally:
                self.nfev = self.stats.solves
        time = self._to_report.pop()
        self.t, self.y = sign * time, self._segment.state(time)
        return True, None

    def _advance(self, time: float) -> None:
        """Takes a step from a time of the loop, and lists the times to report in it."""
        first_end, self._first_end, start = self._first_end, np.inf, self._loop.state
        self._segment = step = self._loop.advance(min(self._sign * self.t_bound, first_end))
        if step.t_end == first_end:
            self._to_report = [step.t_end]
        else:
            is_capped = step.t_end - time >= _ALMOST * self._longest
            self._to_report = self._reporter.times(step, start, is_capped)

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


def _mirrored(failure: StepFailure) -> StepFailure:
    """The failure of a backward run, with its times as the user counts them."""
    times = (None if time is None else -time for time in (failure.time, failure.blow_up_time))
    message = re.sub(r"\bt = (-?)", lambda found: "t = " if found[1] else "t = -", str(failure))
    return StepFailure(message, *times)
