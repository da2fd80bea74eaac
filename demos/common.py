"""What the demos share: options, progress bar, output files, checkpoints and the summary."""

import argparse
import json
import math
import signal
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from pathlib import Path
from types import TracebackType
from typing import Any, TextIO

# Before MPI and NumPy, so that it can tell them to share the cores among the ranks.
import fe_resum as fr

# isort: split
from mpi4py import MPI

import numpy as np
from dolfinx import fem, io
from tqdm import tqdm
from ufl import Form

from fe_resum.io.pictures import save_picture
from fe_resum.parallel import LoneFailureGuard, raised_together

COMM = MPI.COMM_WORLD
MESHES = Path(__file__).resolve().parent.parent / "meshes"
METHODS = ("auto", "series", "shifted", "bdf")
SUMMATIONS = ("pade", "borel", "taylor", "factorial", "meijer", "shifted")
CHECKPOINT = "checkpoint.npz"


class Parser(argparse.ArgumentParser):
    """Command-line options that every demo has. Only rank 0 prints help and complaints.

    Args:
        description: The demo's docstring.
        end: Default end time.
        rtol: Default tolerance.
        frames: Default number of output intervals.
        flow: Whether to offer checkpoints and restart.
        mesh: Default file in meshes/, for a demo that reads its mesh.
    """

    def __init__(
        self,
        description: str | None,
        *,
        end: float,
        rtol: float = 1e-6,
        frames: int = 20,
        flow: bool = False,
        mesh: str | None = None,
    ) -> None:
        super().__init__(description=description, formatter_class=_HelpFormatter)
        sys.excepthook = _report
        LoneFailureGuard.install(COMM)
        add, output = self.add_argument, Path("output") / Path(sys.argv[0]).stem
        add("--end", type=positive, default=end, help="end time")
        add("--rtol", type=float, default=rtol, help="relative tolerance")
        add("--method", choices=METHODS, default="auto", help="how the steps are taken")
        add("--summation", choices=SUMMATIONS, help="use the series, summed like this")
        add("--order", type=int, help="use the series, with this many terms")
        add("--frames", type=count, default=frames, help="output intervals")
        add("--output", type=Path, default=output, help="folder; each run gets a new one inside")
        add("--no-picture", action="store_true", help="draw no PNG")
        if mesh:
            add("--mesh", type=Path, default=MESHES / mesh, help=".msh, .geo or .xdmf file")
            add("--refine", type=int, default=0, help="times to halve the mesh size")
        self.set_defaults(restart=None, checkpoint_every=None)
        if flow:
            add("--checkpoint-every", type=float, default=300.0, help="seconds between saves")
            add("--restart", nargs="?", const=True, metavar="FILE", help="go on from a checkpoint")

    def _print_message(self, message: str, file: Any = None) -> None:
        if COMM.rank == 0:
            super()._print_message(message, file)


class _HelpFormatter(argparse.RawDescriptionHelpFormatter, argparse.ArgumentDefaultsHelpFormatter):
    pass


def positive(text: str) -> float:
    """The type of an option that takes a positive number."""
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be positive and finite, not {text}")
    return float(text)


def count(text: str) -> int:
    """The type of an option that takes a whole number from 1 up."""
    positive(text)
    return int(text)


def stepper_options(options: argparse.Namespace, *, show_series: bool = False) -> dict[str, Any]:
    """The command-line options that go to the stepper.

    `show_series` keeps to the series unless the user has asked for something else.
    """
    chosen = {name: getattr(options, name) for name in ("method", "summation", "order", "rtol")}
    if show_series and options.method == "auto" and options.summation is None:
        chosen["method"] = "series"
    return chosen


def integral(form: Form) -> float:
    """The value of a functional, summed over the ranks."""
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


