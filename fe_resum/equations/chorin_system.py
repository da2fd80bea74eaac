"""The split flow as a system: its feedback, its memory, and when to project afresh."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from fe_resum.equations.chorin_projection import ChorinProjection
from fe_resum.equations.flow_boundaries import OpenBoundary
from fe_resum.equations.flow_system import FlowSystem
from fe_resum.equations.projections import JUMP
from fe_resum.fem.boundary import BoundaryData
from fe_resum.fem.dirichlet import dirichletbc
from fe_resum.fem.elements import owned_size
from fe_resum.fem.inverse import has_drifted
from fe_resum.fem.watch import Changes
from fe_resum.summation.norm import Norm

_POWER_ITERATIONS = 20


class ChorinSystem(FlowSystem):
    """The state is the velocity, then the projection's memory.

    Where the data jump, the memory jumps too, so that the rate's divergence does not: it starts
    at zero, and a fluid at rest under gravity stays so.
    """

    inverse: ChorinProjection

    def split(
        self, t: fem.Constant, open_boundaries: Sequence[OpenBoundary], feedback: float | None
    ) -> None:
        """Replaces the exact projection by the split."""
        space = self._pressure_space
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
        self._remembered = np.zeros(owned_size(space))
        self._starting = True

    def start(self, time: float) -> None:
        super().start(time)
        self._measure_rates()

    def read_state(self) -> np.ndarray:
        return np.concatenate([super().read_state(), self._remembered])

    def remember(self) -> None:
        self._remembered = self._origin[1][self.size :]
        self.rate_divergence = self.inverse.rate_divergence(self.acceleration)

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
            feedback = self._chosen_feedback(state[: self.size])
        changed = super().enter(time, state) or feedback != self.inverse.feedback
        self.inverse.feedback = feedback
        self._starting |= changed
        return changed

    def switch_values(self, time: float, state: np.ndarray) -> np.ndarray:
        values = super().switch_values(time, state)
        self.inverse.open_pressure.expand(0)
        return np.concatenate([values, *self.inverse.open_pressure.switch_values()])

    def rate(self, time: float, state: np.ndarray) -> np.ndarray:
        velocity, split = state[: self.size], self.inverse
        split.memory = memory = state[self.size :]
        if self._starting:
            self._starting = False
            self._load(time, velocity)
            jump = self._values[0] - velocity
            split.unprojected |= has_drifted(jump, np.abs(velocity), self._comm, JUMP)
            if split.unprojected:
                memory[:], self.rate_divergence = 0, np.zeros(len(memory))
            if self._given_feedback != 0:
                super().rate(time, velocity)
                memory += split.missing_memory(self.rate_divergence)
        rate = np.concatenate([super().rate(time, velocity), split.memory_rate])
        self._origin = time, state, rate
        return rate

    def _advance(
        self, k: int, term: np.ndarray, following: np.ndarray | None, factor: float
    ) -> None:
        if k == 0 or following is None:
            return super()._advance(k, term, following, factor)
        self.inverse.memory = term[self.size :]
        super()._advance(k, term, following[: self.size], factor)
        following[self.size :] = factor * self.inverse.memory_rate

    def _norm(self) -> Norm:
        # The memory matters only through the velocity's rate, which each step's check sees.
        norm = super()._norm()
        return Norm(
            np.pad(norm.scales, (0, owned_size(self._pressure_space))), norm.fields, norm.comm
        )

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
