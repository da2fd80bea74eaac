"""The progress bar of one call to a stepper."""

import os
import sys
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from time import monotonic
from weakref import WeakSet

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from tqdm import tqdm

from fe_resum.errors import OptionError
from fe_resum.numerics.statistics import Statistics
from fe_resum.parallel import on_any_rank
from fe_resum.steppers.terminal import in_notebook, on_terminal

_LONG_RUN = 2.0  # seconds, after which a person begins to wonder
_SCREEN_INTERVAL, _LOG_INTERVAL = 0.2, 30.0  # seconds between drawings; a log keeps every one
_WIDTH = 79  # A line that wraps cannot be drawn over.
_ON_TERMINAL: WeakSet["ProgressBar"] = WeakSet()


class ProgressBar:
    """Shows on rank 0 the time, the steps and the method. Only making it is collective.

    A bar that was asked for stays when the call ends. One that came by itself is wiped away.
    """

    def __init__(
        self, comm: MPI.Comm, wanted: bool | None, t: fem.Constant, end: float, stats: Statistics
    ) -> None:
        if on_any_rank(comm, not (wanted is None or isinstance(wanted, bool | np.bool_))):
            raise OptionError(f"progress must be None, True or False, not {wanted!r}.")
        self._is_off = comm.rank > 0 or not (wanted or wanted is None)
        self._stays, self._t, self._end, self._stats = bool(wanted), t, end, stats
        self._line, self._is_log, self._is_hidden = "", False, False

    def following[T](self, run: Iterator[T]) -> Generator[T]:
        """Passes on all that a run yields, and draws as it goes."""
        self._start, self._started = float(self._t.value), monotonic()
        self._due = self._started + (0.0 if self._stays else _LONG_RUN)
        try:
            self._draw_if_due()
            for item in run:
                self._draw_if_due()
                yield item
        finally:
            self._close()

    def _draw_if_due(self) -> None:
        if self._is_off or monotonic() < self._due:
            return
        if not self._line:
            if on_terminal():
                _ON_TERMINAL.add(self)
            elif not in_notebook():
                self._is_off, self._is_log = not self._stays, True
        if not self._is_off:
            self._draw()
            self._due = monotonic() + (_LOG_INTERVAL if self._is_log else _SCREEN_INTERVAL)

    def _draw(self) -> None:
        now, stats, span = float(self._t.value), self._stats, self._end - self._start
        method = f", {stats.methods[-1].method}" if stats.methods else ""
        self._line = tqdm.format_meter(
            min(max((now - self._start) / span, 0.0), 1.0) if span > 0 else 1.0,
            1.0,
            monotonic() - self._started,
            ncols=_width(),
            prefix=f"t = {now:.4g} of {self._end:g}",
            ascii=not str(getattr(sys.stderr, "encoding", "")).lower().startswith("utf"),
            postfix=f"{stats.steps} steps{method}",
            bar_format="{desc} |{bar}| {elapsed}<{remaining}{postfix}",
        )
        _write(f"{self._line}\n" if self._is_log else f"\r{self._line}")

    def _wipe(self) -> None:
        _write(f"\r{' ' * len(self._line)}\r")

    def _close(self) -> None:
        _ON_TERMINAL.discard(self)
        if self._line and self._stays:
            self._draw()
            _write("" if self._is_log else "\n")
        elif self._line:
            self._wipe()


@contextmanager
def bars_hidden() -> Iterator[None]:
    """Frees the terminal's line for what the user's code prints."""
    bars = [bar for bar in _ON_TERMINAL if not bar._is_hidden] if _ON_TERMINAL else []
    for bar in bars:
        bar._is_hidden = True
        bar._wipe()
    try:
        yield
    finally:
        for bar in bars:
            bar._is_hidden = False
    for bar in bars:
        _write(f"\r{bar._line}")


def _width() -> int:
    with suppress(OSError, ValueError, AttributeError):
        if columns := os.get_terminal_size(sys.stderr.fileno()).columns:
            return min(columns - 1, _WIDTH)
    return _WIDTH


def _write(text: str) -> None:
    # A stream that fails on rank 0 must not part it from the others.
    with suppress(OSError, ValueError, AttributeError):
        sys.stderr.write(text)
        sys.stderr.flush()
