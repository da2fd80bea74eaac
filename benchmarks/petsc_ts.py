"""PETSc's adaptive time steppers, tuned so that they seldom wait for a factorisation."""

import math

import numpy as np
from petsc4py import PETSc

from benchmarks.assembled import Assembled, assemble
from benchmarks.problems import Problem
from benchmarks.watch import Stopwatch
from fe_resum.numerics.statistics import Statistics

type Options = dict[str, str | float]

BDF_ORDER = 5
# With these a rejected step is exactly halved; an accepted step's proposal is scaled back.
_SAFETY, _USUAL_SAFETY = 0.5, 0.9
_MOST_ITERATIONS = 8
# A new Jacobian and its factor cost about this many of Newton's iterations.
_JACOBIAN_PRICE = 20


def explicit(kind: str, problem: Problem, tolerance: float, watch: Stopwatch) -> Statistics:
    """An embedded Runge-Kutta pair: one mass solve for each stage."""
    system = assemble(problem)

    def rate(_: PETSc.TS, time: float, w: PETSc.Vec, result: PETSc.Vec) -> None:
        force = system.stiffness @ w.array_r
        if system.is_forced:
            force -= system.forcing(time, w.array_r)
        np.negative(system.solve(0.0, force), out=result.array_w)

    ts, w = new_ts(system.initial, system.algebraic, tolerance)
    configure(ts, {"ts_type": "rk", "ts_rk_type": kind})
    ts.setRHSFunction(rate, w.duplicate())
    ts.setTimeStep(1e-4 * problem.end)
    ts.setUp()
    for output in problem.times:
        ts.setMaxTime(output)
        while ts.getTime() < output * (1 - 1e-12):
            ts.setTimeStep(min(wanted := ts.getTimeStep(), output - ts.getTime()))
            ts.step()
            watch.check()
        ts.setTimeStep(wanted)
        watch.outputs.append(system.state(output, w.array_r))
    system.stats.steps = ts.getStepNumber()
    return system.stats


def implicit(family: str, problem: Problem, tolerance: float, watch: Stopwatch) -> Statistics:
    """BDF, or for a linear problem the implicit half of ARKIMEX.

    Each step is the greatest interval / 2**k that error control allows, so factors are reused.
    """
    system = assemble(problem)
    options: Options = {"ts_type": family, "ts_adapt_safety": _SAFETY, "ts_adapt_clip": "0.5,2.3"}
    options |= {"ts_bdf_order": BDF_ORDER} if family == "bdf" else {"ts_arkimex_type": "5"}
    ts, w = new_ts(system.initial, system.algebraic, tolerance)
    configure(ts, options)
    stages = _Stages(ts, family, system, tolerance, w)
    interval = problem.times[0]
    ts.setTimeStep(interval / 2**10)
    ts.setUp()
    try:
        while len(watch.outputs) < len(problem.times):
            watch.check()
            ts.step()
            position = ts.getTime() / interval
            if abs(position - len(watch.outputs) - 1) < 1e-10:
                watch.outputs.append(system.state(ts.getTime(), w.array_r))
            wanted = ts.getTimeStep() / interval * _USUAL_SAFETY / _SAFETY
            fraction = min(2.0 ** math.floor(math.log2(wanted)), 1.0)
            while abs(math.remainder(position, fraction)) > 1e-11:
                fraction /= 2
            ts.setTimeStep(fraction * interval)
        system.stats.steps = ts.getStepNumber()
    finally:
        stages.destroy()
    return system.stats


