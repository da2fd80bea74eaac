"""Finds the terms of a form that are the time derivative of a nonlinear quantity."""

import ufl
from ufl.corealg.traversal import unique_pre_traversal

from fe_resum.forms.linear_part import LinearSplitter
from fe_resum.forms.time_orders import Piece, Structure
from fe_resum.forms.unknowns import may_jump


def split_conserved(structure: Structure) -> tuple[list[Piece], list[Piece]]:
    """Writes the form's rest as the time derivative of the first pieces, plus the second.

    A `Dt(g(u))` that is multiplied by the unknown or the time stays among the second. That
    is refused if `g` has branches, since only differencing it would notice a jump.
    """
    unknowns = structure.unknowns
    split = LinearSplitter(unknowns, unknowns.is_quantity_rate)
    conserved, others = [], []
    for piece in structure.rest:
        rates, remainder = split(piece.integral.integrand())
        if isinstance(rates, ufl.classes.Zero):
            others.append(piece)
        else:
            conserved += structure.pieces(piece.integral, unknowns.undifferentiated(rates))
            others += structure.pieces(piece.integral, remainder)
    if any(structure.with_lag(piece, lag) for piece in conserved for lag in (1, 2)):
        conserved, others = [], structure.rest
    for piece in others if unknowns.branched else []:
        for node in unique_pre_traversal(piece.integral.integrand()):
            if unknowns.is_quantity_rate(node) and node.label() in unknowns.branched:
                raise may_jump(unknowns.branched[node.label()])
    return conserved, others
