"""Notices when a time that was moved from outside makes a stepper skip its work."""

from weakref import WeakKeyDictionary

from mpi4py import MPI

from dolfinx import fem

from fe_resum.parallel import raised_together, warn_at_users_line
from fe_resum.steppers.arguments import reached

_SAME_TIME = 1e-12  # relative; a user's own sum of thousands of steps rounds by about this
_BY_STEPPER = (
    "Steppers that share t must each start from the beginning of the interval: set t.value back "
    "before each call, or give each stepper a Constant of its own."
)
_BY_HAND = (
    "The stepper advances t itself: remove any `t.value += dt`, and pass the new time to solve. "
    "To begin again at a later time, set the state too."
)
# For each time Constant, the keeper whose steps last moved it, and where to.
_LAST_MOVES: WeakKeyDictionary[fem.Constant, tuple[object, float]] = WeakKeyDictionary()


class Timekeeper:
    """One stepper's memory of the time. It warns once; a jump may be meant, so it is no error."""

    def __init__(self, comm: MPI.Comm, t: fem.Constant, time: float) -> None:
        self._comm, self._t, self._left_at = comm, t, time
        self._name = object()  # the keeper itself would keep its key alive
        self._is_new = True
        self._has_stepped = self._was_idle = self._has_warned = False

    def shown(self, time: float, *, by_step: bool) -> None:
        """The stepper has written the time."""
        self._left_at = time
        if by_step:
            self._has_stepped, self._was_idle = True, False
            _LAST_MOVES[self._t] = self._name, time

    def loaded(self, time: float) -> None:
        """A checkpoint has set the time, and the run begins there."""
        self._left_at, self._has_stepped, self._was_idle = time, False, False
        _LAST_MOVES.pop(self._t, None)

    def take_up(self, now: float, end: float, *, has_new_state: bool) -> None:
        """Goes on from `now` towards `end`, and warns if that skips a stretch. Collective."""
        mover, moved_to = _LAST_MOVES.get(self._t, (self._name, now))
        by_stepper = mover is not self._name and moved_to == now
        is_idle = reached(now, end)
        if now - self._left_at > _SAME_TIME * abs(now):
            # A new state with time left to go is a fresh start, or a handover between steppers.
            if by_stepper:
                skips = is_idle or not has_new_state
            else:
                skips = (self._has_stepped and not has_new_state) or (is_idle and self._was_idle)
            if skips:
                self._warn(
                    f"t was moved from {self._left_at:.12g} to {now:.12g} "
                    f"{'by another' if by_stepper else 'outside the'} stepper, so this one does "
                    f"not integrate over that interval. {_BY_STEPPER if by_stepper else _BY_HAND}"
                )
            self._was_idle = is_idle
        elif self._is_new and by_stepper and is_idle:
            self._warn(
                f"t was moved to the end time {now:.12g} by another stepper, so this one has "
                f"nothing to integrate. {_BY_STEPPER}"
            )
        self._left_at, self._is_new = now, False

    def _warn(self, message: str) -> None:
        if not self._has_warned:
            with raised_together(self._comm):  # The user may have turned warnings into errors.
                warn_at_users_line(message)
            self._has_warned = True
