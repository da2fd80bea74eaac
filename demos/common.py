"""What the demos share: their command-line options and their summary."""

import argparse
import json
import math
import sys
import time
import warnings
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from types import TracebackType
from typing import Any

# Before MPI and NumPy, so that it can tell them to share the cores among the ranks.
import fe_resum as fr

# isort: split
from mpi4py import MPI

import numpy as np
from dolfinx import fem
from ufl import Form

COMM = MPI.COMM_WORLD
MESHES = Path(__file__).resolve().parent.parent / "meshes"
METHODS = ("auto", "series", "shifted", "bdf")
SUMMATIONS = ("pade", "borel", "taylor", "factorial", "meijer", "shifted")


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
        sys.excepthook, warnings.showwarning = _report, _show_warning
        add, folder = self.add_argument, Path("output") / Path(sys.argv[0]).stem
        add("--end", type=positive, default=end, help="end time")
        add("--rtol", type=float, default=rtol, help="relative tolerance")
        add("--method", choices=METHODS, default="auto", help="how the steps are taken")
        add("--summation", choices=SUMMATIONS, help="use the series, summed like this")
        add("--order", type=int, help="use the series, with this many terms")
        add("--frames", type=count, default=frames, help="output intervals")
        add("--output", type=Path, default=folder, help="folder; each run gets a new one inside")
        add("--no-picture", action="store_true", help="draw no PNG")
        if mesh:
            add("--mesh", type=Path, default=MESHES / mesh, help="a file that fr.read_mesh reads")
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


def output(options: argparse.Namespace, stepper: Any, fields: Any) -> fr.Output:
    """The `Output` that the command line asks for."""
    every, restart = options.checkpoint_every, options.restart
    try:
        made = fr.Output(stepper, options.output, fields, restart=restart, checkpoint_every=every)
    except fr.Error as error:
        if type(error) is fr.Error:
            error.args = (f"{error} The option is --output.",)
        raise
    if made.restarted_from:
        _say(f"Restarting from {made.restarted_from}")
    elif restart:
        if COMM.rank == 0:
            made.folder.rmdir()
        raise fr.CheckpointError(f"There is no checkpoint in {options.output} to restart from.")
    return made


def times(options: argparse.Namespace) -> np.ndarray:
    """The times of the frames."""
    return np.linspace(0.0, options.end, options.frames + 1)


def summarise(
    options: argparse.Namespace,
    folder: Path,
    stats: fr.Statistics,
    t: fem.Constant,
    results: Mapping[str, Any],
) -> None:
    """Prints the results, and stores them in summary.json."""
    now = float(t.value)
    if now > options.end:
        raise fr.OptionError(f"The checkpoint is already at t = {now:g}. Give a later --end.")
    summary = {"time": now, "ranks": COMM.size, **asdict(stats), **results}
    write(folder / "summary.json", json.dumps(summary, indent=2, default=lambda a: a.tolist()))
    _say(f"Reached t = {now:g} on {COMM.size} rank(s): {stats}")
    for name, value in results.items():
        _say(f"{name}: {value:.8g}" if isinstance(value, float) else f"{name}: {value}")
    _say(f"For ParaView: {' '.join(map(str, sorted(folder.glob('*.pvd'))))}")


def picture(options: argparse.Namespace, folder: Path, fields: Any, **style: Any) -> None:
    """Draws the fields, unless the user or the installation rules that out."""
    if not options.no_picture:
        path = folder / f"{Path(sys.argv[0]).stem}.png"
        try:
            fr.plot(fields, path, **style)
            _say(f"Picture: {path}")
        except ImportError as error:
            _say(f"No picture. {error}")


def write(path: Path, text: str) -> None:
    """Writes rank 0's text, whole or not at all. A failure is raised on every rank."""
    draft, cause = path.with_name(f"{path.name}.partial"), None
    if COMM.rank == 0:
        try:
            draft.write_text(text)
            draft.replace(path)
        except OSError as error:
            cause = str(error)
    if cause := COMM.bcast(cause):
        raise fr.Error(f"Cannot write to {path}: {cause}. Free some space, or change --output.")


def _say(message: str) -> None:
    if COMM.rank == 0:
        print(message, flush=True)


def _report(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
    """Shows fe_resum's errors once and without a traceback: every rank gets the same."""
    if not isinstance(error, fr.Error):
        sys.__excepthook__(kind, error, trace)
        if COMM.size > 1:  # The other ranks may not have failed, and would wait for ever.
            sys.stdout.flush()
            time.sleep(1)  # for mpirun to pass the message on
            COMM.Abort(1)
    elif COMM.rank == 0:
        print(f"{kind.__name__}: {error}", file=sys.stderr, flush=True)


def _show_warning(message: Warning | str, category: type[Warning], *place: Any) -> None:
    """Leaves fe_resum's warnings to rank 0. Others, such as NumPy's, may concern one rank alone."""
    if COMM.rank == 0 or not issubclass(category, UserWarning):
        print(warnings.formatwarning(message, category, *place[:2]), end="", file=sys.stderr)