class _Stages:
    """Takes the place of SNES: a stage's residual stays a load, and costs one cached solve."""

    def __init__(
        self, ts: PETSc.TS, family: str, system: Assembled, tolerance: float, w: PETSc.Vec
    ) -> None:
        self._ts, self._family, self._system = ts, family, system
        self._is_linear = system.problem.nonlinear is None
        # Any looser, and what Newton leaves of a nonlinear term holds the step down.
        self._tolerance = tolerance * (0.1 if self._is_linear else 0.01)
        self._solving, self._time, self._shift = False, 0.0, 0.0
        self._contraction, self._extra_iterations = 1.0, 0
        self._residual = w.duplicate()
        self._shell = PETSc.Mat().createPython([w.getSizes()] * 2, self, comm=PETSc.COMM_SELF)
        ts.setIFunction(self._implicit_part, self._residual)
        ts.setIJacobian(self._note_shift, self._shell)
        if family == "arkimex":  # without an explicit part it would start by a Newton solve
            ts.setRHSFunction(lambda _, time, w, result: result.zeroEntries(), w.duplicate())
        ts.getSNES().setType("python")
        ts.getSNES().setPythonContext(self)

    def destroy(self, *owner: PETSc.Object) -> None:
        """Frees the factors, which PETSc's references to this object would keep for ever."""
        self._system = None

    def solve(self, snes: PETSc.SNES, _: PETSc.Vec, x: PETSc.Vec) -> None:
        system = self._system
        snes.computeJacobian(x, self._shell)
        weight = 1 / self._shift
        if self._family == "bdf":
            # The shift wavers after a change of step, so the steady one's factor is iterated with.
            steady = system.problem.times[0] / sum(1 / (k + 1) for k in range(BDF_ORDER))
            weight = steady * 2.0 ** round(math.log2(weight / steady))
        is_due = self._extra_iterations > _JACOBIAN_PRICE or not system.factors.is_ready(weight)
        if system.problem.needs_jacobian and is_due:
            system.linearise(self._time, x.array_r)
            self._contraction, self._extra_iterations = 1.0, 0
        ratio = weight * self._shift
        exact = self._is_linear and abs(ratio - 1) < 1e-9
        self._solving, previous = True, math.inf
        for _ in range(_MOST_ITERATIONS):
            snes.computeFunction(x, self._residual)
            # BDF extrapolates its first guess, which would let rounding grow into divergence.
            load = 2 * weight / (1 + ratio) * self._residual.array_r
            change = system.solve(weight, load, x.array_r)
            x.array[:] -= change
            if exact:
                break
            # The stopping rule of CVODE (Hindmarsh et al. 2005).
            size = np.linalg.norm(change)
            if previous < math.inf:
                self._contraction = max(0.3 * self._contraction, size / previous)
            rate = min(max(self._contraction, abs(ratio - 1) / 2), 1)
            if size * rate <= self._tolerance * x.norm() or size > 2 * previous:
                break
            previous = size
            self._extra_iterations += abs(ratio - 1) < 1e-9  # else the shift is to blame
        self._solving = False
        snes.setConvergedReason(PETSc.SNES.ConvergedReason.CONVERGED_ITS)

    def _implicit_part(
        self, _: PETSc.TS, time: float, w: PETSc.Vec, rate: PETSc.Vec, result: PETSc.Vec
    ) -> None:
        system = self._system
        force = system.stiffness @ w.array_r
        if system.is_forced:
            force -= system.forcing(time, w.array_r)
        if self._solving:
            np.add(system.mass @ rate.array_r, force, out=result.array_w)
        else:  # ARKIMEX's first stage wants a rate, not a load
            np.add(rate.array_r, system.solve(0.0, force), out=result.array_w)

    def _note_shift(
        self, _: PETSc.TS, time: float, w: PETSc.Vec, rate: PETSc.Vec, shift: float, *__: PETSc.Mat
    ) -> None:
        self._time, self._shift = time, shift


def new_ts(
    initial: np.ndarray, algebraic: np.ndarray, tolerance: float
) -> tuple[PETSc.TS, PETSc.Vec]:
    """A stepper whose error control leaves out the algebraic entries, and its solution."""
    ts = PETSc.TS().create(PETSc.COMM_SELF)
    w = PETSc.Vec().createWithArray(initial.copy(), comm=PETSc.COMM_SELF)
    ts.setSolution(w)
    absolute = 0.01 * tolerance
    if algebraic.any():
        absolute = w.duplicate()
        absolute.array[:] = np.where(algebraic, 1e30, 0.01 * tolerance)
    ts.setTolerances(rtol=tolerance, atol=absolute)
    ts.setMaxTime(1e30)
    ts.setMaxStepRejections(100)
    ts.setMaxSNESFailures(-1)
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
    return ts, w


def configure(ts: PETSc.TS, options: Options) -> None:
    """Applies options without leaving them in PETSc's database."""
    ts.setOptionsPrefix("benchmark_")
    database = PETSc.Options("benchmark_")
    for key, value in options.items():
        database[key] = value
    ts.setFromOptions()
    for key in options:
        del database[key]
