"""A form as the equations of an implicit step."""

from collections.abc import Iterable
from time import perf_counter

import numpy as np

from fe_resum.assembly.changes import Changes
from fe_resum.assembly.form_matrix import Rows
from fe_resum.assembly.point_terms import PointIntegral, PointwiseTerms
from fe_resum.assembly.quadrature import quadrature_points
from fe_resum.assembly.residual import Equations
from fe_resum.control.implicit import Pencil
from fe_resum.forms.conserved import split_conserved
from fe_resum.forms.time_orders import Piece
from fe_resum.jets.graph import ancestry
from fe_resum.numerics.norm import Norm, Tolerance
from fe_resum.numerics.rounding import LONG_SUM
from fe_resum.parallel import greatest, on_any_rank
from fe_resum.systems.capacity import CapacityGain
from fe_resum.systems.consistent import ConsistentStates
from fe_resum.systems.form_system import FormSystem
from fe_resum.systems.linearisation import CONSERVED, Linearisation
from fe_resum.systems.newton_matrix import NewtonMatrix

_LIMITED_DOMAINS = {"log", "power", "asin", "acos"}
# The errors of a field without a time derivative do not add up, so it may use this much of the
# tolerance in every step.
_FOLLOWING_SHARE = 0.3
# Rounding a state changes its conserved quantities by up to this, times their derivative.
_CONSERVED_ROUNDING = 10 * LONG_SUM


