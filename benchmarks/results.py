"""Keeps the measurements in benchmarks/results, one file for each part or timed case."""

import fcntl
import json
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import dolfinx
from petsc4py import PETSc

FOLDER = Path(__file__).parent / "results"


def load(part: str) -> dict[str, Any]:
    """What has been measured so far, by case."""
    path = FOLDER / f"{part}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def store(part: str, case: str, result: Any) -> None:
    """Replaces one case's result, rounded to four digits."""
    path = FOLDER / f"{part}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    rounded = json.loads(json.dumps(result), parse_float=lambda text: float(f"{float(text):.4g}"))
    with alone():
        cases = load(part) | {case: rounded}
        lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in cases.items())
        text = "{\n" + ",\n".join(lines).replace('{"setting"', '\n  {"setting"') + "\n}\n"
        draft = path.with_suffix(".tmp")
        draft.write_text(text.replace(", \n", ",\n"))
        draft.replace(path)


@contextmanager
def alone() -> Iterator[None]:
    """Makes other benchmark processes wait, while results or pages are rewritten."""
    folder = os.open(FOLDER, os.O_RDONLY)
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)
        yield
    finally:
        os.close(folder)


def store_machine() -> None:
    """Records the hardware and the versions."""
    cpu = Path("/proc/cpuinfo")
    lines = cpu.read_text().splitlines() if cpu.exists() else []
    names = (line.split(":")[1].strip() for line in lines if line.startswith("model name"))
    store("machine", "processor", next(names, platform.processor()))
    store("machine", "cores", os.cpu_count())
    petsc = ".".join(map(str, PETSc.Sys.getVersion()))
    versions = {"DOLFINx": dolfinx.__version__, "PETSc": petsc, "SciPy": version("scipy")}
    store("machine", "versions", versions)
