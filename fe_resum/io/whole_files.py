"""Writes files so that a kill or a full disk never leaves a part of one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from fe_resum.errors import Error


@contextmanager
def whole_file(path: Path) -> Iterator[BinaryIO]:
    """A file that gets its name only when all of it is on the disk."""
    draft = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with open(draft, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())  # A network file system reports a full disk only here.
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    with suppress(OSError):  # Not every file system can flush a folder.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Turns the system's refusal into an error that names the place and the remedy."""
    try:
        yield
    except OSError as error:
        raise Error(
            f"Cannot write to {path}: {error.strerror or error}. Earlier files are unchanged. "
            "Free some space, or name another folder that every rank can write to."
        ) from error


def write_whole(path: Path, content: bytes) -> None:
    """Writes all of the content, or raises `Error` and leaves the path as it was."""
    with writing_to(path), whole_file(path) as file:
        file.write(content)