class Run:
    """Drives a stepper to the end, and writes its results into a new folder.

    Args:
        options: The parsed command line.
        stepper: A `Stepper` or a `NavierStokes`.
        t: The stepper's time.
        fields: Lagrange functions to write for ParaView, each to a file named after it.
        events: Passed to the stepper; a terminal one ends the run.
        on_step: Called with each step.
    """

    def __init__(
        self,
        options: argparse.Namespace,
        stepper: Any,
        t: fem.Constant,
        fields: Sequence[fem.Function],
        *,
        events: Sequence[Any] = (),
        on_step: Callable[[Any], object] | None = None,
    ) -> None:
        self._events, self._on_step = events, on_step
        self._options, self._stepper, self._t, self._fields = options, stepper, t, fields
        self._times = np.linspace(float(t.value), options.end, options.frames + 1)
        self._signal, self._saved_at = 0, time.monotonic()
        if options.restart:
            self._restart()
        with raised_together(COMM):
            folder = _new_folder(options.output) if COMM.rank == 0 else None
        self.folder: Path = COMM.bcast(folder)

    def solve(self) -> None:
        """Runs to the end."""
        for _ in self:
            pass

    def __iter__(self) -> Iterator[float]:
        """Yields each output time while the fields hold it; they are written after the yield."""
        with ExitStack() as stack:
            paths = [self.folder / f"{field.name}.pvd" for field in self._fields]
            files = [stack.enter_context(io.VTKFile(COMM, path, "w")) for path in paths]
            self._bar = stack.enter_context(
                tqdm(
                    total=self._options.end,
                    initial=self._times[0],
                    disable=COMM.rank > 0,
                    bar_format="t = {n:.4g} of {total:g} |{bar:30}| {elapsed}<{remaining}{postfix}",
                )
            )
            stack.enter_context(self._catching_signals())
            for now in self._frames():
                yield now
                for file, field in zip(files, self._fields, strict=True):
                    file.write_function(field, now)
            if self._options.checkpoint_every is not None:
                self._stepper.save(self.folder / CHECKPOINT)

    def finish(
        self,
        results: Mapping[str, Any],
        picture: Mapping[str, fem.Function],
        *,
        contours: Sequence[float] = (),
        show_mesh: bool = False,
    ) -> None:
        """Prints the results, stores them in summary.json, and draws one panel for each field."""
        stats, now = self._stepper.stats, float(self._t.value)
        with raised_together(COMM):
            if COMM.rank == 0:
                summary = {"time": now, "ranks": COMM.size, **asdict(stats), **results}
                text = json.dumps(summary, indent=2, default=lambda array: array.tolist())
                (self.folder / "summary.json").write_text(text)
                print(f"Reached t = {now:g} on {COMM.size} rank(s): {stats}")
                for name, value in results.items():
                    print(
                        f"{name}: {value:.8g}" if isinstance(value, float) else f"{name}: {value}"
                    )
                print("For ParaView:", *sorted(self.folder.glob("*.pvd")), flush=True)
        if not self._options.no_picture:
            path = self.folder / f"{Path(sys.argv[0]).stem}.png"
            save_picture(path, picture, contours=contours, show_mesh=show_mesh)
            _say(f"Picture: {path}")

    def _frames(self) -> Iterator[float]:
        last = -math.inf
        for last in self._stepper.sample(self._times, events=self._events, on_step=self._watch):
            yield last
        if last < min(float(self._t.value), self._times[-1]):  # An event has ended the run.
            yield float(self._t.value)

    def _restart(self) -> None:
        path, output = self._options.restart, self._options.output
        if path is True:
            runs = [run for _, run in _runs(output) if (run / CHECKPOINT).exists()]
            path = COMM.bcast(runs[-1] / CHECKPOINT if runs else None)
            if path is None:
                raise fr.CheckpointError(f"There is no checkpoint in {output} to restart from.")
        self._stepper.load(path)
        now = float(self._t.value)
        if now > self._options.end:
            raise fr.OptionError(f"{path} is already at t = {now:g}. Give a later --end.")
        self._times = np.concatenate([[now], self._times[self._times > now]])
        _say(f"Restarting from {path} at t = {now:g}")

    def _watch(self, step: Any) -> None:
        """Shows progress, saves when that is due, and stops if any rank got a signal."""
        if self._on_step is not None:
            self._on_step(step)
        now, interval = float(self._t.value), self._options.checkpoint_every
        self._bar.set_postfix_str(f"{self._stepper.stats.steps} steps", refresh=False)
        self._bar.update(max(min(now, self._options.end) - self._bar.n, 0.0))
        if interval is None:
            return
        due = time.monotonic() - self._saved_at >= interval
        received, due = np.max(COMM.allgather((self._signal, due)), axis=0)
        if received or due:
            self._stepper.save(self.folder / CHECKPOINT)
            self._saved_at = time.monotonic()
        if received:
            self._bar.close()
            message = f"Stopped at t = {now:g} and saved in {self.folder}. Go on with --restart."
            _say(message, sys.stderr)
            raise SystemExit(128 + int(received))

    @contextmanager
    def _catching_signals(self) -> Iterator[None]:
        # Ranks get a signal at different points, so the handler only takes note of it.
        def note(number: int, _: object) -> None:
            self._signal = number

        saves = self._options.checkpoint_every is not None
        previous = {s: signal.signal(s, note) for s in (signal.SIGINT, signal.SIGTERM) if saves}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)


def _runs(output: Path) -> list[tuple[int, Path]]:
    return sorted(
        (int(run.name[4:]), run) for run in output.glob("run-*") if run.name[4:].isdigit()
    )


def _new_folder(output: Path) -> Path:
    try:
        output.mkdir(parents=True, exist_ok=True)
        folder = output / f"run-{max((number for number, _ in _runs(output)), default=0) + 1:03}"
        folder.mkdir()
    except OSError as error:
        message = f"Cannot write to {output}: {error.strerror}. Name another folder with --output."
        raise fr.Error(message) from error
    return folder


def _say(message: str, stream: TextIO | None = None) -> None:
    if COMM.rank == 0:
        print(message, file=stream, flush=True)


def _report(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
    """Shows fe_resum's errors without a traceback: they name cause and remedy."""
    if isinstance(error, fr.Error):
        print(f"{kind.__name__}: {error}", file=sys.stderr, flush=True)
    else:
        sys.__excepthook__(kind, error, trace)
