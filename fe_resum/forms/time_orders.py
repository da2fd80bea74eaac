"""Finds which time derivative of each field a form determines, and through which equations.

Linear constraints with constant coefficients only border the mass matrix with their multipliers, so
that it stays constant. Any other constraint leaves the form without a series.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import ufl
from ufl.classes import Expr

from fe_resum.data.values import Datum
from fe_resum.errors import UnsupportedFormError
from fe_resum.forms.bases import Basis, bases_of
from fe_resum.forms.expressions import as_form, contains, directional_derivative
from fe_resum.forms.integrals import blocks_of, prepared_integrals, reference_integrand
from fe_resum.forms.linear_part import LinearSplitter
from fe_resum.forms.overflow import with_bounded_divisors, with_finite_tanh_slopes
from fe_resum.forms.refusals import check_arity, no_series, refusal, refused_if_invalid
from fe_resum.forms.scalarise import Scalariser
from fe_resum.forms.separation import Factors, data_of, factors_of_tests, inputs_of, multipliers_of
from fe_resum.jets.graph import Node


class Piece(NamedTuple):
    """An integral, and what multiplies each test function input in it."""

    integral: ufl.Integral
    factors: Factors


class Structure:
    """A form split into a constant linear part and a rest.

    A block is a set of dofs with one scalar basis, named by its offset in the parts' elements. Each
    order of the series solves for the highest time derivative of every block. Equations that
    hold none of those are constraints, and are differentiated in time until they do.

    Attributes:
        blocks: Each block's basis. Its field starts with the part of the unknown.
        orders: Each block's highest time derivative.
        lags: How often each block's equations are differentiated.
        matrix_data: What the matrix of the highest derivatives depends on.
        matrix_varies: Whether it depends on the unknown or the time as well.
        rest_holds_highest: Whether the rest contributes to it.
        leading: Blocks without a time derivative that are solved for before the others, whose
            equations are not linear in them.
        has_curved_constraints: Whether a constraint is nonlinear, or its coefficients move.
        has_plain_mass: Whether each rate appears only by its value, in its own field's equation.
        no_series: The refusal of the form by the series, if its terms cannot be solved for.
    """

    def __init__(self, form: ufl.Form, scalariser: Scalariser) -> None:
        self.unknowns = unknowns = scalariser.unknowns
        self._scalariser = scalariser
        self.blocks: dict[int, Basis] = {}
        self._blocks_by_component: list[list[int]] = []
        start = 0
        for part, space in enumerate(unknowns.fields.spaces):
            bases = bases_of(space.ufl_element())
            self.blocks |= {start + b.offset: b._replace(field=(part, *b.field)) for b in bases}
            self._blocks_by_component.append([start + basis.offset for basis in bases])
            start += max(basis.offset for basis in bases) + 1
        self.linear: list[Piece] = []
        self.rest: list[Piece] = []
        split = LinearSplitter(unknowns)
        for integral in prepared_integrals(form, unknowns):
            check_arity(integral)
            linear, rest = split(integral.integrand())
            self.linear += self.pieces(integral, linear)
            self.rest += self.pieces(integral, rest)
        self.leading: set[int] = set()
        self._find_orders(form)
        self._find_leading()
        self._analyse_matrix()

    def pieces(self, integral: ufl.Integral, integrand: Expr) -> list[Piece]:
        """The piece of a prepared integral with another integrand; none if that is zero."""
        pieces = []
        for part in as_form([integral.reconstruct(integrand)]).integrals():
            with refused_if_invalid(part):
                (node,) = self._scalariser(reference_integrand(part))
            pieces.append(Piece(part, factors_of_tests(self._scalariser.graph, node)))
        return pieces

    def pieces_of(self, form: ufl.Form) -> list[Piece]:
        """The pieces of another form in the same unknown."""
        integrals = [] if form.empty() else prepared_integrals(form, self.unknowns)
        return [piece for i in integrals for piece in self.pieces(i, i.integrand())]

    def block_of(self, node: Node) -> int:
        """The block of a test function's or the unknown's input."""
        leaf = node.payload
        return self._blocks_by_component[self.unknowns.part_of(leaf.terminal)][leaf.component]

    def jacobian(
        self, derivative: int, pieces: Sequence[Piece], *, for_newton: bool = False
    ) -> list[ufl.Form]:
        """The blocks of the derivative of some pieces by one time derivative of the unknown."""
        integrals = []
        for part, function in enumerate(self.unknowns.levels[derivative]):
            trial = self.unknowns.fields.argument(part, 1)
            for integral, _ in pieces:
                if contains(integral.integrand(), function):
                    slope = directional_derivative(integral.integrand(), function, trial)
                    slope = with_bounded_divisors(slope) if for_newton else slope
                    integrals.append(integral.reconstruct(with_finite_tanh_slopes(slope)))
        return blocks_of(integrals)

    def factors(self, pieces: Iterable[Piece], lag: int) -> list[Node]:
        """The pieces' factors in the equations with a given lag."""
        return [factor for piece in pieces for factor in self.with_lag(piece, lag).values()]

    def with_lag(self, piece: Piece, lag: int) -> Factors:
        """A piece's factors in the equations with a given lag."""
        return {t: f for t, f in piece.factors.items() if self.lags[self.block_of(t)] == lag}

    def _count(self, node: Node) -> int:
        """How often an input of the unknown is differentiated in time."""
        return self.unknowns.count_of(node.payload.terminal)

    def _is_highest(self, node: Node) -> bool:
        return "unknown" in node.kinds and self._count(node) == self.orders[self.block_of(node)]

    def _find_orders(self, form: ufl.Form) -> None:
        couplings = {
            (self.block_of(test), self.block_of(node), self._count(node))
            for piece in self.linear + self.rest
            for test, factor in piece.factors.items()
            for node in inputs_of([factor], "unknown")
        }
        if not any(count for _, _, count in couplings):
            raise refusal(
                "The form has no time derivative of the unknown",
                form,
                "Write fe_resum.Dt(u) in place of (u - u_old) / dt, with the stepper's own u.",
            )
        self.orders: dict[int, int] = {}
        self.lags: dict[int, int] = {}
        for block in self.blocks:
            counts = [count for _, column, count in couplings if column == block]
            if not counts or not any(row == block for row, _, _ in couplings):
                part = self.blocks[block].field[0]
                component = self._blocks_by_component[part].index(block)
                name = f"u[{part}]" if len(self._blocks_by_component) > 1 else "the unknown"
                raise refusal(
                    f"The problem is singular: component {component} of {name} has no equation, "
                    "or appears in none",
                    form,
                    "Give every component an equation, or take it out of the space.",
                )
            self.orders[block] = max(counts)
        for row, column, count in couplings:
            self.lags[row] = min(self.lags.get(row, 2), self.orders[column] - count)

    def _find_leading(self) -> None:
        if multipliers_of(self.factors(self.rest, 0), self._is_highest) is not None:
            return
        couplings = {
            (self.block_of(test), self.block_of(node))
            for piece in self.linear + self.rest
            for test, factor in piece.factors.items()
            for node in filter(self._is_highest, inputs_of([factor], "unknown"))
        }
        leading = {block for block in self.blocks if not self.orders[block] + self.lags[block]}
        while waiting := leading & {row for row, column in couplings if column not in leading}:
            leading -= waiting
        self.leading = leading

    def _matrix_part(self, piece: Piece) -> tuple[list[Node] | None, bool]:
        """What a piece of the rest scales the matrix by, if linear; and whether it is in it."""
        found: list[Node] = []
        holds_highest = False
        for leads in (True, False):

            def chosen(node: Node, leads: bool = leads) -> bool:
                return self._is_highest(node) and (self.block_of(node) in self.leading) == leads

            rows = self.with_lag(piece, 0).items()
            factors = [f for test, f in rows if (self.block_of(test) in self.leading) == leads]
            scales = multipliers_of(factors, chosen)
            if scales is None or any(map(self._is_highest, inputs_of(scales, "unknown"))):
                return None, True
            found += scales
            holds_highest |= any(map(chosen, inputs_of(factors, "unknown")))
        return found, holds_highest

    def _analyse_matrix(self) -> None:
        multipliers = multipliers_of(self.factors(self.linear, 0), self._is_highest) or []
        self.rest_holds_highest = self.has_curved_constraints = False
        self.no_series: UnsupportedFormError | None = None
        for written in self.unknowns.branched.values():
            self.no_series = no_series("Dt acts on a conditional that may jump", written)
        for piece in self.rest:
            found, holds_highest = self._matrix_part(piece)
            if found is None:
                self.no_series = no_series(
                    "A term is not linear in the highest time derivative of a field, or in a "
                    "field that has no time derivative",
                    piece.integral,
                )
            multipliers += found or []
            self.rest_holds_highest |= holds_highest
            if inputs_of(self.factors([piece], 1) + self.factors([piece], 2), "unknown"):
                self.has_curved_constraints = True
                self.no_series = no_series(
                    "A constraint is not linear, or its coefficients depend on the time",
                    piece.integral,
                )
        self.has_plain_mass = not any(
            node.payload.directions
            or test.payload.directions
            or self.blocks[self.block_of(node)].field != self.blocks[self.block_of(test)].field
            for piece in self.linear + self.rest
            for test, factor in self.with_lag(piece, 0).items()
            for node in inputs_of([factor], "unknown")
            if self._is_highest(node) and self._count(node)
        )
        self.matrix_varies = any(node.live for node in multipliers)
        constraints = self.factors(self.linear, 1) + self.factors(self.linear, 2)
        self.matrix_data: set[Datum] = data_of(multipliers + constraints)
