"""Finds the events in each step, and fires each once."""

from collections.abc import Callable, Sequence

from mpi4py import MPI

from dolfinx.mesh import EntityMap

from fe_resum.control.method import Segment
from fe_resum.errors import OptionError
from fe_resum.observers.events import Event, first_crossings
from fe_resum.observers.sampling import Sampler
from fe_resum.observers.steady_state import SteadyState
from fe_resum.parallel import raised_together

type Trigger = Event | SteadyState


class EventSchedule:
    """One stepper's memory of its events. All methods are collective."""

    def __init__(self, comm: MPI.Comm, entity_maps: Sequence[EntityMap]) -> None:
        self._comm, self._entity_maps = comm, entity_maps
        self._restarts = 0
        self._sampler = Sampler()
        self._last_seen: dict[Event, tuple[float, float]] = {}
        # An event stays due if the user leaves the loop at its crossing.
        self._due: dict[Trigger, float] = {}

    def find_first(
        self,
        events: Sequence[Trigger],
        segment: Segment,
        start: float,
        show: Callable[[float], None],
        restarts: int,
    ) -> tuple[float, list[Trigger]]:
        """The first time in a step at which events fall due, and those; or its end and none.

        Args:
            events: To look for.
            segment: The step.
            start: Where in it to begin.
            show: Puts its state at a time into the user's objects.
            restarts: The run's count. A jump at a restart is the user's doing, and no crossing.
        """
        if restarts != self._restarts:
            self._restarts, self._last_seen = restarts, {}
        crossings = [event for event in events if isinstance(event, Event)]
        for event in crossings:
            event._functional.compile(self._entity_maps)
        stop, crossed = first_crossings(
            crossings, show, start, segment.t_end, self._comm, self._last_seen, self._sampler
        )
        fired: list[Trigger] = [*crossed]
        for steady in (event for event in events if isinstance(event, SteadyState)):
            if (time := steady._reached(segment, start, stop, restarts)) is not None:
                stop, fired = time, [*fired, steady] if time == stop else [steady]
        self._due = {event: time for event, time in self._due.items() if event not in events}
        self._due |= dict.fromkeys(fired, stop)
        return stop, fired

    def fire(self, events: Sequence[Trigger], time: float) -> list[Trigger]:
        """Fires those of the events that are due at a time, and returns them."""
        due = [event for event in events if self._due.get(event) == time]
        for event in due:
            # A callback that calls the stepper may have fired it already.
            if self._due.pop(event, None) is not None:
                event.times.append(time)
                if event.callback is not None:
                    with raised_together(self._comm):
                        event.callback(time)
        return due


def check_events(events: Sequence[Trigger]) -> None:
    """Refuses anything but a list of events."""
    if not (
        isinstance(events, Sequence) and all(isinstance(e, Event | SteadyState) for e in events)
    ):
        raise OptionError("events must be a list of fe_resum.Event or SteadyState.")
