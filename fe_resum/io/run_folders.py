"""Gives each run a folder of its own, so that none overwrites another."""

import itertools
import re
from contextlib import suppress
from pathlib import Path

from fe_resum.io.whole_files import writing_to

CHECKPOINT = "checkpoint.npz"


def new_run(parent: Path) -> Path:
    """Makes the next folder of run-001, run-002 and so on."""
    with writing_to(parent):
        parent.mkdir(parents=True, exist_ok=True)
        numbers = itertools.count(max(_runs(parent), default=0) + 1)
        while True:
            with suppress(FileExistsError):  # Another job has just taken the number.
                (folder := parent / f"run-{next(numbers):03}").mkdir()
                return folder


def latest_checkpoint(parent: Path) -> Path | None:
    """The checkpoint of the last run that has one."""
    paths = (run / CHECKPOINT for _, run in sorted(_runs(parent).items(), reverse=True))
    return next((path for path in paths if path.exists()), None)


def is_run(folder: Path) -> bool:
    """Whether a folder is named like a run's."""
    return re.fullmatch("run-[0-9]+", folder.name) is not None


def _runs(parent: Path) -> dict[int, Path]:
    return {int(run.name[4:]): run for run in parent.glob("run-*") if is_run(run)}
