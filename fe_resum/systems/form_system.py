"""A UFL form as a system for the time loop.

In space the form is `M u' = f(u, t)`. With `t = t0 + h s` and `u = sum u_k s^k`, equal powers of
`s` give

    (k + 1) M u_(k+1) = h [f(u, t)]_k

The right side needs only `u_0 .. u_k`, so each term is one solve with the same matrix. If the mass
term depends on `u` or `t`, that matrix is the one at the step's start, and is factorised anew.
"""

from collections.abc import Callable
from functools import cached_property
from time import perf_counter

import numpy as np

from fe_resum.assembly.boundary_values import BoundaryData
from fe_resum.assembly.changes import Changes, in_order
from fe_resum.assembly.dofs.conditions import SortedConditions
from fe_resum.assembly.quadrature import check_covered
from fe_resum.assembly.residual import Equations, Jacobians
from fe_resum.assembly.state_layout import StateLayout
from fe_resum.assembly.time_table import Clock
from fe_resum.assembly.tolerance import dof_weights
from fe_resum.control.expansion import Point
from fe_resum.control.method import Solution
from fe_resum.control.system import System
from fe_resum.errors import OptionError, StepFailure, UnsupportedFormError
from fe_resum.forms.mesh_links import mesh_of
from fe_resum.forms.refusals import check_data, no_series
from fe_resum.forms.scalarise import Scalariser
from fe_resum.forms.separation import data_of, inputs_of
from fe_resum.forms.time_orders import Structure
from fe_resum.forms.unknowns import Unknowns
from fe_resum.jets.features import Feature
from fe_resum.linalg.matrix import Matrix
from fe_resum.linalg.null_space import FreeConstant
from fe_resum.linalg.solver import UnsolvableMatrix
from fe_resum.numerics.norm import Norm, Tolerance
from fe_resum.parallel import on_any_rank
from fe_resum.systems.capacity import CapacityGain
from fe_resum.systems.mass_check import check_plainly
from fe_resum.systems.mass_solver import FormInverse, Inverse
from fe_resum.systems.noise import Shake
from fe_resum.systems.problem import Problem
from fe_resum.systems.tolerance import FormTolerance

# What a mass solve costs, as a guess before there is a factor.
_SOLVE_IN_PRODUCTS = 3.0


