"""Tells whether a person is watching this process's standard error."""

import os
import stat
import sys
from contextlib import suppress
from pathlib import Path

_NOTEBOOKS = ("ipykernel", "marimo")
# The processes that carry a rank's output to the user, by the beginning of their names.
_LAUNCHERS = ("mpiexec", "mpirun", "hydra_", "prte", "orte", "srun")
_TERMINALS = ("/dev/pts/", "/dev/tty")


def in_notebook() -> bool:
    """Whether a notebook shows the stream."""
    return type(sys.stderr).__module__.startswith(_NOTEBOOKS)


def on_terminal() -> bool:
    """Whether the stream ends on a terminal, directly or through mpirun."""
    with suppress(OSError, ValueError, AttributeError):  # It may be closed, None or no file.
        if sys.stderr.isatty():
            return True
        mode = os.fstat(sys.stderr.fileno()).st_mode
        is_piped = stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)
        return is_piped and _launcher_stream().startswith(_TERMINALS)
    return False


def _launcher_stream() -> str:
    """Where the outermost launcher above this process sends its standard error, on Linux."""
    found, process = "", os.getppid()
    while process > 1:
        folder = Path("/proc", str(process))
        name, _, fields = (folder / "stat").read_text().partition("(")[2].rpartition(")")
        if name.startswith(_LAUNCHERS):
            found = os.readlink(folder / "fd" / "2")
        elif found:
            break
        process = int(fields.split()[1])
    return found
