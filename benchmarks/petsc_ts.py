"""PETSc's adaptive time steppers, set up so that they never wait for a factorisation."""

import math
from typing import Any

import numpy as np
from petsc4py import PETSc

from benchmarks.assembled import Assembled
from benchmarks.watch import Stopwatch

_BDF_ORDER = 5
# With these a rejected step is exactly halved; an accepted step's proposal is scaled back.
_SAFETY, _USUAL_SAFETY = 0.5, 0.9


def explicit(kind: str, system: Assembled, tolerance: float, watch: Stopwatch) -> None:
    """An embedded Runge-Kutta pair: one mass solve for each stage."""

    def rate(_: Any, time: float, w: PETSc.Vec, result: PETSc.Vec) -> None:
        force = system.stiffness @ w.array_r
        if system.is_forced:
            force -= system.forcing(time, w.array_r)
        np.negative(system.solve(0.0, force), out=result.array_w)

    ts, w = _stepper(system, tolerance, {"ts_type": "rk", "ts_rk_type": kind})
    ts.setRHSFunction(rate, w.duplicate())
    ts.setTimeStep(1e-4 * system.problem.end)
    ts.setUp()
    watch.restart()
    for output in system.problem.times:
        ts.setMaxTime(output)
        while ts.getTime() < output * (1 - 1e-12):
            ts.setTimeStep(min(wanted := ts.getTimeStep(), output - ts.getTime()))
            ts.step()
            watch.reached(ts.getTime())
        ts.setTimeStep(wanted)
        watch.outputs.append(system.state(output, w.array_r))


def implicit(family: str, system: Assembled, tolerance: float, watch: Stopwatch) -> None:
    """ARKIMEX, BDF or Rosenbrock, with K as the Jacobian.

    Each step is the greatest interval / 2**k that error control allows, so factors are reused.
    """
    options = {"ts_type": family, "ts_adapt_safety": _SAFETY, "ts_adapt_clip": "0.5,2.3"}
    options |= {
        "arkimex": {"ts_arkimex_type": "5"},
        "bdf": {"ts_bdf_order": _BDF_ORDER},
        # Only a W-method keeps its order with part of the Jacobian.
        "rosw": {"ts_rosw_type": "ra34pw2" if system.is_forced else "rodaspr2"},
    }[family]
    ts, w = _stepper(system, tolerance, options)
    _Stages(ts, family, system, tolerance, w)
    interval = system.problem.times[0]
    ts.setTimeStep(interval / 2**10)
    ts.setUp()
    watch.restart()
    while len(watch.outputs) < 10:
        ts.step()
        position = ts.getTime() / interval
        if abs(position - len(watch.outputs) - 1) < 1e-10:
            watch.outputs.append(system.state(ts.getTime(), w.array_r))
        watch.reached(ts.getTime())
        wanted = ts.getTimeStep() / interval * _USUAL_SAFETY / _SAFETY
        fraction = min(2.0 ** math.floor(math.log2(wanted)), 1.0)
        while abs(math.remainder(position, fraction)) > 1e-11:
            fraction /= 2
        ts.setTimeStep(fraction * interval)


class _Stages:
    """Takes the place of SNES: a stage's residual stays a load, and costs one cached solve."""

    def __init__(
        self, ts: PETSc.TS, family: str, system: Assembled, tolerance: float, w: PETSc.Vec
    ) -> None:
        self._ts, self._family, self._system, self._tolerance = ts, family, system, tolerance
        # Any looser, and what Newton leaves of a nonlinear term holds the step down.
        self._tolerance *= 0.01 if system.is_forced else 0.1
        self._solving, self._shift, self._contraction = False, 0.0, 1.0
        self._residual = w.duplicate()
        self._shell = PETSc.Mat().createPython([w.getSizes()] * 2, self, comm=PETSc.COMM_SELF)
        ts.setIFunction(self._implicit_part, self._residual)
        ts.setIJacobian(self._note_shift, self._shell)
        if family == "arkimex":
            ts.setRHSFunction(self._explicit_part, w.duplicate())
        ts.getSNES().setType("python")
        ts.getSNES().setPythonContext(self)

    def solve(self, snes: PETSc.SNES, _: Any, x: PETSc.Vec) -> None:
        snes.computeJacobian(x, self._shell)
        weight = 1 / self._shift
        if self._family == "bdf":
            # The shift wavers after a change of step, so the steady one's factor is iterated with.
            steady = self._system.problem.times[0] / sum(1 / (k + 1) for k in range(_BDF_ORDER))
            weight = steady * 2.0 ** round(math.log2(weight / steady))
        ratio = weight * self._shift
        exact = self._family != "bdf" or (abs(ratio - 1) < 1e-9 and not self._system.is_forced)
        self._solving, previous = True, math.inf
        for _ in range(8):
            snes.computeFunction(x, self._residual)
            # BDF extrapolates its first guess, which would let rounding grow into divergence.
            guess = x.array_r if self._family == "bdf" else None
            load = 2 * weight / (1 + ratio) * self._residual.array_r
            change = self._system.solve(weight, load, guess)
            x.array[:] -= change
            if exact:
                break
            # The stopping rule of CVODE (Hindmarsh et al. 2005).
            size = np.linalg.norm(change)
            if previous < math.inf:
                self._contraction = max(0.3 * self._contraction, size / previous)
            rate = min(max(self._contraction, abs(ratio - 1) / 2), 1)
            if size * rate <= self._tolerance * x.norm():
                break
            previous = size
        self._solving = False
        snes.setConvergedReason(PETSc.SNES.ConvergedReason.CONVERGED_ITS)

    def _implicit_part(self, _: Any, time: float, w: Any, rate: Any, result: Any) -> None:
        system, values = self._system, result.array_w
        if not self._solving:  # ARKIMEX's first stage wants a rate, not a load
            values[:] = rate.array_r + system.solve(0.0, system.stiffness @ w.array_r)
            return
        np.add(system.mass @ rate.array_r, system.stiffness @ w.array_r, out=values)
        if system.is_forced and self._family != "arkimex":
            values -= system.forcing(time, w.array_r)

    def _explicit_part(self, _: Any, time: float, w: Any, result: Any) -> None:
        system = self._system
        forced = system.is_forced
        result.array_w[:] = system.solve(0.0, system.forcing(time, w.array_r)) if forced else 0

    def _note_shift(self, _: Any, time: float, w: Any, rate: Any, shift: float, *__: Any) -> None:
        self._shift = shift


def _stepper(system: Assembled, tolerance: float, options: dict[str, Any]) -> tuple[Any, Any]:
    ts = PETSc.TS().create(PETSc.COMM_SELF)
    ts.setOptionsPrefix("benchmark_")
    database = PETSc.Options("benchmark_")
    for key, value in options.items():
        database[key] = value
    ts.setFromOptions()
    for key in options:
        del database[key]
    w = PETSc.Vec().createWithArray(system.initial.copy(), comm=PETSc.COMM_SELF)
    ts.setSolution(w)
    ts.setTolerances(rtol=tolerance, atol=0.01 * tolerance)
    ts.setMaxTime(2 * system.problem.end)
    ts.setMaxStepRejections(100)
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
    return ts, w
