"""A UFL form as a system for the continuation loop."""

from collections.abc import Sequence
from time import perf_counter
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fe_resum.assembly.boundary_values import BoundaryData
from fe_resum.assembly.changes import Changes, in_order
from fe_resum.assembly.residual import Equations, Jacobians
from fe_resum.assembly.time_table import Clock
from fe_resum.assembly.tolerance import FieldTolerance, dof_weights
from fe_resum.control.options import StepOptions
from fe_resum.control.system import System
from fe_resum.errors import OptionError, StepFailure
from fe_resum.forms.bases import owned_size
from fe_resum.forms.refusals import check_data, refusal
from fe_resum.forms.scalarise import Scalariser
from fe_resum.forms.separation import data_of
from fe_resum.forms.time_orders import Structure
from fe_resum.forms.unknowns import Unknowns
from fe_resum.linalg.solver import SolverSettings, UnsolvableMatrix
from fe_resum.numerics.norm import Norm, Tolerance
from fe_resum.systems.mass_solver import FormInverse, Inverse

_SINGULAR_REMEDY = (
    "Every field needs a Dt term whose weight is nowhere zero, or an equation that determines "
    "it. Give coefficients and the unknown their values before making the stepper."
)


class FormSystem(System):
    """The state is the owned entries of `u`, then those of any velocity.

    Call `start` once, after any subclass has asked the clock for what it needs.

    Attributes:
        data: Every Function, Constant and boundary value that the user may change.
    """

    stiffness_remedy = (
        'Try summation="pade" with order=20, summation="shifted" if the form is linear, or a '
        "mesh without very small cells; otherwise an implicit method is the better choice."
    )

    def __init__(
        self,
        form: ufl.Form,
        u: fem.Function,
        t: fem.Constant,
        velocity: fem.Function | None,
        bcs: Sequence[Any] | None,
        options: StepOptions,
        settings: SolverSettings,
        compile_options: dict[str, Any],
    ) -> None:
        self._form, self._stats, self._settings = form, settings.stats, settings
        self.unknowns = unknowns = Unknowns(u, t, velocity)
        self.outputs = [u] if velocity is None else [u, velocity]
        mesh = u.function_space.mesh
        given = [
            f for f in (*form.coefficients(), *form.constants()) if f is not u and f is not velocity
        ]
        check_data(given, self.outputs, mesh)
        scalariser = Scalariser(unknowns)
        self.structure = structure = Structure(form, scalariser)
        self._top = top = max(structure.orders.values())
        if (top == 2) != (velocity is not None):
            raise OptionError(
                "The form is second order in time: pass velocity=, a Function that holds u'."
                if top == 2
                else "velocity= is for forms with Dt(Dt(u)), and this one is first order in time."
            )
        self.clock = clock = Clock(scalariser, options.chosen_order + 2)
        self.boundary = boundary = BoundaryData(bcs, unknowns.space, t, clock)
        check_data(boundary.data, self.outputs, mesh)

        self.size = size = owned_size(unknowns.space)
        self._values = [f.x.array[:size] for f in unknowns.derivatives[: top + 1]]
        self._orders = orders = structure.by_dof(structure.orders)
        self._uniform_order = len(set(structure.orders.values())) == 1
        self._by_order = {
            order: slice(None) if self._uniform_order else np.flatnonzero(orders == order)
            for order in sorted(set(structure.orders.values()))
        }
        if 0 in self._by_order:
            self.algebraic = np.flatnonzero(orders == 0)
        self.imposed = np.flatnonzero(boundary.fixed | (orders == 0))
        self._leading = structure.by_dof({b: b in structure.leading for b in structure.blocks}) == 1
        self.jacobians = Jacobians(structure, compile_options)
        self._groups = [
            Equations(structure, lag, self._known_columns(lag), self.jacobians, clock)
            for lag in sorted(set(structure.lags.values()))
        ]
        self.inverse: Inverse = FormInverse(
            structure, self._groups, self.jacobians, boundary, clock, settings
        )
        self._tolerance = FieldTolerance(self._norm(), options)
        self._residual = np.empty(size)
        factors = [f for piece in structure.linear + structure.rest for f in piece.factors.values()]
        own = {*unknowns.derivatives, unknowns.time}
        self.data = [d for d in (*in_order(data_of(factors)), *boundary.data) if d not in own]
        self.has_switches = boundary.has_switches or any(
            group.pointwise.has_switches for group in self._groups
        )

    def start(self, time: float) -> None:
        """Factorises, refusing a singular mass matrix."""
        self.clock.close(time)
        self.autonomous = not self.clock.depends_on_time
        self._load(time, self.read_state())
        try:
            self._factorise()
        except UnsolvableMatrix as error:
            raise refusal(f"The mass matrix {error}", self._form, _SINGULAR_REMEDY) from None

    def read_state(self) -> np.ndarray:
        """The state that the user's Functions hold."""
        return np.concatenate([function.x.array[: self.size] for function in self.outputs])

    def update(self, changes: Changes, time: float) -> None:
        """Takes up what the user has changed."""
        if changes.affect(self.outputs):
            self._tolerance.forget()
        self.clock.update()
        self.boundary.update(changes)
        for group in self._groups:
            group.update(changes)
        if changes.affect(self.structure.matrix_data) and not self.structure.matrix_varies:
            try:
                self._factorise()
            except UnsolvableMatrix as error:
                raise StepFailure(
                    f"With the changed data the mass matrix {error}. {_SINGULAR_REMEDY}", time
                ) from None

    def tolerance(self, state: np.ndarray) -> Tolerance:
        return self._tolerance(state)

    def enter(self, time: float, state: np.ndarray) -> bool:
        return self.clock.enter(time)

    def next_switch(self, end: float) -> float:
        return self.clock.next_switch(end)

    def switch_values(self, time: float, state: np.ndarray) -> np.ndarray:
        self._load(time, state)
        if self.structure.leading:
            self._values[0][self._leading] = state[: self.size][self._leading]
        values = self.boundary.switch_values()
        for group in self._groups:
            group.pointwise.record_term(0)
            values += group.pointwise.switch_values()
        return np.concatenate(values)

    def rate(self, time: float, state: np.ndarray) -> np.ndarray:
        self._load(time, state)
        self.inverse.project(time)
        if self.structure.matrix_varies:
            try:
                self._factorise()
            except UnsolvableMatrix:
                return np.full_like(state, np.nan)
        state[:] = np.concatenate(self._values[: self._top])
        if not self._uniform_order:
            state.reshape(self._top, -1)[1:, self._orders < 2] = 0
        rate = np.empty_like(state)
        self._advance(0, state, rate, 1.0)
        self._origin = time, state, rate
        return rate

    def terms(self, unit: float, order: int) -> np.ndarray:
        time, state, rate = self._origin
        self._expand_data(time, unit, order + 2)
        terms = np.empty((order + 1, len(state)))
        terms[0], terms[1] = state, unit * rate
        # A field without a time derivative is one term behind the others.
        for k in range(1, order + (self.algebraic is not None)):
            self._set_term(k, terms[k])
            self._advance(k, terms[k], terms[k + 1] if k < order else None, unit / (k + 1))
        return terms

    def _load(self, time: float, state: np.ndarray) -> None:
        self._expand_data(time, 1.0, 2)
        self._set_term(0, state)

    def _expand_data(self, time: float, unit: float, order: int) -> None:
        self.clock.set(time, unit, order)
        self.boundary.expand(order)
        for group in self._groups:
            group.prepare()

    def _set_term(self, k: int, term: np.ndarray) -> None:
        """Fills the stand-ins with term k, the highest derivatives being zero where not given."""
        for count in range(self._top):
            self._values[count][:] = term[count * self.size : (count + 1) * self.size]
        for order, dofs in self._by_order.items():
            for values in self._values[order:]:
                values[dofs] = 0
        if k == 0 or self.boundary.varies:
            for count, values in enumerate(self._values):
                values[self.boundary.positions] = self.boundary.term(k, count)

    def _advance(
        self, k: int, term: np.ndarray, following: np.ndarray | None, factor: float
    ) -> None:
        """Completes term k, and writes its rate times `factor` into the following term."""
        if self.structure.leading:
            self._values[0][self._leading] -= self._correction(k, ~self._leading)[self._leading]
        solution = self._correction(k, self._leading if self.structure.leading else None)
        for order, dofs in self._by_order.items():
            self._values[order][dofs] -= solution[dofs]
        if self.structure.rest_holds_highest:
            self._groups[0].pointwise.record_term(k)
        if self.algebraic is not None:
            term[self.algebraic] = self._values[0][self.algebraic]
        if following is None:
            return
        for count, part in enumerate(following.reshape(self._top, -1), start=1):
            np.multiply(self._values[count], factor, out=part)
            if not self._uniform_order:
                part[self._orders < count] = 0

    def _correction(self, k: int, left_out: np.ndarray | None) -> np.ndarray:
        """Minus term k of the highest derivatives, from all equations but the marked ones."""
        started = perf_counter()
        self._residual[:] = 0
        for group in self._groups:
            group.add_term(k, group.lag, self._residual)
        if left_out is not None:
            self._residual[left_out] = 0
        self._stats.right_hand_side_time += perf_counter() - started
        self._stats.solves += 1
        return self.inverse.solve(self._residual, k)

    def _factorise(self) -> None:
        for function in self.unknowns.derivatives if self.structure.matrix_varies else []:
            function.x.scatter_forward()
        self.inverse.factorise()

    def _known_columns(self, lag: int) -> dict[int, np.ndarray]:
        if lag:
            return {count: np.ones(self.size, bool) for count in range(self._top + 1 - lag)}
        counts = range(self._top + self.boundary.varies)
        known = self.boundary.fixed | self._leading
        return {count: (self._orders > count) | known for count in counts}

    def _norm(self) -> Norm:
        structure = self.structure
        names = {block: (b.field, structure.orders[block]) for block, b in structure.blocks.items()}
        kinds = sorted(set(names.values()))
        kind_of = structure.by_dof({block: kinds.index(name) for block, name in names.items()})
        fields = [
            np.flatnonzero(kind_of == index) + count * self.size
            for index, (_, order) in enumerate(kinds)
            for count in range(max(order, 1))
        ]
        scales = np.sqrt(dof_weights(structure.space, self.clock.scalariser, 2))
        return Norm(np.tile(scales, self._top), fields, structure.space.mesh.comm)