class FormSystem(System):
    """The state is as `layout` says.

    Call `start` once, after any subclass has asked the clock for what it needs.

    Attributes:
        data: Every Function, Constant and boundary value that the user may change.
        groups: The equations, by how often the series differentiates them.
        stand_ins: The layout's.
        meshes: Those that the form or its unknown lies on.
        is_nonlinear: Whether more than constant matrices act on the unknown.
        kernels: All that evaluate something at points. A subclass adds its own before any use.
        has_noise, above_noise, expect: Those of its `FormTolerance`.
        followers: Are told of each change by the user.
        revision: Rises whenever the problem changes, by the user's hand or at a switch.
    """

    def __init__(self, problem: Problem) -> None:
        fields, options, settings = problem.fields, problem.steps, problem.solver
        self.options, self._stats, self.settings = options, settings.stats, settings
        self.compile_options, self._needs_series = problem.compiler, problem.needs_series
        self.unknowns = unknowns = Unknowns(fields, problem.t, problem.data)
        self.conditions = SortedConditions(problem.bcs, fields.spaces)
        self.form = form = self.conditions.closed_up(problem.form)
        given = (f for f in (*form.coefficients(), *form.constants()))
        check_data(
            [f for f in given if not any(f is own for own in fields.outputs)],
            fields.outputs,
            fields.comm,
        )
        scalariser = Scalariser(unknowns)
        self.structure = structure = Structure(form, scalariser)
        self._top = max(structure.orders.values())
        _check_velocities(structure)
        pieces = structure.linear + structure.rest
        for piece in pieces:
            check_covered(piece, unknowns)
        self.is_nonlinear = any(inputs_of(p.factors.values(), "unknown") for p in structure.rest)
        self.clock = clock = Clock(scalariser, options.chosen_order + 2)
        self.boundary = boundary = BoundaryData(self.conditions, problem.t, clock)
        check_data(boundary.data, fields.outputs, fields.comm)

        self.layout = layout = StateLayout(structure, self.conditions.numbering)
        self.stand_ins = layout.stand_ins
        domains = dict.fromkeys(piece.integral.ufl_domain() for piece in pieces)
        self.meshes = list(map(mesh_of, domains | {s.ufl_domain(): None for s in fields.spaces}))
        if 0 in layout.by_order:
            self.algebraic = np.flatnonzero(layout.orders == 0)
        self.imposed = np.flatnonzero(boundary.fixed | (layout.orders == 0))
        self._is_constrained = (
            self.algebraic is not None
            or any(structure.lags.values())
            or (not structure.has_plain_mass and on_any_rank(layout.comm, boundary.fixed.any()))
        )
        self._leading = layout.by_dof({b: b in structure.leading for b in structure.blocks}) == 1
        self.jacobians = Jacobians(structure, layout.numbering, problem.compiler)
        self.groups = [
            Equations(structure, layout, lag, self._known_columns(lag), self.jacobians, clock)
            for lag in sorted(set(structure.lags.values()))
        ]
        self._capacity = CapacityGain(self.jacobians, layout.comm)
        self.inverse: Inverse = FormInverse(
            structure,
            layout,
            self.groups,
            self.jacobians,
            boundary,
            clock,
            settings,
            self._capacity,
        )
        self.norm = self._norm()
        self._tolerance = tolerance = FormTolerance(layout, self.norm, options, self._response)
        self.has_noise, self.above_noise = tolerance.has_noise, tolerance.above_noise
        self.expect = tolerance.expect
        self._residual = np.empty(layout.size)
        self._is_factorised = self._has_switched = False
        # The state whose rate the stand-ins and the kernels' first terms hold.
        self._evaluated: np.ndarray | None = None
        self._term_works: np.ndarray | None = None
        self.revision = 0
        self.followers: list[Callable[[Changes], None]] = []
        factors = [f for piece in pieces for f in piece.factors.values()]
        own = {*unknowns.stand_ins, unknowns.time}
        self.data = [d for d in (*in_order(data_of(factors)), *boundary.data) if d not in own]
        self.kernels = [*boundary.kernels, *(k for g in self.groups for k in g.pointwise.kernels)]

    @cached_property
    def has_switches(self) -> bool:  # type: ignore[override]
        return any(kernel.has_switches for kernel in self.kernels)

    @property
    def features(self) -> list[Feature]:  # type: ignore[override]
        # The clock may gain some when the implicit equations are made.
        return self.clock.features + self._features_at_points

    @cached_property
    def _features_at_points(self) -> list[Feature]:
        return [feature for kernel in self.kernels for feature in kernel.features]

    @property
    def has_multipliers(self) -> bool:
        """Whether some field only enforces a constraint."""
        return any(self.structure.lags.values())

    @property
    def free_constants(self) -> list[FreeConstant]:
        """The multipliers that are determined only up to a constant."""
        return self.inverse.free_constants

    def start(self, time: float, *, needs_rate: bool = True) -> None:
        """Finds whether there is a series. The mass is factorised now if rates will be needed."""
        self.clock.close(time)
        self.autonomous = self._tolerance.fields.autonomous = not self.clock.depends_on_time
        self._load(time, self.read_state())
        self._needs_rate = needs_rate or self._is_constrained
        self._look_for_series()

    def require_rates(self) -> None:
        """Factorises the mass matrix from now on, which may show that there is no series."""
        if not self._needs_rate:
            self._needs_rate = True
            self._look_for_series()

    def term_work(self, k: float) -> float:
        """Estimated nanoseconds for term k of the series, the same on every rank."""
        if self._term_works is None:
            products = sum(m.product_work for m in self._linear_matrices())
            kernels = [sum(group.pointwise.work(k) for group in self.groups) for k in (0, 1)]
            local = (
                products + kernels[0] + self.layout.vector_work,
                kernels[1] - kernels[0],
                products,
            )
            self._term_works = np.max(self.layout.comm.allgather(local), axis=0)
        first, growth, products = self._term_works
        return first + k * growth + (self.inverse.solve_work or _SOLVE_IN_PRODUCTS * products)

    def read_state(self) -> np.ndarray:
        """The state that the user's Functions hold."""
        return self.layout.read()

    def update(self, changes: Changes, time: float) -> None:
        """Takes up what the user has changed."""
        self.revision += 1
        self._evaluated = None
        self._tolerance.forget(sizes=changes.affect(self.layout.outputs))
        self.clock.update()
        self.boundary.update(changes)
        self.jacobians.update(changes)
        for group in self.groups:
            group.update(changes)
        for follower in self.followers:
            follower(changes)
        if changes.affect(self.structure.matrix_data) and not self.structure.matrix_varies:
            try:
                self._look_for_series()
            except UnsupportedFormError as error:
                raise StepFailure(f"The data have changed. {error}", time) from None

    def tolerance(self, state: np.ndarray) -> Tolerance:
        return self._tolerance(state)

    def error_share(self, rtol: float) -> float:
        return self._capacity.share(rtol)

    def enter(self, time: float, state: np.ndarray) -> bool:
        if changed := self.unknowns.data.enter(time):
            self.update(Changes(frozenset(changed)), time)
        switched = self._has_switched = self.clock.enter(time)
        self.revision += switched
        self._tolerance.enter(time, switched=switched)
        return switched or bool(changed)

    def is_alike_until(self, time: float) -> bool:
        return not self._has_switched and self.unknowns.data.is_alike_until(time)

    def avoid(self, time: float) -> None:
        self.clock.avoid(time)

    def look_ahead(self, time: float, state: np.ndarray, end: float) -> None:
        self.unknowns.data.check(time, end)
        if not self.autonomous and self._needs_rate and self.has_series:
            self._tolerance.look_ahead(self, self._passing_rate, time, state, end)

    def written_until(self, end: float) -> float:
        return self.unknowns.data.next_switch(end)

    def next_switch(self, end: float) -> float:
        return self.clock.next_switch(end)

    def switch_values(self, time: float, state: np.ndarray) -> np.ndarray:
        self._run_first_terms(time, state)
        return np.concatenate([v for kernel in self.kernels for v in kernel.switch_values()])

    def feature_values(self, time: float, solution: Solution) -> list[np.ndarray]:
        if self._features_at_points:
            self._run_first_terms(time, solution(time))
        else:
            self._evaluated = None
            self.clock.set(time, 1.0, 0)
        at_points = (values for kernel in self.kernels for values in kernel.feature_values())
        return [*self.clock.feature_values(), *at_points]

    def make_consistent(self, time: float, state: np.ndarray) -> None:
        """Moves a state in place as `rate` does, but without a solve if none is needed."""
        if self._is_constrained:
            self.rate(time, state)
            return
        state[:] = self.with_boundary_values(time, state)

    def with_boundary_values(self, time: float, state: np.ndarray) -> np.ndarray:
        """A new state that differs at the fixed dofs only."""
        self.expand_data(time, 1.0, self._top)
        state = state.copy()
        for count, values in enumerate(self.layout.levels(state)):
            values[self.boundary.positions] = self.boundary.term(0, count)
        self.layout.clear_unused(state)
        return state

    def rate(self, time: float, state: np.ndarray) -> np.ndarray:
        if not self.has_series:
            return np.full_like(state, np.nan)
        self.inverse.unloaded = state
        self._load(time, state)
        if not (self._is_factorised or self._could_factorise()):
            return np.full_like(state, np.nan)
        self.inverse.project(time)
        if self.structure.matrix_varies and not self._could_factorise():
            return np.full_like(state, np.nan)
        state[:] = np.concatenate(self.stand_ins[: self._top])
        self.layout.clear_unused(state)
        rate = np.empty_like(state)
        self._advance(0, state, rate, 1.0)
        self._evaluated = state
        return rate

    def terms(self, point: Point, unit: float, order: int) -> np.ndarray:
        time, state, rate = point.time, point.state, point.rate
        self._evaluate(time, state)
        self.expand_data(time, unit, order + 2)
        self._evaluated = state
        terms = np.empty((order + 1, len(state)))
        terms[0], terms[1] = state, unit * rate
        # A field without a time derivative is one term behind the others.
        for k in range(1, order + (self.algebraic is not None)):
            self._set_term(k, terms[k])
            self._advance(k, terms[k], terms[k + 1] if k < order else None, unit / (k + 1))
        return terms

    def expand_data(self, time: float, unit: float, order: int) -> None:
        """Computes the series of the functions of time and of the boundary values."""
        self._evaluated = None
        self.clock.set(time, unit, order)
        self.boundary.expand(order)
        for group in self.groups:
            group.prepare()

    def _passing_rate(self, time: float, state: np.ndarray) -> np.ndarray:
        """`rate`, for a state that the run does not go on from."""
        return self.rate(time, state)

    def _evaluate(self, time: float, state: np.ndarray) -> None:
        """Computes all that comes with a state's rate, unless that is still in place."""
        if self._evaluated is not state:
            self.rate(time, state.copy())
            self._evaluated = state

    def _run_first_terms(self, time: float, state: np.ndarray) -> None:
        """Has every kernel compute its values at a state. That takes no solve."""
        self.expand_data(time, 1.0, self._top)
        self._set_term(0, state)
        if self.algebraic is not None:
            self.stand_ins[0][self.algebraic] = state[self.algebraic]
        for group in self.groups:
            group.pointwise.record_term(0)

    def _response(
        self, time: float, state: np.ndarray, shake: Shake | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """See `Response`. It keeps the present factor, and leaves the constraints as they are."""
        self._load(time, state)
        if shake:
            for values in self.stand_ins:
                shake(values)
        completed, rate = state.copy(), np.empty_like(state)
        self._complete(0, completed, rate, 1.0, shake)
        if self.algebraic is not None:
            rate[self.algebraic] = completed[self.algebraic]
        switches = [values for kernel in self.kernels for values in kernel.switch_values()]
        return rate, np.concatenate([np.empty(0), *switches])

    def _load(self, time: float, state: np.ndarray) -> None:
        self.expand_data(time, 1.0, 2)
        self._set_term(0, state)

    def _set_term(self, k: int, term: np.ndarray) -> None:
        """Fills the stand-ins with term k, the highest derivatives being zero where not given."""
        for values, level in zip(self.stand_ins, self.layout.levels(term), strict=False):
            values[:] = level
        for order, dofs in self.layout.by_order.items():
            for values in self.stand_ins[order:]:
                values[dofs] = 0
        if k == 0 or self.boundary.varies:
            for count, values in enumerate(self.stand_ins):
                values[self.boundary.positions] = self.boundary.term(k, count)

    def _advance(
        self, k: int, term: np.ndarray, following: np.ndarray | None, factor: float
    ) -> None:
        """Completes term k, and writes its rate times `factor` into the following term."""
        self._complete(k, term, following, factor, None)

    def _complete(
        self,
        k: int,
        term: np.ndarray,
        following: np.ndarray | None,
        factor: float,
        shake: Shake | None,
    ) -> None:
        if self.structure.leading:
            leading = self._correction(k, ~self._leading, shake)
            self.stand_ins[0][self._leading] -= leading[self._leading]
        solution = self._correction(k, self._leading if self.structure.leading else None, shake)
        for order, dofs in self.layout.by_order.items():
            self.stand_ins[order][dofs] -= solution[dofs]
        if self.structure.rest_holds_highest:
            self.groups[0].pointwise.record_term(k)
        if self.algebraic is not None:
            term[self.algebraic] = self.stand_ins[0][self.algebraic]
        if following is None:
            return
        for values, level in zip(self.stand_ins[1:], self.layout.levels(following), strict=True):
            np.multiply(values, factor, out=level)
        self.layout.clear_unused(following, derivative=1)

    def _correction(self, k: int, left_out: np.ndarray | None, shake: Shake | None) -> np.ndarray:
        """Minus term k of the highest derivatives, from all equations but the marked ones."""
        started = perf_counter()
        self._residual[:] = 0
        for group in self.groups:
            group.add_term(k, group.lag, self._residual)
        if left_out is not None:
            self._residual[left_out] = 0
        if shake:
            shake(self._residual)
        self._stats.right_hand_side_time += perf_counter() - started
        self._stats.solves += 1
        return self.inverse.solve(self._residual, k)

    def _factorise(self) -> None:
        if self.structure.matrix_varies:
            self.layout.share()
        self.inverse.factorise()
        self._is_factorised = True

    def _could_factorise(self) -> bool:
        try:
            self._factorise()
        except UnsolvableMatrix:
            return False
        return True

    def _linear_matrices(self) -> list[Matrix]:
        """Those that are assembled anyway."""
        if self._needs_rate:
            return [matrix for group in self.groups for matrix in group.matrices.values()]
        return list(self.jacobians.constant_matrices(self._top).values())

    def _look_for_series(self) -> None:
        """Sets `has_series`, and refuses a form without if the user's method needs one."""
        lack, self._is_factorised = self.structure.no_series, False
        try:
            if lack is None and self._needs_rate:
                self._factorise()
            elif lack is None:
                check_plainly(self.layout, self.jacobians, ~self.boundary.fixed)
        except UnsolvableMatrix as error:
            lack = no_series(f"The mass matrix {error}", self.form)
            lack.__cause__ = error
        self.has_series = lack is None
        if lack is not None and self._needs_series:
            raise lack

    def _known_columns(self, lag: int) -> dict[int, np.ndarray]:
        if lag:
            return {count: np.ones(self.layout.size, bool) for count in range(self._top + 1 - lag)}
        counts = range(self._top + self.boundary.varies)
        known = self.boundary.fixed | self._leading
        return {count: (self.layout.orders > count) | known for count in counts}

    def _norm(self) -> Norm:
        layout = self.layout
        scales = np.sqrt(dof_weights(layout.numbering, self.clock.scalariser, 2))
        return Norm(layout.repeated(scales), layout.fields, layout.comm)


def _check_velocities(structure: Structure) -> None:
    fields = structure.unknowns.fields
    needing = {b.field[0] for block, b in structure.blocks.items() if structure.orders[block] == 2}
    given = {part for part, velocity in enumerate(fields.velocities) if velocity is not None}
    if missing := sorted(needing - given):
        name = "u" if len(fields.functions) == 1 else f"u[{missing[0]}]"
        raise OptionError(
            f"The form is second order in time: pass velocity=, with a Function that holds {name}'."
        )
    if given and not needing:
        raise OptionError(
            "velocity= is for forms with Dt(u, 2), and this one is first order in time."
        )
