"""What every stepper does: runs the loop, and shows its steps, samples and events."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import ufl
from dolfinx import fem

from fe_resum.assembly.dofs.conditions import Conditions
from fe_resum.assembly.jumps import JumpGuard
from fe_resum.control.continuation import Continuation
from fe_resum.control.method import Segment
from fe_resum.data.pieces import DataInTime
from fe_resum.data.update import MoreDataMove, UpdateCalls
from fe_resum.data.updated import UpdatedData
from fe_resum.errors import StepFailure
from fe_resum.forms.fields import Fields
from fe_resum.forms.refusals import refused_if_too_deep
from fe_resum.io.checkpoint import read_checkpoint, write_checkpoint
from fe_resum.numerics.statistics import Statistics
from fe_resum.observers.schedule import EventSchedule, Trigger, check_events
from fe_resum.observers.step import Step
from fe_resum.parallel import LoneFailureGuard, raised_together
from fe_resum.steppers.arguments import agreed, check_not_passed, reached, rising_times
from fe_resum.steppers.choice import started_method
from fe_resum.steppers.model import Model
from fe_resum.steppers.options import Settings
from fe_resum.steppers.progress_bar import ProgressBar, bars_hidden
from fe_resum.steppers.stage import Stage
from fe_resum.steppers.timekeeper import Timekeeper
from fe_resum.systems.problem import Problem

type StepCallback = Callable[[Step], object]
# What a run passes: a step, a time that was asked for, or None. At None no event or hook is still
# to act on what `u` and `t` hold, so a run that is saved there loses nothing.
type Moment = Step | float | None


class Driver:
    """The base of the steppers. All ranks must call each method together.

    Attributes:
        stats: The counts and timings so far, and which method ran when.
    """

    def __init__(
        self,
        form: ufl.Form,
        fields: Fields,
        t: fem.Constant,
        bcs: Conditions,
        settings: Settings,
        model: Model,
    ) -> None:
        self.stats: Statistics = settings.solver.stats
        self._t, self._comm, self._settings, self._model = t, fields.comm, settings, model
        LoneFailureGuard.install(self._comm)
        self._keeper = Timekeeper(self._comm, t, agreed(self._comm, t.value, "t"))
        self._calls = settings.update and UpdateCalls(settings.update, t, fields.outputs)
        self._problem = Problem(
            form,
            fields,
            t,
            bcs,
            DataInTime(t),
            settings.steps,
            settings.solver,
            settings.compiler,
            needs_series=settings.method in ("series", "shifted"),
        )
        self._schedule = EventSchedule(self._comm, fields.links.maps)
        self._build()

    def solve(
        self,
        end: float,
        *,
        events: Sequence[Trigger] = (),
        on_step: StepCallback | None = None,
        progress: bool | None = None,
    ) -> float:
        """Advances the solution to the time `end`, or to an event that stops the run.

        Args:
            end: The end time, which must not be before `t`. If it equals `t`, the state is only
                made to satisfy the boundary conditions and constraints.
            events: A list of `Event` and `SteadyState` objects.
            on_step: A function that is called with each `Step`, while `u` and `t` hold its end.
            progress: Whether rank 0 draws a progress bar on standard error. By default a bar
                appears on a terminal or in a notebook after two seconds, and is removed at the
                end. `True` always draws it and leaves it; a log file then gets a line every 30
                seconds. `False` never draws it.

        Returns:
            The time that `u` and `t` now hold.

        Raises:
            StepFailure: The solution cannot be continued. `u` and `t` hold the last good state.
            OptionError: `end` is before `t` or differs between the ranks, or the data are not
                valid at some time, as when the run leaves a `table`.
        """
        deque(self._started(end, events, on_step, [], progress), maxlen=0)
        return self._stage.time

    def steps(
        self, end: float, *, events: Sequence[Trigger] = (), progress: bool | None = None
    ) -> Iterator[Step]:
        """Advances the solution as `solve` does, one step for each pass of your loop.

        Args:
            end: The end time, which must not be before `t`.
            events: As in `solve`. An event divides the step in which it happens into two.
            progress: As in `solve`.

        Returns:
            An iterator over the steps. In the body of the loop, `u` and `t` hold the step's end.
        """
        return self._handed_over(self._started(end, events, None, [], progress), Step)

    def sample(
        self,
        times: Iterable[float],
        *,
        events: Sequence[Trigger] = (),
        on_step: StepCallback | None = None,
        progress: bool | None = None,
    ) -> Iterator[float]:
        """Advances the solution as `solve` does, and shows it at the given times.

        The steps are not shortened to meet these times, so many times cost little more than few.

        Args:
            times: The times in rising order. The first must not be before `t`.
            events: As in `solve`. If an event stops the run, the later times are left out.
            on_step: As in `solve`. If you change something in the body of the loop, the step ends
                there. `on_step` then gets the part before the change, and sees the new data.
            progress: As in `solve`.

        Returns:
            An iterator over the times. In the body of the loop, `u` and `t` hold that time.
        """
        if not (wanted := rising_times(self._comm, times)):
            return iter(())
        self._checked_end(wanted[0])
        run = self._started(wanted[-1], events, on_step, wanted, progress)
        return self._handed_over(run, float)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the time and the state to a checkpoint file.

        The form, its coefficients and the options are not saved. If the job is killed or the disk
        is full, an earlier file at `path` stays whole.

        Args:
            path: The file to write, such as `"state.npz"`. Only rank 0 opens it.

        Raises:
            CheckpointError: The file cannot be written, or the state holds NaN or infinity.
        """
        self._save(path, {})

    def load(self, path: str | os.PathLike[str]) -> None:
        """Sets the time and the state from a checkpoint that `save` or an `Output` has written.

        The mesh and the spaces must be the same as when it was written. The number of ranks and the
        numbering of the cells may differ.

        Args:
            path: The file to read. Only rank 0 opens it.

        Raises:
            CheckpointError: The file is missing or damaged, has a newer format, or is from another
                mesh or space. Nothing has been changed then.
        """
        self._load(path)

    def _save(self, path: str | os.PathLike[str], notes: dict[str, float]) -> None:
        scalars = {"time": float(self._t.value)} | self._stage.hooks.checkpoint_scalars()
        write_checkpoint(path, self._checkpointed(), scalars | notes)

    def _load(self, path: str | os.PathLike[str]) -> dict[str, float]:
        scalars = read_checkpoint(path, self._checkpointed(), required=("time",))
        self._stage.set_loaded_time(scalars["time"])
        self._stage.hooks.after_load(scalars)
        return scalars

    @refused_if_too_deep()
    def _build(self) -> None:
        """Makes all that depends on which data `update` sets, from what the user's objects hold."""
        t, steps, model = self._t, self._settings.steps, self._model
        updated = UpdatedData(self._calls, t, steps.rtol, steps.max_step) if self._calls else None
        self._data = DataInTime(t, updated)
        self._system = system = model.system(replace(self._problem, data=self._data))
        self._data.start_afresh()
        self._jumps = JumpGuard(system.form, t, system.clock)
        equations = partial(model.equations, system)
        method = started_method(system, equations, self._settings, float(t.value))
        self._loop = Continuation(system, method, steps, self.stats)
        self._stage = Stage(system, t, self._loop, self._keeper)
        self._stage.hooks = model.hooks(system, self._stage)

    def _checkpointed(self) -> dict[str, fem.Function]:
        state = {
            f"{name}[{part}]" if len(level) > 1 else name: function
            for name, level in zip(("u", "velocity"), self._system.layout.functions, strict=False)
            for part, function in enumerate(level)
            if function is not None
        }
        return state | self._stage.hooks.checkpoint_functions()

    def _started(
        self,
        end: float,
        events: Sequence[Trigger],
        on_step: StepCallback | None,
        times: list[float],
        progress: bool | None,
    ) -> Generator[Moment]:
        end = self._checked_end(end)
        bar = ProgressBar(self._comm, progress, self._t, end, self.stats)
        return bar.following(self._run(end, events, on_step, deque(times)))

    def _handed_over[T](self, run: Iterator[Moment], kind: type[T]) -> Iterator[T]:
        for item in run:
            if isinstance(item, kind):
                with bars_hidden():
                    yield item
                self._stage.has_user_acted = True

    def _run(
        self,
        end: float,
        events: Sequence[Trigger],
        on_step: StepCallback | None,
        times: deque[float],
    ) -> Iterator[Moment]:
        check_events(events)
        self._stage.has_user_acted = True
        while True:
            try:
                return (yield from self._run_as_built(end, events, on_step, times))
            except MoreDataMove:
                self._build()

    def _run_as_built(
        self,
        end: float,
        events: Sequence[Trigger],
        on_step: StepCallback | None,
        times: deque[float],
    ) -> Iterator[Moment]:
        if self._resume(end, events, times):
            return
        loop, stage = self._loop, self._stage
        check_not_passed(loop.time, end)
        if reached(loop.time, end) and not times:
            if loop.time != end:  # by rounding only
                loop.restart(end, loop.state)
            stage.show(end, loop.settle())
        while times or not reached(loop.time, end):
            if times and reached(loop.time, times[0]):
                check_not_passed(loop.time, times[0])
                stage.show(loop.time, loop.settle())
                yield times.popleft()
            else:
                segment = self._advance(end, events, probed=bool(events) or on_step is not None)
                stopped = yield from self._follow(segment, end, events, on_step, times)
                stage.hooks.after_step()
                if stopped:
                    return
            if self._resume(end, events, times):
                return
            loop, stage = self._loop, self._stage
            yield None

    def _resume(self, end: float, events: Sequence[Trigger], times: deque[float]) -> bool:
        """Goes on from what `u` and `t` hold; returns whether an event still due ends the run."""
        stopped = self._fire(events, self._stage.time)
        self._stage.resume(end)
        self._data.plan(self._loop.time, end, times)
        return stopped

    def _fire(self, events: Sequence[Trigger], time: float) -> bool:
        due = self._schedule.fire(events, time)
        self._stage.has_user_acted |= bool(due)
        return any(event.terminal for event in due)

    def _advance(self, end: float, events: Sequence[Trigger], *, probed: bool) -> Segment:
        hooks, may_stop_early = self._stage.hooks, any(event.terminal for event in events)
        try:
            segment = self._loop.advance(end, probed=probed, may_stop_early=may_stop_early)
        except StepFailure as failure:
            if self.stats.steps and hooks.advice:
                failure.args = (f"{failure} {hooks.advice}",)
            raise
        self._jumps.check(segment.t_start, segment.t_end, segment.tolerance.rtol)
        hooks.review(segment, is_last=reached(segment.t_end, end))
        if (amended := hooks.amended(segment)) is not segment:
            self._loop.restart(amended.t_end, amended.end_state)
        return amended

    def _follow(
        self,
        segment: Segment,
        end: float,
        events: Sequence[Trigger],
        on_step: StepCallback | None,
        times: deque[float],
    ) -> Generator[Moment, None, bool]:
        """Shows one step until something is changed; returns whether an event ends the run."""
        stage = self._stage
        show = partial(stage.show_within, segment)
        restarts, start = stage.restarts, segment.t_start

        def undisturbed() -> bool:
            stage.take_up_changes(end)
            # A call to the stepper from the loop's body moves it on, too.
            return stage.restarts == restarts and self._loop.time == segment.t_end

        while start < segment.t_end:
            try:
                stop, crossed = self._schedule.find_first(events, segment, start, show, restarts)
            except Exception:
                show(start)
                raise
            while times and times[0] <= stop:
                show(times[0])
                yield (time := times.popleft())
                if on_step is not None and time > start and stage.restarts == restarts:
                    self._report_cut(on_step, segment, start, time)
                if not undisturbed():
                    return False
                if time < stop:
                    yield None
            show(stop)
            if stop > start:
                step = Step(segment, start, stop, self._system.layout, show)
                yield step
                self._call(on_step, step)
            if undisturbed() and stage.time != stop:
                show(stop)
            if crossed:
                with bars_hidden():
                    if self._fire(crossed, stop):
                        return True
            if not crossed or not undisturbed():
                return False
            start = stop
        return False

    def _report_cut(
        self, on_step: StepCallback, segment: Segment, start: float, cut: float
    ) -> None:
        """If a change at a sample has ended a step there, calls `on_step` with the part before."""
        stage = self._stage
        if not (changes := stage.changes()):
            return
        show = partial(stage.show_within, segment)
        with stage.changes_set_aside(changes):
            try:
                show(cut)
                self._call(on_step, Step(segment, start, cut, self._system.layout, show))
            finally:
                if stage.time != cut:
                    show(cut)

    def _call(self, on_step: StepCallback | None, step: Step) -> None:
        if on_step is not None:
            with bars_hidden(), raised_together(self._comm):
                on_step(step)
            self._stage.has_user_acted = True

    def _checked_end(self, end: float) -> float:
        end, now = agreed(self._comm, end, "The end time"), agreed(self._comm, self._t.value, "t")
        check_not_passed(now, end)
        return end
