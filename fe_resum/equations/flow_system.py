"""The momentum equation with a projection, as a system for the continuation loop."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fe_resum.equations.flow_boundaries import OpenBoundary, permeable_facets
from fe_resum.equations.projections import ChorinProjection, DarcyProjection, Projection
from fe_resum.fem.boundary import BoundaryData
from fe_resum.fem.checks import check_data
from fe_resum.fem.dirichlet import dirichletbc
from fe_resum.fem.form_system import FormSystem
from fe_resum.fem.inverse import has_drifted
from fe_resum.fem.linear_solver import SolverSettings
from fe_resum.fem.watch import Changes
from fe_resum.parallel import on_any_rank
from fe_resum.stepping.options import StepOptions
from fe_resum.summation.norm import Tolerance

_POWER_ITERATIONS = 20


class FlowSystem(FormSystem):
    """The state is the velocity; the pressure comes with each rate.

    Attributes:
        permeable: The owned boundary facets on which the normal velocity is free.
    """

    stiffness_remedy = (
        "Viscosity on the smallest cells sets it: try order=20 or a mesh without very small "
        "cells; otherwise an implicit method is the better choice."
    )
    inverse: Projection

    def __init__(
        self,
        form: ufl.Form,
        u: fem.Function,
        p: fem.Function,
        t: fem.Constant,
        bcs: Sequence[Any] | None,
        options: StepOptions,
        settings: SolverSettings,
        compile_options: dict[str, Any],
    ) -> None:
        super().__init__(form, u, t, None, bcs, options, settings, compile_options)
        self._comm = u.function_space.mesh.comm
        self.permeable = permeable_facets(u.function_space, self.boundary)
        closed = not on_any_rank(self._comm, len(self.permeable) > 0)
        self._projection_arguments = p.function_space, closed, settings, compile_options
        self.inverse = DarcyProjection(self, *self._projection_arguments)
        check_data(self.data, [p], u.function_space.mesh)

    def start(self, time: float) -> None:
        super().start(time)
        self.inverse.check_balance(time)
        self.inverse.check_balance(time, of_rate=True)

    @property
    def acceleration(self) -> np.ndarray:
        """The last rate."""
        return self._origin[2]

    def has_rate_of(self, state: np.ndarray) -> bool:
        """Whether the last rate, and so the pressure, belongs to this very array."""
        return self._origin[1] is state

    def tolerance(self, state: np.ndarray) -> Tolerance:
        # At rest under a force the velocity is all rounding error; the pressure gives its scale.
        pressure = max(self._comm.allgather(np.abs(self.inverse.pressure).max(initial=0.0)))
        return self._tolerance(state, float(np.sqrt(pressure)))


class ChorinSystem(FlowSystem):
    """Chooses the split's feedback, and when to project afresh."""

    inverse: ChorinProjection

    def split(
        self, t: fem.Constant, open_boundaries: Sequence[OpenBoundary], feedback: float | None
    ) -> None:
        """Replaces the exact projection by the split."""
        space = self._projection_arguments[0]
        mesh = space.mesh
        conditions = []
        for facets, pressure in [(self.permeable, 0.0), *open_boundaries]:
            facets = np.intersect1d(facets, self.permeable)
            dofs = fem.locate_dofs_topological(space, mesh.topology.dim - 1, facets)
            conditions.append(dirichletbc(pressure, dofs, space))
        given = BoundaryData(conditions, space, t, self.clock)
        self.data += given.data
        self.has_switches |= given.has_switches
        self.inverse = ChorinProjection(self, *self._projection_arguments, given)
        self._given_feedback = feedback
        self._starting = True

    def start(self, time: float) -> None:
        super().start(time)
        self._measure_rates()

    def update(self, changes: Changes, time: float) -> None:
        super().update(changes, time)
        self.inverse.open_pressure.update(changes)
        self.inverse.unprojected |= changes.affect(self.outputs)
        self._starting = True
        viscous = self.jacobians(0)
        if changes.mesh or (viscous is not None and viscous.is_stale(changes)):
            self._measure_rates()

    def enter(self, time: float, state: np.ndarray) -> bool:
        feedback = self._given_feedback
        if feedback is None:
            feedback = self._chosen_feedback(state)
        changed = super().enter(time, state) or feedback != self.inverse.feedback
        self.inverse.feedback = feedback
        self._starting |= changed
        return changed

    def switch_values(self, time: float, state: np.ndarray) -> np.ndarray:
        values = super().switch_values(time, state)
        self.inverse.open_pressure.expand(0)
        return np.concatenate([values, *self.inverse.open_pressure.switch_values()])

    def rate(self, time: float, state: np.ndarray) -> np.ndarray:
        if self._starting:
            self._starting = False
            self._load(time, state)
            jump = self._values[0] - state
            self.inverse.unprojected |= has_drifted(jump, np.abs(state), self._comm, 1e-3)
        return super().rate(time, state)

    def _chosen_feedback(self, state: np.ndarray) -> float:
        """About the spectral radius of the momentum equation, which then still limits the step.

        It is part of the equations being solved, so it must not depend on where steps end: it
        is the viscous rate, raised in coarse jumps only when convection is much faster.
        """
        local = (np.abs(state) * self._inverse_lengths).max(initial=0.0)
        convective = max(self._comm.allgather(local))
        if not convective > 2 * self._viscous_rate or not np.isfinite(convective):
            return self._viscous_rate
        # Once raised it stays, unless the flow slows a good deal, so that it cannot flicker.
        level = float(4 ** np.ceil(np.log2(convective / 2) / 2))
        held = level <= self.inverse.feedback <= 4 * level
        return self.inverse.feedback if held else level

    def _measure_rates(self) -> None:
        """Finds the fastest viscous decay rate, and what turns a speed into a convective rate."""
        space, free = self.unknowns.space, ~self.boundary.fixed
        mass_form, viscous_form = self.jacobians(1), self.jacobians(0)
        assert mass_form is not None
        mass = mass_form.matrix()
        # A dof's share of the volume gives the spacing of the nodes around it.
        self._inverse_lengths = mass.petsc.getDiagonal().array ** (-1 / space.mesh.topology.dim)
        self._viscous_rate = 0.0
        if viscous_form is None or self._given_feedback is not None:
            return
        viscous = viscous_form.matrix(free, free)
        # Rough, yet a function of position alone, so that every rank count finds the same rate.
        x = space.tabulate_dof_coordinates()[: self.size // space.dofmap.bs]
        extent = max(self._comm.allgather(np.abs(x).max(initial=0.0)))
        vector = (
            np.repeat(np.sin(1e4 * (x / extent) ** 2 @ [1.0, 1.7, 2.9] + 1), space.dofmap.bs) * free
        )
        for _ in range(_POWER_ITERATIONS):
            force = viscous @ vector
            energy, size = self._comm.allreduce(
                np.array([vector @ force, vector @ (mass @ vector)])
            )
            if not energy > 0:
                return
            self._viscous_rate = float(energy / size)
            vector = self.inverse.mass_solver.solve(force) / self._viscous_rate
