"""The split flow as a system: its feedback, its memory, and when to project afresh."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from ufl.algorithms import extract_type
from ufl.classes import GeometricFacetQuantity

from fe_resum.assembly.boundary_values import BoundaryData
from fe_resum.assembly.changes import Changes
from fe_resum.assembly.dirichlet import dirichletbc
from fe_resum.assembly.dofs.conditions import Condition, SortedConditions
from fe_resum.control.method import Segment, Solution
from fe_resum.forms.expressions import contains
from fe_resum.forms.refusals import refusal
from fe_resum.models.flow.boundaries import OpenBoundary, traction
from fe_resum.models.flow.chorin.divergence_damping import FeedbackRule
from fe_resum.models.flow.chorin.projection import ChorinProjection
from fe_resum.models.flow.chorin.splitting_error import SplittingErrorMonitor
from fe_resum.models.flow.momentum import Momentum
from fe_resum.models.flow.projections import JUMP
from fe_resum.models.flow.system import FlowSystem
from fe_resum.numerics.norm import Norm
from fe_resum.systems.drift import has_drifted


class ChorinSystem(FlowSystem):
    """The state is the velocity, then the projection's memory.

    Where the data jump, the memory jumps too, so that the rate's divergence does not: it starts
    at zero, and a fluid at rest under gravity stays so.

    Attributes:
        rule: Chooses the feedback, unless the user has given one.
    """

    inverse: ChorinProjection

    def split(
        self,
        momentum: Momentum,
        t: fem.Constant,
        open_boundaries: Sequence[OpenBoundary],
        feedback: float | None,
    ) -> None:
        """Replaces the exact projection by the split."""
        space = self._pressure_space
        mesh = space.mesh
        for _, pressure in open_boundaries:
            if contains(pressure, momentum.u) or extract_type(pressure, GeometricFacetQuantity):
                raise refusal(
                    "An open boundary's pressure depends on the velocity or on facet geometry",
                    pressure,
                    'Leave out projection and feedback, or use projection="darcy".',
                )
        conditions: list[Condition] = [*self.pressure_conditions]
        for facets, pressure in [(self.permeable, 0.0), *open_boundaries]:
            facets = np.intersect1d(facets, self.permeable)
            dofs = fem.locate_dofs_topological(space, mesh.topology.dim - 1, facets)
            conditions.append(dirichletbc(pressure, dofs, space))
        given = BoundaryData(SortedConditions(conditions, [space]), t, self.clock)
        self.data += given.data
        self.kernels += given.kernels
        self.inverse = ChorinProjection(self, self.constraint, given)
        self.inverse.feedback = feedback or 0.0
        options = self.compile_options
        self.rule = FeedbackRule(self, momentum, options) if feedback is None else None
        norm = Norm(self.norm.scales[: self.layout.size], comm=self._comm)
        self._monitor = None if feedback == 0 else SplittingErrorMonitor(self.inverse, norm)
        self._remembered = np.zeros(self.pressure_numbering.size)
        self._starting, self._is_suspended = True, False
        self.traction_left_out += traction(open_boundaries, self.unknowns.fields.argument(0), mesh)

    def start(self, time: float, *, needs_rate: bool = True) -> None:
        super().start(time)
        if self.rule is not None:
            self.rule.measure(self.inverse.mass_solver, Changes.everything())

    def read_state(self) -> np.ndarray:
        return np.concatenate([super().read_state(), self._remembered])

    def observe(self, time: float, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pressure, acceleration = super().observe(time, state)
        self._remembered = self._evaluated_memory
        self.rate_divergence = self.inverse.rate_divergence(acceleration)
        return pressure, acceleration

    def observe_exact(self) -> None:
        self._remembered = np.zeros(len(self._remembered))
        self.rate_divergence = np.zeros(len(self._remembered))
        self._starting = True

    def review(self, segment: Segment, *, is_last: bool) -> None:
        if self._monitor is not None:
            self._monitor.observe(segment, is_last=is_last)

    def suspend_split(self) -> bool:
        self._is_suspended = True
        return True

    def resume_split(self) -> None:
        self._is_suspended = False
        self.observe_exact()

    def update(self, changes: Changes, time: float) -> None:
        super().update(changes, time)
        self.inverse.open_pressure.update(changes)
        if changes.affect(self.layout.outputs):
            self.inverse.unprojected = True
            if self._monitor is not None:
                self._monitor.forget()
        self._starting = True
        if self.rule is not None:
            self.rule.measure(self.inverse.mass_solver, changes)

    def enter(self, time: float, state: np.ndarray) -> bool:
        feedback = self.inverse.feedback
        if self.rule is not None and not self._is_suspended:
            feedback = self.rule(feedback, time, state)
        changed = super().enter(time, state) or feedback != self.inverse.feedback
        self.inverse.feedback = feedback
        self._starting |= changed
        return changed

    def holds_until(self, solution: Solution, start: float, end: float) -> float:
        if self.rule is None:
            return end
        with np.errstate(over="ignore", invalid="ignore"):
            return self.rule.first_change(self.inverse.feedback, solution, start, end)

    def rate(self, time: float, state: np.ndarray) -> np.ndarray:
        velocity, split = state[: self.layout.size], self.inverse
        split.memory = memory = state[self.layout.size :]
        if self._starting:
            self._starting = False
            self._load(time, velocity)
            jump = self.stand_ins[0] - velocity
            split.unprojected |= has_drifted(jump, np.abs(velocity), self._comm, JUMP)
            if split.unprojected:
                memory[:], self.rate_divergence = 0, np.zeros(len(memory))
            if self.rule is not None or split.feedback:
                super().rate(time, velocity)
                memory += split.missing_memory(self.rate_divergence)
        rate = np.concatenate([super().rate(time, velocity), split.memory_rate])
        self._evaluated, self._evaluated_memory = state, memory
        return rate

    def _passing_rate(self, time: float, state: np.ndarray) -> np.ndarray:
        split, size = self.inverse, self.layout.size
        unprojected, split.memory = split.unprojected, state[size:]
        try:
            return np.append(super().rate(time, state[:size]), np.zeros(len(split.memory)))
        finally:
            split.unprojected = unprojected

    def _run_first_terms(self, time: float, state: np.ndarray) -> None:
        super()._run_first_terms(time, state)
        self.inverse.open_pressure.expand(0)

    def _advance(
        self, k: int, term: np.ndarray, following: np.ndarray | None, factor: float
    ) -> None:
        if k == 0 or following is None:
            return super()._advance(k, term, following, factor)
        self.inverse.memory = term[self.layout.size :]
        super()._advance(k, term, following[: self.layout.size], factor)
        following[self.layout.size :] = factor * self.inverse.memory_rate

    def _norm(self) -> Norm:
        # The memory matters only through the velocity's rate, which each step's check sees.
        norm = super()._norm()
        return Norm(np.pad(norm.scales, (0, self.pressure_numbering.size)), norm.fields, norm.comm)
