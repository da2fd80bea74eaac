"""What users run today: the whole form in DOLFINx, and PETSc's own Newton and linear solvers."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from petsc4py import PETSc

from benchmarks.petsc_ts import BDF_ORDER, Options, configure, new_ts
from benchmarks.problems import JIT_OPTIONS, Problem
from benchmarks.watch import Stopwatch
from fe_resum.numerics.statistics import Statistics

# The first guess is extrapolated, so these digits suffice, and one iteration mostly gives them.
_NEWTON: Options = {"snes_rtol": 1e-3, "snes_atol": 1e-15, "snes_linesearch_type": "none"}
_KRYLOV: Options = {"ksp_type": "gmres", "ksp_rtol": 1e-4, "ksp_pc_side": "right"}
_MUMPS: Options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
_ILU: Options = {"pc_type": "ilu", "pc_factor_mat_solver_type": "petsc"}
# TS keeps a factor as the preconditioner for this many Jacobians.
_LAG: Options = {"snes_lag_preconditioner": 10, "snes_lag_preconditioner_persists": 1}


class _Implicit:
    """The equations of an implicit step, in which `u' = shift u - past`."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem, u, p = problem, problem.u, problem.pressure
        space, self.size = u.function_space, len(problem.initial)
        self.shift, self.past = fem.Constant(space.mesh, 0.0), fem.Function(space)
        self._loads = [(scale, fem.Constant(space.mesh, 0.0)) for scale, _ in problem.loads]
        w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        form = ufl.replace(problem.mass, {w: self.shift * u - self.past})
        form += ufl.replace(problem.stiffness, {w: u}) + (problem.nonlinear or 0)
        for (_, size), (_, load) in zip(self._loads, problem.loads, strict=True):
            form -= size * load
        unknowns, self._boundary = u, fem.Function(space)
        u.x.array[:] = self._boundary.x.array[:] = problem.initial
        if p is not None:
            q = ufl.TestFunction(p.function_space)
            form, unknowns = [form - p * ufl.div(v) * ufl.dx, -ufl.div(u) * q * ufl.dx], [u, p]
            p.x.array[:] = 0
        nodes = np.unique(problem.fixed // space.dofmap.index_map_bs).astype(np.int32)
        self.newton = NonlinearProblem(
            form,
            unknowns,
            bcs=[fem.dirichletbc(self._boundary, nodes)] if len(nodes) else [],
            petsc_options_prefix="usual_",
            petsc_options=options,
            jit_options=JIT_OPTIONS,
        )

    def set_time(self, time: float) -> None:
        """Updates the loads and the boundary values."""
        for scale, size in self._loads:
            size.value = scale(time)
        if self._problem.moving_boundary:
            scale, _, values = self._problem.moving_boundary
            self._boundary.x.array[:] = scale(time) * values


def bdf2_loop(problem: Problem, count: int, watch: Stopwatch) -> Statistics:
    """BDF2 on `NonlinearProblem`, with a fixed number of steps between output times."""
    linear = _KRYLOV | _ILU if _iterates(problem) else _MUMPS | {"ksp_type": "preonly"}
    system, stats = _Implicit(problem, _NEWTON | linear), Statistics()
    u, step, snes = problem.u.x.array, problem.times[0] / count, system.newton.solver
    last, before = u.copy(), u.copy()
    for n in range(1, len(problem.times) * count + 1):
        watch.check()
        system.set_time(n * step)
        system.shift.value = (1.5 if n > 1 else 1.0) / step  # the first step is backward Euler's
        system.past.x.array[:] = (2 * last - before / 2 if n > 1 else last) / step
        u[:] = 2 * last - before
        system.newton.solve()
        if snes.getConvergedReason() < 0:
            raise FloatingPointError("Newton's method has failed.")
        last, before = u.copy(), last
        stats.steps = n
        stats.solves += snes.getLinearSolveIterations()
        stats.factorizations += snes.getIterationNumber()
        if n % count == 0:
            watch.outputs.append(last)
    return stats


def ts_with_snes(problem: Problem, tolerance: float, watch: Stopwatch) -> Statistics:
    """PETSc's adaptive BDF with its own SNES, on DOLFINx's residual and Jacobian."""
    system, stats = _Implicit(problem, {}), Statistics()
    newton, size = system.newton, system.size

    def residual(_: PETSc.TS, time: float, x: PETSc.Vec, rate: PETSc.Vec, out: PETSc.Vec) -> None:
        system.set_time(time)
        system.past.x.array[:] = system.shift.value * x.array_r[:size] - rate.array_r[:size]
        newton.x.array[:] = x.array_r
        newton.solver.computeFunction(newton.x, newton.b)
        out.array_w[:] = newton.b.array_r

    def jacobian(
        _: PETSc.TS, time: float, x: PETSc.Vec, rate: PETSc.Vec, shift: float, *__: PETSc.Mat
    ) -> None:
        system.shift.value = shift
        newton.x.array[:] = x.array_r
        newton.solver.computeJacobian(newton.x, newton.A)

    initial, algebraic = np.zeros(problem.unknowns), np.ones(problem.unknowns, bool)
    initial[:size] = problem.initial
    mass = ufl.replace(problem.mass, {problem.mass.arguments()[1]: system.past})
    # Uneven values, since a P2 mass matrix has rows that sum to zero.
    system.past.x.array[:] = 2 + np.sin(np.arange(size))
    algebraic[:size] = fem.assemble_vector(fem.form(mass, jit_options=JIT_OPTIONS)).array == 0
    ts, x = new_ts(initial, algebraic, tolerance)
    try:
        ts.setIFunction(residual, x.duplicate())
        ts.setIJacobian(jacobian, newton.A)
        linear = _KRYLOV | (_ILU if _iterates(problem) else _MUMPS | _LAG)
        configure(ts, {"ts_type": "bdf", "ts_bdf_order": BDF_ORDER} | _NEWTON | linear)
        ts.setTimeStep(1e-4 * problem.end)
        ts.setUp()
        between = x.duplicate()
        for output in problem.times:
            while ts.getTime() < output:
                watch.check()
                ts.step()
            ts.interpolate(output, between)
            watch.outputs.append(between.array_r[:size].copy())
        stats.steps, stats.solves = ts.getStepNumber(), ts.getKSPIterations()
    finally:
        ts.destroy()
    return stats


def _iterates(problem: Problem) -> bool:
    """Whether incomplete factors beat complete ones: in 3D, unless there is a saddle point."""
    return problem.u.function_space.mesh.topology.dim == 3 and problem.pressure is None
