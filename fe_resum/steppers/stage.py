"""Keeps the user's objects and the time loop in step with each other."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from dolfinx import fem

from fe_resum.assembly.changes import Changes, Watch
from fe_resum.control.continuation import Continuation
from fe_resum.control.method import Segment
from fe_resum.steppers.arguments import agreed
from fe_resum.steppers.hooks import Hooks
from fe_resum.steppers.timekeeper import Timekeeper
from fe_resum.systems.form_system import FormSystem


class Stage:
    """Shows states in `u` and `t`, and takes up what the user changes. All is collective.

    Attributes:
        hooks: The model's.
        user_data: The Functions and Constants of the problem that the stepper does not set.
        time: The time that was last shown or taken up.
        restarts: How often the loop has been started afresh.
        has_user_acted: Set by whoever has let the user's code run. That may have changed what
            `update` reads, which only calling it can tell.
    """

    def __init__(
        self, system: FormSystem, t: fem.Constant, loop: Continuation, keeper: Timekeeper
    ) -> None:
        self._system, self._t, self._loop, self._keeper = system, t, loop, keeper
        self._layout = layout = system.layout
        self._data = data = system.unknowns.data
        self._updated = [*data.updated.items] if data.updated else []
        self._shown = [*layout.outputs, t, *self._updated]
        given = [item for item in system.data if not data.owns(item)]
        shown = set(self._shown)
        self.user_data = [item for item in dict.fromkeys(given) if item not in shown]
        self._watch = Watch(system.meshes, [*self._shown, *given])
        self.hooks = Hooks()
        self.time = agreed(layout.comm, t.value, "t")
        self.restarts, self.has_user_acted = 0, False
        self._restart()

    def changes(self) -> Changes:
        """What the user has changed and the run has not yet taken up."""
        return self._watch.changes()

    def show(self, time: float, state: np.ndarray, segment: Segment | None = None) -> None:
        """Puts a state into the user's objects."""
        self.hooks.on_show(time, state, segment)
        self._layout.write(state)
        self._t.value = self.time = time
        self._keeper.shown(time, by_step=segment is not None)
        self._data.show()
        self._watch.accept(self._shown)

    def set_loaded_time(self, time: float) -> None:
        """Puts a checkpoint's time into `t`."""
        self._t.value = time
        self._keeper.loaded(time)
        self._data.start_afresh()

    def show_within(self, segment: Segment, time: float) -> None:
        """Puts a step's state at a time into the user's objects."""
        self.show(
            time, segment.end_state if time == segment.t_end else segment.state(time), segment
        )

    def take_up_changes(self, end: float = math.inf) -> None:
        """Restarts the loop, which is headed for `end`, if the user has changed anything."""
        changes = self._watch.changes()
        now = agreed(self._layout.comm, self._t.value, "t") if changes else self.time
        has_new_state = not changes.items.isdisjoint(self._layout.outputs)
        self._keeper.take_up(now, end, has_new_state=has_new_state)
        updated, has_acted, self.has_user_acted = self._data.updated, self.has_user_acted, False
        if not (changes or (has_acted and updated and updated.is_outdated(now))):
            self._watch.accept(self._updated)
            return
        self._data.start_afresh()
        self.hooks.before_update()
        changes, self.time = self._watch.changes(), now
        self._watch.distrust(changes)  # a failed update leaves the system half changed
        self._system.update(changes, self.time)
        self._watch.accept()
        self._restart()

    def resume(self, end: float) -> None:
        """Has the loop go on from what the user's objects hold, even inside its last step."""
        self.take_up_changes(end)
        if self.time != self._loop.time:
            self._restart()

    @contextmanager
    def changes_set_aside(self, changes: Changes) -> Iterator[None]:
        """Lets the block show states, and then puts the user's changed `u` and `t` back."""
        changed = [(f, f.x.array.copy()) for f in self._layout.outputs if f in changes.items]
        time = float(self._t.value)
        try:
            yield
        finally:
            for function, values in changed:
                function.x.array[:] = values
            self._t.value = time
            self._watch.distrust(changes)

    def _restart(self) -> None:
        self.restarts += 1
        self.hooks.after_restart()
        self._loop.restart(self.time, self._system.read_state())
