"""Chooses the rate at which the split removes its divergence."""

import math

import numpy as np
import ufl
from dolfinx import fem

from fe_resum.assembly.changes import Changes
from fe_resum.assembly.form_matrix import CompileOptions, FormMatrix
from fe_resum.control.method import Solution
from fe_resum.forms.expressions import contains
from fe_resum.linalg.matrix import Matrix
from fe_resum.linalg.solver import LinearSolver
from fe_resum.models.flow.momentum import Momentum
from fe_resum.parallel import greatest
from fe_resum.systems.form_system import FormSystem

# Enough for the eigenvalue to a few percent, and for the time of a change to nine digits.
_POWER_ITERATIONS, _BISECTIONS = 20, 30
# Of speed over node spacing. A higher feedback would shorten the steps.
_SHARE = 0.6
# A raised rate stays until the flow has slowed this much, so that it cannot flicker.
_HYSTERESIS = 3
# A change of rate leaves a step at least this fraction of its length.
_LEAST_FRACTION = 1e-3
# A step ends this far past a threshold, so that its own error cannot put it before.
_OVERSHOOT = 1e-4


class FeedbackRule:
    """About the spectral radius of the momentum equation, which then still limits the step.

    The rate is a constant viscosity's own, doubled or halved as convection or a varying viscosity
    demand. It is part of the equations being solved, so it must not depend on where steps would
    end: they are cut where it changes. All methods are collective.
    """

    def __init__(
        self,
        system: FormSystem,
        momentum: Momentum,
        compile_options: CompileOptions,
    ) -> None:
        self._system, self._numbering, unknowns = system, system.layout.numbering, system.unknowns
        (self._space,) = self._numbering.spaces
        self._mesh = mesh = self._space.mesh
        self._viscous_form, self._viscosity = system.jacobians(0), None
        nu, (u,) = unknowns.substituted(ufl.as_ufl(momentum.nu)), unknowns.level(0)
        if contains(nu, u, unknowns.time):
            self._u, self._t = fem.Function(self._space), fem.Constant(mesh, 0.0)
            nu = ufl.replace(nu, {u: self._u, unknowns.time: self._t})
            points = self._space.element.interpolation_points
            self._viscosity = fem.Expression(nu, points, mesh.comm, **compile_options)
            trial, test = ufl.TrialFunction(self._space), ufl.TestFunction(self._space)
            unit = ufl.inner(ufl.grad(trial), ufl.grad(test)) * ufl.dx
            self._viscous_form = FormMatrix(unit, compile_options, self._numbering, self._numbering)

    def measure(self, mass_solver: LinearSolver, changes: Changes) -> None:
        """Finds the mesh's lengths and the fastest viscous decay, if the changes alter them."""
        mass_form, viscous_form = self._system.jacobians(1), self._viscous_form
        assert mass_form is not None
        if not (changes.mesh or (viscous_form is not None and viscous_form.is_stale(changes))):
            return
        mass, dimension = mass_form.matrix(), self._mesh.topology.dim
        # A dof's share of the volume gives the spacing of the nodes around it.
        self._inverse_lengths = mass.petsc.getDiagonal().array ** (-1 / dimension)
        self._least = 0.0 if viscous_form is None else self._decay(viscous_form, mass, mass_solver)
        if self._viscosity is not None:
            owned = self._mesh.topology.index_map(dimension).size_local
            self._cells = np.arange(owned, dtype=np.int32)
            stiffness = self._mesh.h(dimension, self._cells) ** -2.0
            self._cell_rates = stiffness * self._least / greatest(self._mesh.comm, stiffness)
            self._least = 0.0

    def __call__(self, present: float, time: float, state: np.ndarray) -> float:
        """The rate from a state on."""
        return self._level(present, self._demand(time, state))

    def first_change(self, present: float, solution: Solution, start: float, late: float) -> float:
        """The time up to which the present rate holds along a solution; at most `late`."""

        def has_changed(time: float) -> bool:
            demand = self._demand(time, solution(time))
            near = demand * (1 - _OVERSHOOT), demand * (1 + _OVERSHOOT)
            return all(self._level(present, value) != present for value in near)

        if not has_changed(late):
            return late
        # Without viscosity, a flow that starts from rest passes ever closer thresholds.
        early = start + _LEAST_FRACTION * (late - start)
        for _ in range(_BISECTIONS):
            middle = (early + late) / 2
            early, late = (early, middle) if has_changed(middle) else (middle, late)
        return late

    def _level(self, present: float, demand: float) -> float:
        if not math.isfinite(demand) or max(demand, self._least) <= present <= _HYSTERESIS * demand:
            return present
        if demand <= self._least:
            return self._least
        unit = self._least or 1.0
        return unit * 2.0 ** math.ceil(math.log2(demand / unit))

    def _demand(self, time: float, state: np.ndarray) -> float:
        velocity = state[: self._system.layout.size]
        rates = np.abs(velocity) * self._inverse_lengths
        if self._viscosity is not None:
            self._numbering.write(velocity, [self._u])
            self._t.value = time
            if len(self._cells):
                values = self._viscosity.eval(self._mesh, self._cells)
                rates = np.append(rates, values.mean(axis=1).ravel() * self._cell_rates)
        return _SHARE * greatest(self._mesh.comm, rates)

    def _decay(self, form: FormMatrix, mass: Matrix, mass_solver: LinearSolver) -> float:
        """The greatest eigenvalue, by power iteration."""
        free, width = ~self._system.boundary.fixed, self._space.dofmap.bs
        viscous = form.matrix(free, free)
        # Rough, yet a function of position alone, so that every rank count finds the same rate.
        x = self._numbering.restricted(
            [np.repeat(self._space.tabulate_dof_coordinates(), width, 0)]
        )
        phases = 1e4 * (x / greatest(self._mesh.comm, np.abs(x))) ** 2 @ [1.0, 1.7, 2.9] + 1
        vector, rate = np.sin(phases) * free, 0.0
        for _ in range(_POWER_ITERATIONS):
            force = viscous @ vector
            local = np.array([vector @ force, vector @ (mass @ vector)])
            energy, size = np.sum(self._mesh.comm.allgather(local), axis=0)
            if not energy > 0:
                break
            rate = float(energy / size)
            vector = mass_solver.solve(force) / rate
        return rate
