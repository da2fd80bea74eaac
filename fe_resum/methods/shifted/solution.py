"""A step's solution at any of its times."""

import numpy as np

from fe_resum.methods.shifted.pieces.piece import Piece
from fe_resum.methods.shifted.problem import LinearProblem
from fe_resum.methods.shifted.reach import GROWTH, Reach, piece_on
from fe_resum.numerics.rounding import collapsed_step

# A new piece for an early time reaches this many times as far, for the times that will follow.
_AHEAD = 4
# At time 0, where only derivatives are asked for, each new piece is this much earlier.
_STAGE = 64

# A piece, its problem, and the time since the step's start at which they begin.
type _Link = tuple[Piece, LinearProblem, float]


class ShiftedSolution:
    """A step's `Solution`.

    The first instants after rough data hold modes that are gone by the step's end, and that
    need a smaller shift. They are computed only if they are asked for.

    Args:
        problem: The step's problem.
        piece: Its solution at the later times.
    """

    def __init__(self, problem: LinearProblem, piece: Piece) -> None:
        self.start, self._problem, self._pieces = problem.start, problem, [piece]
        # Where no one piece reaches an early time: the last of the several that did.
        self._chain: _Link | None = None

    def __call__(self, time: float, derivative: int = 0) -> np.ndarray:
        s = time - self.start
        if s <= 0 and not derivative:
            return self._problem.state.copy()
        s = min(max(s, 0.0), self._pieces[0].last)
        while True:
            for piece in self._pieces:
                if piece.first <= s <= piece.last:
                    return piece(s, derivative)
            if self._chain is not None and self._chain[2] + self._chain[0].first <= s:
                self._chain = piece, _, offset = _continued(*self._chain, s)
                return piece(s - offset, derivative)
            self._add_earlier_piece(s)

    def plain_until(self, begin: float, end: float) -> float:
        """The last time up to `end` to which a few probes from `begin` on see all that happens."""
        plain = self._pieces[0].plain_until(begin - self.start, end - self.start)
        if plain >= end - self.start:
            return end
        return min(max(self.start + plain, begin + collapsed_step(begin)), end)

    def _add_earlier_piece(self, time: float) -> None:
        problem = self._problem
        nearest = min((p for p in self._pieces if p.first > time), key=lambda piece: piece.first)
        if nearest.basis.serves(problem):
            piece = piece_on(nearest.basis, problem, time, nearest.first)
            if piece.first <= time <= piece.last and piece.last:
                self._pieces.append(piece)
                return
        horizon = min(_AHEAD * (time or nearest.first / _STAGE), nearest.first)
        self._pieces.append(piece := Reach()(nearest.basis.pencil, problem, horizon, horizon))
        if piece.last < time:
            self._chain = piece, problem, 0.0


def _continued(piece: Piece, problem: LinearProblem, offset: float, time: float) -> _Link:
    """Takes small steps until one holds a time."""
    reach = Reach()
    while piece.last < time - offset:
        problem, offset = problem.after(piece.last, piece(piece.last)), offset + piece.last
        horizon = min(GROWTH * piece.last, max(time - offset, collapsed_step(time)))
        piece = reach(piece.basis.pencil, problem, horizon, GROWTH * piece.last)
    return piece, problem, offset
