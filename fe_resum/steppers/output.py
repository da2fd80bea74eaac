"""`Output`: a run's frames for ParaView, its checkpoints and its restart.

A checkpoint is written after the frames before it and names the last of them, so a restart knows
which frames to keep. The run saves or stops only where `Driver` says that no event or hook is
pending.
"""

import math
import os
import re
import sys
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, nullcontext
from numbers import Real
from pathlib import Path
from time import monotonic

import numpy as np

from fe_resum.errors import CheckpointError, OptionError
from fe_resum.io.nodal import (
    Field,
    GivenFields,
    NodalField,
    check_same_ranks,
    distinct,
    named_fields,
)
from fe_resum.io.paraview import Series
from fe_resum.io.run_folders import CHECKPOINT, is_run, latest_checkpoint, new_run
from fe_resum.numerics.rounding import time_resolution
from fe_resum.observers.schedule import Trigger
from fe_resum.parallel import raised_together, warn_together
from fe_resum.steppers.arguments import reached, rising_times
from fe_resum.steppers.changed_data import ChangedData
from fe_resum.steppers.driver import Driver, StepCallback
from fe_resum.steppers.progress_bar import bars_hidden
from fe_resum.steppers.signals import StopRequest

_NO_FRAME = -sys.float_info.max  # before all times; JSON has no infinity
_UNNAMED = "f"  # DOLFINx's name for a Function that was given none