class FormEquations:
    """See `ImplicitEquations`, and `FormPencil` for what a vector holds.

    In `Dt(g(u))` the integrals of `g` are unknowns of their own, and are differenced as they are.
    The steps then conserve them exactly, and even Newton's errors do not add up.

    Constraints are differentiated in time, as for the series, and take the exact rates of their
    data. A multiplier would otherwise jump whenever the step changes. Steps drift from those that
    are not linear, and are projected back.
    """

    def __init__(self, system: FormSystem) -> None:
        self._system, self._layout, self._stats = system, system.layout, system.settings.stats
        structure, layout = system.structure, system.layout
        self._norm = Norm(system.norm.scales[: layout.length], layout.fields, layout.comm)
        conserved, rest = split_conserved(structure)
        self._conserved = self._terms_of(conserved) if conserved else None
        self._own_terms = [self._conserved, self._terms_of(rest)] if self._conserved else []
        self._conserved_peaks = self._conserved_slopes = np.zeros(1)
        self._rest = self._own_terms[1:] or [
            group.pointwise for group in system.groups if not group.lag
        ]
        self._constraints = [group for group in system.groups if group.lag]
        self._lags = layout.by_dof(structure.lags)
        system.clock.take_new_rows()

        self._top = len(layout.functions)
        forms = {
            count: structure.jacobian(count, rest, for_newton=True)
            for count in range(self._top + 1)
        }
        forms[CONSERVED] = structure.jacobian(0, conserved, for_newton=True)
        varying = {
            key: matrix
            for key, blocks in forms.items()
            if (matrix := system.jacobians.compiled(blocks))
        }
        self._linearised = Linearisation(
            self._constant_rows, varying, self._embedded, self._new_matrix
        )
        # Not the series' own: a quantity that is differenced itself needs no tighter tolerance.
        self._capacity = None
        if 1 in varying and self._top == 1:
            self._capacity = CapacityGain(system.jacobians, layout.comm)
        nodes = ancestry(factor for piece in structure.rest for factor in piece.factors.values())
        self.has_limited_domain = any(
            node.operation in _LIMITED_DOMAINS and "unknown" in node.kinds for node in nodes
        )
        self.has_curved_constraints = structure.has_curved_constraints
        self.has_features = any(kernel.features for kernel in system.kernels)
        self._second_order = (layout.orders == 2) & ~system.boundary.fixed
        self._loaded_terms: np.ndarray | None = None
        self._time = np.nan
        work = sum(terms.work(0) for terms in self._own_terms or self._rest)
        work += sum(m.product_work for m in system.jacobians.constant_matrices(self._top).values())
        self.residual_work = greatest(layout.comm, np.array(work + layout.vector_work))
        system.followers.append(self._update)
        self.consistent = states = ConsistentStates(system, self)
        self.check, self.slope = states.check, states.slope

    def vector(self, time: float, state: np.ndarray) -> np.ndarray:
        levels = state[: self._layout.length]
        if self._conserved is None:
            return levels.copy()
        self._load(time, levels, np.zeros_like(levels))
        return np.append(levels, self._conserved_values())

    def state(self, vector: np.ndarray) -> np.ndarray:
        return vector[: self._layout.length].copy()

    def sizes(self, vectors: np.ndarray) -> np.ndarray:
        return self._norm(vectors[..., : self._layout.length])

    def weights(self, field_weights: np.ndarray) -> np.ndarray:
        weights = np.zeros(self._layout.length)
        for entries, weight in zip(self._layout.fields, field_weights, strict=False):
            weights[entries] = weight * self._norm.scales[entries]
        weights[self._system.imposed] = 0
        return weights

    def tolerance(self, vector: np.ndarray) -> Tolerance:
        return self._system.tolerance(self.state(vector))

    def allowed(self, tolerance: Tolerance, sizes: np.ndarray, share: float) -> np.ndarray:
        if self._capacity is not None:
            share *= self._capacity.share(tolerance.rtol)
        follows = np.array(self._layout.field_orders) == 0
        return tolerance.allowed(sizes) * np.where(follows, max(share, _FOLLOWING_SHARE), share)

    def is_finite(self, residual: np.ndarray) -> bool:
        return not on_any_rank(self._layout.comm, not np.isfinite(residual).all())

    def impose(self, time: float, vector: np.ndarray, rate: np.ndarray, shift: float) -> None:
        self._set_time(time)
        boundary, layout = self._system.boundary, self._layout
        values, rates, fixed = layout.levels(vector), layout.levels(rate), boundary.positions
        if self._top == 2:
            # The velocity is predicted one order better than the displacement's rate.
            values[0] += self._second_order * shift * (values[1] - rates[0])
            np.copyto(rates[0], values[1], where=self._second_order)
        for level, (value, change) in enumerate(zip(values, rates, strict=True)):
            value[fixed] = boundary.term(0, level) * (layout.orders[fixed] == 2 if level else 1)
            change[fixed] = boundary.term(0, level + 1)
        if boundary.varies or not self._system.has_series:
            self._system.stand_ins[0][:] = values[0]
            self._system.inverse.check_balance(time)

    def residual(self, time: float, vector: np.ndarray, rate: np.ndarray) -> np.ndarray:
        started, system, layout = perf_counter(), self._system, self._layout
        self._load(time, vector, rate)
        residual = np.zeros(layout.size)
        for count, matrix in system.jacobians.constant_matrices(self._top).items():
            residual += matrix @ system.stand_ins[count]
        for group in self._constraints:
            residual[group.rows] = 0
            self._add_constraint(group, group.lag, residual)
        for terms in self._rest:
            terms.add_term(0, residual)
        if self._conserved is not None:
            residual += rate[layout.length :]
            residual = np.append(residual, vector[layout.length :] - self._conserved_values())
        self._stats.right_hand_side_time += perf_counter() - started
        return residual

    def violation(self, time: float, vector: np.ndarray, depth: int, shift: float) -> np.ndarray:
        """A residual of the constraints alone, differentiated `depth` times less than usual.

        `Pencil.solve` turns it into a projection of the entries that `moved_at` marks.
        """
        layout, rate = self._layout, np.zeros(self._layout.length)
        rate[: layout.length - layout.size] = vector[layout.size : layout.length]
        self._load(time, vector, rate)
        residual = np.zeros(layout.size)
        for group in (group for group in self._constraints if group.lag >= depth):
            self._add_constraint(group, group.lag - depth, residual)
        return np.pad(residual / shift**depth, (0, len(vector) - layout.length))

    def moved_at(self, depth: int, length: int) -> np.ndarray:
        """Marks the entries of a vector that lie so many derivatives below the highest; 0 all."""
        layout = self._layout
        marks = np.concatenate([layout.orders - level == depth for level in range(self._top)])
        return np.pad(marks, (0, length - layout.length)) | (depth == 0)

    def drift(self, time: float, vector: np.ndarray, pencil: Pencil, shift: float) -> np.ndarray:
        drift, size = np.zeros_like(vector), self._layout.length
        for depth in range(self._constraints[-1].lag, 0, -1):
            update = pencil.solve(self.violation(time, vector - drift, depth, shift))
            drift += update * self.moved_at(depth, len(vector))
            drift[size:] += update[size:] * (depth == 1)
        return drift

    def conserves(self, time: float, vector: np.ndarray, tolerance: Tolerance) -> bool:
        # In a melting range, an error within the tolerance of `u` can be all the latent heat.
        if self._conserved is None:
            return True
        layout, state = self._layout, self.state(vector)
        self._load(time, state, np.zeros_like(state))
        held, integrals = vector[layout.length :], np.zeros((3, layout.length))
        integrals[:, : layout.size] = (
            held,
            held - self._conserved_values(),
            self._conserved_slopes * state[: layout.size],
        )
        # An integral over the square of its entry's scale is about the integrand.
        densities = np.divide(integrals, self._norm.scales**2, where=integrals != 0, out=integrals)
        sizes, mismatch, steepest, fields = self._norm(np.vstack([densities, state]))
        self._conserved_peaks = peaks = np.maximum(self._conserved_peaks, sizes)
        allowed = tolerance.allowed(fields)
        relative = _FOLLOWING_SHARE * allowed / np.maximum(fields, allowed)
        return bool((mismatch <= relative * peaks + _CONSERVED_ROUNDING * steepest).all())

    def pencil(self, time: float, vector: np.ndarray, rate: np.ndarray) -> Pencil:
        started = perf_counter()
        # Past a switch, the forms that DOLFINx assembles must keep to the branch before it.
        self._system.next_switch(time)
        self._loaded_terms = None
        self._load(time, vector, rate)
        self._layout.share()
        pencil = self._linearised()
        if self._capacity is not None:
            self._capacity.observe(pencil.diagonals()[1])
        if self._conserved is not None:
            self._conserved_slopes = pencil.conserved_diagonal()
        self._stats.factorization_time += perf_counter() - started
        return pencil

    def begin(self, differences: np.ndarray, pencil: Pencil, shift: float) -> None:
        pass

    def release(self) -> None:
        self._conserved_peaks = np.zeros(1)

    def _update(self, changes: Changes) -> None:
        self._loaded_terms = None
        self._linearised.forget_constant_part()
        for terms in self._own_terms:
            terms.update(changes)

    def _set_time(self, time: float) -> None:
        system = self._system
        # Whatever else sets the clock leaves other terms in it.
        moved = time != self._time and not system.autonomous
        if moved or self._loaded_terms is not system.clock.terms:
            system.expand_data(time, 1.0, self._top)
            self._loaded_terms, self._time = system.clock.terms, time

    def _load(self, time: float, vector: np.ndarray, rate: np.ndarray) -> None:
        self._set_time(time)
        levels = self._layout.levels(vector)[0], *self._layout.levels(rate)
        for stand_in, values in zip(self._system.stand_ins, levels, strict=True):
            stand_in[:] = values

    def _add_constraint(self, group: Equations, derivative: int, residual: np.ndarray) -> None:
        if self.has_curved_constraints:
            group.add_derivative(derivative, residual)
        else:
            group.add_term(0, derivative, residual)

    def _conserved_values(self) -> np.ndarray:
        assert self._conserved is not None
        values = np.zeros(self._layout.size)
        self._conserved.add_term(0, values)
        return values

    def _terms_of(self, pieces: Iterable[Piece]) -> PointwiseTerms:
        structure = self._system.structure
        integrals = [
            PointIntegral(quadrature_points(piece.integral, structure.unknowns), factors)
            for piece in pieces
            if (factors := structure.with_lag(piece, 0))
        ]
        return PointwiseTerms(integrals, self._system.clock, self._layout)

    def _constant_rows(self) -> dict[int, Rows]:
        matrices = self._system.jacobians.constant_matrices(self._top)
        return {count: self._embedded(matrix.rows()) for count, matrix in matrices.items()}

    def _embedded(self, rows: Rows) -> Rows:
        return rows

    def _new_matrix(self, parts: Iterable[Rows]) -> NewtonMatrix:
        constants = [(constant, 0) for constant in self._system.free_constants]
        fixed, settings = self._system.boundary.fixed, self._system.settings
        return NewtonMatrix(parts, self._layout, fixed, self._lags, constants, settings)
