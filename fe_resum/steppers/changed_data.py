"""Carries what the user changes during a run, such as a thermostat's setting, over a restart."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from dolfinx import fem

from fe_resum.data.values import Datum, values_of
from fe_resum.io.checkpoint import read_checkpoint, write_checkpoint


class ChangedData:
    """Saves those of a problem's data that differ from when this was made. All is collective.

    Data are known by their position, which is the same whenever the same script runs. Constants
    become numbers of the checkpoint. Functions get a file beside it, so that it still fits `load`.
    """

    def __init__(self, comm: MPI.Comm, data: Sequence[Datum]) -> None:
        self._comm, self._data = comm, list(data)
        self._first = [_digest(item) for item in data]
        self._restored: set[int] = set()
        self._serial = 0

    @contextmanager
    def saved(self, folder: Path, present: Sequence[Datum]) -> Iterator[dict[str, float]]:
        """Gives the numbers for a checkpoint that the block writes into the folder.

        Args:
            folder: The checkpoint's.
            present: The data that are still the user's. `update` may have taken some over.
        """
        mine = {k for k, item in enumerate(self._data) if _digest(item) != self._first[k]}
        notes = {"data": float(len(self._data))}
        functions: dict[str, fem.Function] = {}
        for k in sorted(self._restored.union(*self._comm.allgather(mine))):
            name, item = f"data[{k}]", self._data[k]
            if any(item is other for other in present):
                values = [] if hasattr(item, "x") else values_of(item).tolist()
                notes |= {name: len(values)} | {f"{name}[{i}]": v for i, v in enumerate(values)}
                functions |= {name: item} if isinstance(item, fem.Function) else {}
        if functions:
            notes["data_file"] = self._serial + 1
            write_checkpoint(_file(folder, self._serial + 1), functions, {})
        yield notes
        if self._comm.rank == 0:
            with suppress(OSError):  # Only now does no checkpoint need it.
                _file(folder, self._serial).unlink()
        self._serial += 1

    def restore(self, folder: Path, notes: dict[str, float]) -> list[str]:
        """Sets the data as a checkpoint's numbers say, and names those that it cannot set."""
        if notes.get("data", len(self._data)) != len(self._data):
            is_changed = any(name.startswith("data[") for name in notes)
            return ["data of a form that was not the same as this one"] * is_changed
        lost, functions = [], {}
        for k, item in enumerate(self._data):
            if (size := notes.get(name := f"data[{k}]")) is None:
                continue
            self._restored.add(k)
            if isinstance(item, fem.Function) and "data_file" in notes:
                functions[name] = item
            elif hasattr(item, "x"):  # Only its C++ half is known, which has no UFL element.
                lost.append("the Function of a fem.dirichletbc (fr.dirichletbc would keep it)")
            elif size != len(values_of(item)):
                lost.append("a Constant of another shape")
            else:
                values_of(item)[:] = [notes[f"{name}[{i}]"] for i in range(int(size))]
        if functions:
            read_checkpoint(_file(folder, int(notes["data_file"])), functions)
        return list(dict.fromkeys(lost))


def _file(folder: Path, serial: int) -> Path:
    return folder / f"checkpoint-data-{serial}.npz"


def _digest(item: Datum) -> bytes:
    return hashlib.blake2b(values_of(item).data).digest()