class Output:
    """Runs a stepper, writes its fields for ParaView, and saves checkpoints on the way.

    Each `Output` makes a new folder, `run-001`, `run-002` and so on, and never changes an earlier
    one. The folder holds one `.pvd` file for each field, which you can open while the run goes on.
    Under MPI, all ranks must make the `Output` and call its methods together.

    On SIGTERM or Ctrl-C, the run finishes its step, saves a checkpoint and raises `SystemExit`.
    A restart also brings back the Constants and Functions of the form that you changed during the
    run. It does not bring back your Python variables, or the records of an `Event` or a `Maximum`.

    Args:
        stepper: A `Stepper`, `NavierStokes` or `LevelSet`.
        folder: The folder in which the run's own folder is made. All ranks must be able to write
            there.
        fields: What to write. Give a Function in any space or a UFL expression, a list of them, or
            a dictionary of them by name. The default is the stepper's unknowns. The parts of a
            mixed Function `w` are named `w_0`, `w_1` and so on. An expression is interpolated in
            each cell, with degree 2 or the degree of its Functions.
        restart: `True` goes on from the latest checkpoint in `folder`, if there is one. You can
            also give the path of a checkpoint or of a run's folder. The checkpoint is loaded by
            `solve` or `sample`, and the new `.pvd` files begin with the earlier frames.
        checkpoint_every: The wall-clock seconds between two checkpoints. There is also one at the
            start and one at the end. With `None`, none is saved and signals are not caught.

    Attributes:
        folder (Path): The folder of this run.
        restarted_from (Path | None): The checkpoint from which the run goes on, or `None`.

    Raises:
        OptionError: An argument is outside its limits, or differs between the ranks.
        CheckpointError: `restart` is a path at which there is no checkpoint.
        Error: The folder cannot be made.

    Examples:
        >>> import fe_resum as fr
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> domain = mesh.create_unit_interval(MPI.COMM_WORLD, 8)
        >>> V = fem.functionspace(domain, ("Lagrange", 1))
        >>> u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
        >>> stepper = fr.Stepper((fr.Dt(u) - ufl.cos(t)) * v * ufl.dx, u, t)
        >>> output = fr.Output(stepper, "results", {"height": u}, restart=True)
        >>> output.solve([0.0, 0.5, 1.0])
        1.0
        >>> print(*output.folder.glob("*.pvd"))
        results/run-001/height.pvd
    """

    def __init__(
        self,
        stepper: Driver,
        folder: str | os.PathLike[str],
        fields: GivenFields | None = None,
        *,
        restart: bool | str | os.PathLike[str] | None = False,
        checkpoint_every: float | None = 300.0,
    ) -> None:
        if not isinstance(stepper, Driver):
            raise OptionError(f"Output takes a stepper first, not {stepper!r}.")
        self._stepper, self._comm, self._interval = stepper, stepper._comm, checkpoint_every
        with raised_together(self._comm):
            _check_options(folder, restart, checkpoint_every)
        if len(set(self._comm.allgather((str(folder), checkpoint_every is None)))) > 1:
            raise OptionError(
                "folder or checkpoint_every differs between ranks. Give all the same."
            )
        named = named_fields(_unknowns(stepper) if fields is None else fields)
        nodal = [NodalField(field) for field in named.values()]
        check_same_ranks(self._comm, nodal)
        places = None
        with raised_together(self._comm):
            if self._comm.rank == 0:
                places = _checkpoint(Path(folder), restart), new_run(Path(folder))
        self.restarted_from: Path | None
        self.folder: Path
        self.restarted_from, self.folder = self._comm.bcast(places)
        stems = distinct([re.sub(r"[^\w .+-]", "_", name) or _UNNAMED for name in named])
        self._series = [
            Series(self.folder.absolute() / f"{stem}.pvd", name, field)
            for stem, name, field in zip(stems, named, nodal, strict=True)
        ]
        self._checkpoint = self.folder.absolute() / CHECKPOINT
        self._to_load, self._last_frame = self.restarted_from, _NO_FRAME
        self._changed: ChangedData | None = None
        self._saved_at, self._stop = -math.inf, StopRequest()

    def solve(
        self,
        times: Iterable[float],
        *,
        events: Sequence[Trigger] = (),
        on_step: StepCallback | None = None,
        progress: bool | None = None,
    ) -> float:
        """Advances the solution to the last of the times, and writes a frame at each of them.

        Args:
            times: The times of the frames, in rising order. After a restart, those that are
                already done are skipped.
            events: As in `Stepper.solve`. If an event stops the run, a last frame is written there.
            on_step: As in `Stepper.solve`.
            progress: As in `Stepper.solve`.

        Returns:
            The time that `u` and `t` now hold.

        Raises:
            Error: A frame cannot be written, as on a full disk. All earlier files stay whole.
            CheckpointError: A checkpoint cannot be written, or the one to load does not fit.
            StepFailure: The solution cannot be continued.
        """
        deque(self.sample(times, events=events, on_step=on_step, progress=progress), maxlen=0)
        return self._now

    def sample(
        self,
        times: Iterable[float],
        *,
        events: Sequence[Trigger] = (),
        on_step: StepCallback | None = None,
        progress: bool | None = None,
    ) -> Iterator[float]:
        """Does the same as `solve`, and runs the body of your loop before it writes each frame.

        The body can therefore set a field that is written.

        Args:
            times: As in `solve`.
            events: As in `solve`.
            on_step: As in `Stepper.sample`.
            progress: As in `Stepper.solve`.

        Returns:
            An iterator over the times of the new frames, with `u` and `t` at each of them.
        """
        return self._run(rising_times(self._comm, times), events, on_step, progress)

    @property
    def _now(self) -> float:
        return float(self._stepper._t.value)

    def _run(
        self,
        times: list[float],
        events: Sequence[Trigger],
        on_step: StepCallback | None,
        progress: bool | None,
    ) -> Iterator[float]:
        if not times:
            return
        stepper, end = self._stepper, times[-1]
        self._changed = self._changed or ChangedData(self._comm, stepper._stage.user_data)
        with nullcontext() if self._interval is None else self._stop.listening():
            if self._to_load is not None:
                if not self._restart(self._to_load, self._changed, end):
                    return
                times = [time for time in times if reached(time, self._now)]
            stepper._checked_end(times[0])
            start = self._now
            self._check_continues()
            if self._saved_at == -math.inf:  # so that a restart never finds an older run's
                self._save()
            with closing(stepper._started(end, events, on_step, times, progress)) as run:
                for moment in run:
                    if isinstance(moment, float):
                        yield from self._frame(moment)
                    elif moment is None and self._now > start and self._save_if_due():
                        break
                else:
                    if not reached(self._now, end):  # An event has ended the run.
                        yield from self._frame(self._now)
                    self._save()
            self._exit_if_asked()

    def _frame(self, time: float) -> Iterator[float]:
        if reached(self._last_frame, time):
            return
        with bars_hidden():
            yield time
        self._stepper._stage.has_user_acted = True
        for series in self._series:
            series.write(time)
        self._last_frame = time

    def _check_continues(self) -> None:
        if not reached(self._now, self._last_frame):
            raise OptionError(
                f"t was set back to {self._now:g}, but {self.folder} has frames up to "
                f"t = {self._last_frame:g}. Make a new Output for a new run."
            )

    def _restart(self, path: Path, changed: ChangedData, end: float) -> bool:
        """Loads the checkpoint, and returns whether the call to `end` is the one that saved it."""
        notes = self._stepper._load(path)
        if not reached(end, self._now):
            warn_together(
                self._comm,
                f"{path} is already at t = {self._now:g}, so the times up to {end:g} are skipped. "
                "u and t hold the checkpoint's state.",
            )
            return False
        if lost := changed.restore(path.parent, notes):
            warn_together(
                self._comm,
                f"The earlier run changed {', '.join(lost)}, which {path} does not hold. Unless "
                "you set the same values again, this run differs from an unbroken one.",
            )
        # Frames after the checkpoint are left behind, and computed again.
        until = notes.get("last_frame", self._now - time_resolution(self._now))
        if "last_frame" in notes or is_run(path.absolute().parent):
            for series in self._series:
                series.continue_from(path.parent, until)
        self._to_load, self._last_frame = None, notes.get("last_frame", _NO_FRAME)
        return True

    def _save(self) -> None:
        if self._interval is not None and self._changed is not None:
            data = self._stepper._stage.user_data
            with self._changed.saved(self._checkpoint.parent, data) as notes:
                self._stepper._save(self._checkpoint, notes | {"last_frame": self._last_frame})
            self._saved_at = monotonic()

    def _save_if_due(self) -> bool:
        """Returns whether any rank has been asked to stop."""
        if self._interval is None:
            return False
        mine = bool(self._stop.number), monotonic() - self._saved_at >= self._interval
        stops, is_due = np.any(self._comm.allgather(mine), axis=0)
        if stops or is_due:
            self._save()
        return bool(stops)

    def _exit_if_asked(self) -> None:
        if not (number := max(self._comm.allgather(self._stop.number))):
            return
        with raised_together(self._comm):  # No rank may leave before the message is out.
            if self._comm.rank == 0:
                message = f"Stopped at t = {self._now:g} and saved in {self.folder}."
                print(message, "A restart goes on from there.", file=sys.stderr, flush=True)
        self._stop.number = 0
        raise SystemExit(128 + number)


