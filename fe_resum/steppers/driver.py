"""What every stepper does: runs the loop and keeps it in step with the user's objects."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from functools import partial

import numpy as np
from dolfinx import fem

from fe_resum.assembly.changes import Watch
from fe_resum.assembly.state_layout import write
from fe_resum.control.continuation import Continuation
from fe_resum.control.expansion import Segment
from fe_resum.control.method import Expander
from fe_resum.control.options import StepOptions
from fe_resum.errors import OptionError
from fe_resum.numerics.statistics import Statistics
from fe_resum.observers.events import Event, first_crossings
from fe_resum.observers.steady_state import SteadyState
from fe_resum.observers.step import Step
from fe_resum.parallel import LoneFailureGuard, raised_together
from fe_resum.steppers.arguments import agreed, check_not_passed, reached
from fe_resum.systems.form_system import FormSystem

StepCallback = Callable[[Step], object]
Trigger = Event | SteadyState


class Driver:
    """Base of the steppers. Every method is collective.

    Whatever the user changes between calls, in a loop's body or in a callback, holds from the
    time in `t` on.

    Attributes:
        stats: Counts and timings.
    """

    def __init__(
        self,
        system: FormSystem,
        t: fem.Constant,
        expander: Expander,
        options: StepOptions,
        stats: Statistics,
    ) -> None:
        self.stats = stats
        self._system, self._t = system, t
        self._u = system.outputs[0]
        self._comm = self._u.function_space.mesh.comm
        LoneFailureGuard.install(self._comm)
        self._loop = Continuation(system, expander, options, stats)
        self._watch = Watch(self._u.function_space.mesh, [*system.outputs, t, *system.data])
        self._shown_time = agreed(self._comm, t.value, "t")
        system.start(self._shown_time)
        self._restarts = 0
        self._last_seen: dict[Event, tuple[float, float]] = {}
        self._due: dict[Trigger, float] = {}
        self._restart()

    def solve(
        self, end: float, *, events: Sequence[Trigger] = (), on_step: StepCallback | None = None
    ) -> float:
        """Steps to `end`, or to a terminal event, and returns the time that `u` and `t` then hold.

        Args:
            end: Not before `t`. If it equals `t`, the state is only made consistent.
            events: Crossings to stop or call back at, or a `SteadyState`.
            on_step: Called after each step, with `u` and `t` at its end.
        """
        deque(self._run(self._checked_end(end), events, on_step, deque()), maxlen=0)
        return self._shown_time

    def steps(self, end: float, *, events: Sequence[Trigger] = ()) -> Iterator[Step]:
        """Yields each step up to `end`, with `u` and `t` at its end. An event splits its step."""
        run = self._run(self._checked_end(end), events, None, deque())
        return (item for item in run if isinstance(item, Step))

    def sample(
        self,
        times: Iterable[float],
        *,
        events: Sequence[Trigger] = (),
        on_step: StepCallback | None = None,
    ) -> Iterator[float]:
        """Yields each of the rising times, with `u` and `t` there. Steps are not cut short."""
        with raised_together(self._comm):
            wanted = np.array(list(times) if isinstance(times, Iterable) else times, dtype=float)
            if wanted.ndim != 1 or not (np.diff(wanted) >= 0).all():
                raise OptionError("times must be a sequence of numbers in rising order.")
        agreed(self._comm, len(wanted) + np.nansum(wanted), "times")
        if not len(wanted):
            return iter(())
        self._checked_end(wanted[0])
        run = self._run(self._checked_end(wanted[-1]), events, on_step, deque(wanted.tolist()))
        return (item for item in run if isinstance(item, float))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the time and the state to a checkpoint file, atomically."""
        from fe_resum.io.checkpoint import write_checkpoint

        write_checkpoint(path, self._checkpointed(), self._checkpointed_scalars())

    def load(self, path: str | os.PathLike[str]) -> None:
        """Reads the time and the state from a checkpoint written on any number of ranks."""
        from fe_resum.io.checkpoint import read_checkpoint

        scalars = read_checkpoint(path, self._checkpointed(), required=("time",))
        self._t.value = scalars["time"]
        self._loaded(scalars)

    def _checkpointed(self) -> dict[str, fem.Function]:
        return dict(zip(("u", "velocity"), self._system.outputs, strict=False))

    def _checkpointed_scalars(self) -> dict[str, float]:
        return {"time": float(self._t.value)}

    def _loaded(self, scalars: dict[str, float]) -> None:
        """Lets a subclass take up its own scalars."""

    def _show(self, time: float, state: np.ndarray) -> None:
        """Puts a state into the user's objects."""
        write(state, *self._system.outputs)
        self._t.value = self._shown_time = time
        self._watch.accept([*self._system.outputs, self._t])

    def _show_segment(self, segment: Segment, time: float) -> None:
        self._show(time, segment.end_state if time == segment.t_end else segment.state(time))

    def _restart(self) -> None:
        self._restarts += 1
        self._last_seen.clear()
        self._loop.restart(self._shown_time, self._system.read_state())

    def _take_up_changes(self) -> None:
        if changes := self._watch.changes():
            self._shown_time = agreed(self._comm, self._t.value, "t")
            self._watch.distrust(changes)  # a failed update leaves the system half changed
            self._system.update(changes, self._shown_time)
            self._watch.accept()
            self._restart()

    def _run(
        self,
        end: float,
        events: Sequence[Trigger],
        on_step: StepCallback | None,
        times: deque[float],
    ) -> Iterator[Step | float]:
        if not isinstance(events, Sequence) or not all(isinstance(e, Trigger) for e in events):
            raise OptionError("events must be a list of fe_resum.Event or SteadyState.")
        loop = self._loop
        if self._resume(events):
            return
        check_not_passed(loop.time, end)
        if reached(loop.time, end) and not times:
            if loop.time != end:  # by rounding only
                loop.restart(end, loop.state)
            self._show(end, loop.settle().state)
        while times or not reached(loop.time, end):
            if times and reached(loop.time, times[0]):
                check_not_passed(loop.time, times[0])
                self._show(loop.time, loop.settle().state)
                yield times.popleft()
            else:
                loop.probed = bool(events) or on_step is not None
                loop.monitor.may_stop_early = any(event.terminal for event in events)
                if (yield from self._follow(loop.advance(end), events, on_step, times)):
                    return
            if self._resume(events):
                return

    def _resume(self, events: Sequence[Trigger]) -> bool:
        """Goes on from what `u` and `t` hold; returns whether an event still due ends the run."""
        time = self._shown_time
        stopped = self._fire([event for event in events if self._due.get(event) == time])
        self._take_up_changes()
        if self._shown_time != self._loop.time:  # a run was left inside a step
            self._restart()
        return stopped

    def _fire(self, events: Sequence[Trigger]) -> bool:
        """Fires those of the events that are due; returns whether one ends the run."""
        due = [event for event in events if event in self._due]
        for event in due:
            if (time := self._due.pop(event, None)) is not None:
                event.times.append(time)
                self._call(event.callback, time)
        return any(event.terminal for event in due)

    def _follow(
        self,
        segment: Segment,
        events: Sequence[Trigger],
        on_step: StepCallback | None,
        times: deque[float],
    ) -> Generator[Step | float, None, bool]:
        """Shows one step until something is changed; returns whether an event ends the run."""
        show = partial(self._show_segment, segment)
        restarts, start = self._restarts, segment.t_start

        def undisturbed() -> bool:
            self._take_up_changes()
            # A call to the stepper from the loop's body moves it on, too.
            return self._restarts == restarts and self._loop.time == segment.t_end

        while start < segment.t_end:
            try:
                stop, crossed = self._first_events(events, segment, start)
            except Exception:
                show(start)
                raise
            # They stay due if the user leaves the loop at the crossing.
            self._due = {e: time for e, time in self._due.items() if e not in events}
            self._due |= dict.fromkeys(crossed, stop)
            while times and times[0] <= stop:
                show(times[0])
                yield (time := times.popleft())
                if on_step is not None and time > start and self._restarts == restarts:
                    self._report_cut(on_step, Step(segment, start, time, self._u, show))
                if not undisturbed():
                    return False
            show(stop)
            if stop > start:
                step = Step(segment, start, stop, self._u, show)
                yield step
                self._call(on_step, step)
            if undisturbed() and self._shown_time != stop:
                show(stop)
            if self._fire(crossed):
                return True
            if not crossed or not undisturbed():
                return False
            start = stop
        return False

    def _report_cut(self, on_step: StepCallback, step: Step) -> None:
        """If a change at a sample has ended a step there, calls `on_step` with the part before."""
        if not (changes := self._watch.changes()):
            return
        changed = [(f, f.x.array.copy()) for f in self._system.outputs if f in changes.items]
        time = float(self._t.value)
        try:
            step._show(step.t_end)
            self._call(on_step, step)
        finally:
            if self._shown_time != step.t_end:
                step._show(step.t_end)
            for function, values in changed:
                function.x.array[:] = values
            self._t.value = time
            self._watch.distrust(changes)

    def _first_events(
        self, events: Sequence[Trigger], segment: Segment, start: float
    ) -> tuple[float, Sequence[Trigger]]:
        """The first time in a step at which events fire, and those; or its end and none."""
        show = partial(self._show_segment, segment)
        crossings = [event for event in events if isinstance(event, Event)]
        stop, crossed = first_crossings(
            crossings, show, start, segment.t_end, self._comm, self._last_seen
        )
        fired: list[Trigger] = [*crossed]
        for steady in (event for event in events if isinstance(event, SteadyState)):
            if (time := steady._reached(segment, start, stop, self._restarts)) is not None:
                stop, fired = time, [*fired, steady] if time == stop else [steady]
        return stop, fired

    def _call(self, callback: Callable[..., object] | None, argument: object) -> None:
        if callback is not None:
            with raised_together(self._comm):
                callback(argument)

    def _checked_end(self, end: float) -> float:
        end, now = agreed(self._comm, end, "The end time"), agreed(self._comm, self._t.value, "t")
        check_not_passed(now, end)
        return end
