"""Finds the terms of a form that are the time derivative of a nonlinear quantity."""

import ufl

from fe_resum.forms.linear_part import LinearSplitter
from fe_resum.forms.time_orders import Piece, Structure


def split_conserved(structure: Structure) -> tuple[list[Piece], list[Piece]]:
    """Writes the form's rest as the time derivative of the first pieces, plus the second.

    A `Dt(g(u))` that is multiplied by the unknown or the time stays among the second.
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
    return conserved, others