def _check_options(folder: object, restart: object, interval: object) -> None:
    if not isinstance(folder, str | os.PathLike):
        raise OptionError(f"folder must be a path, not {folder!r}. The fields come after it.")
    if not (restart is None or isinstance(restart, bool | str | os.PathLike)):
        raise OptionError(f"restart must be True, False or a checkpoint's path, not {restart!r}.")
    if interval is not None and not (isinstance(interval, Real) and float(interval) >= 0):
        raise OptionError(f"checkpoint_every must be None or seconds from 0 up, not {interval!r}.")


def _checkpoint(folder: Path, restart: bool | str | os.PathLike[str] | None) -> Path | None:
    if restart is None or isinstance(restart, bool):
        return latest_checkpoint(folder) if restart else None
    path = Path(restart)
    if path.is_dir():
        path = latest_checkpoint(path) or path / CHECKPOINT
    if not path.is_file():
        raise CheckpointError(f"There is no checkpoint {path} to restart from. Check the path.")
    return path


def _unknowns(stepper: Driver) -> dict[str, Field]:
    """By the user's names, or else by those in a checkpoint."""
    saved = stepper._checkpointed()
    own = [*stepper._system.layout.outputs, saved.get("p")]
    pairs = [
        (
            re.sub(r"\[(\d+)\]", r"_\1", role) if function.name == _UNNAMED else function.name,
            function,
        )
        for role, function in saved.items()
        if any(function is other for other in own)
    ]
    return dict(zip(distinct([name for name, _ in pairs]), (f for _, f in pairs), strict=True))
