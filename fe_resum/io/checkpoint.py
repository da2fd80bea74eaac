"""Checkpoint files that any number of ranks can read.

Version 1 is an uncompressed ZIP archive without pickles, which `numpy.load` opens. Its arrays are
little-endian float64. Blocks, numbered from 0, hold each cell once, in any order. Cells are matched
by position, since refined meshes and submeshes are numbered differently on each rank count.

- `<block>/nodes.npy` has the coordinates by cell, node and axis, in Basix's node order.
- `<block>/values/<function>.npy` has one row for each cell: the coefficients of each part's
  reference basis, with DOLFINx's orientation transformations undone.
- `header.json` has `format`, `version` and the named `scalars`. It describes the first mesh by
  `mesh`, `functions`, `shortest_edge` and `blocks`, and any others likewise in `other_meshes`. The
  members of the k-th other mesh begin with `mesh<k>/`.
"""

import io
import json
import os
import zipfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import TypedDict

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fe_resum.errors import CheckpointError
from fe_resum.io.cell_values import CellFinder, CellValues, cell_count, cell_nodes, shortest_edge
from fe_resum.io.whole_files import whole_file
from fe_resum.parallel import on_any_rank, raised_together

VERSION = 1
_FORMAT = "fe_resum checkpoint"
_BLOCK_VALUES = 2**20  # Rank 0 holds one block at a time, never a whole field.


# The position of its mesh, and its arrays.
type _Block = tuple[int, list[np.ndarray]]


class _Layout(TypedDict):
    """The part of a header that must match the problem."""

    mesh: dict[str, str | int]
    functions: dict[str, object]


class _Part(TypedDict):
    """What reading needs of a header's entry for one mesh."""

    shortest_edge: float
    blocks: int


class _Section:
    """The functions on one mesh. Making it is collective.

    Attributes:
        prefix: Of the members' names.
    """

    def __init__(self, position: int, functions: Mapping[str, fem.Function]) -> None:
        self.mesh: Mesh = next(iter(functions.values())).function_space.mesh
        self.fields = {name: CellValues(function) for name, function in functions.items()}
        self.prefix = f"mesh{position}/" if position else ""

    def members(self, index: int) -> list[str]:
        """The names of a block's arrays."""
        names = ["nodes", *(f"values/{name}" for name in self.fields)]
        return [f"{self.prefix}{index}/{name}.npy" for name in names]

    def layout(self) -> _Layout:
        """What the header says of it."""
        mesh = self.mesh
        return {
            "mesh": {
                "cell": mesh.topology.cell_name(),
                "cells": mesh.topology.index_map(mesh.topology.dim).size_global,
                "degree": mesh.geometry.cmaps[0].degree,
                "dimension": mesh.geometry.dim,
            },
            "functions": {name: field.description for name, field in self.fields.items()},
        }


def write_checkpoint(
    path: str | os.PathLike, functions: Mapping[str, fem.Function], scalars: Mapping[str, float]
) -> None:
    """Writes functions and some numbers, all or nothing. Collective.

    Raises:
        CheckpointError: On every rank. A file that was at `path` is as it was.
    """
    sections = _sections(functions)
    comm, failure = sections[0].mesh.comm, f"Cannot write the checkpoint {path}"
    parts = [{"shortest_edge": shortest_edge(s.mesh), **s.layout()} for s in sections]
    if on_any_rank(comm, not all(f.is_finite() for s in sections for f in s.fields.values())):
        raise CheckpointError(f"{failure}: the state holds NaN or infinity.")
    blocks = _sent_to_first_rank(comm, _blocks(sections))
    with _together(comm, failure, "Name a file in a writable folder with free space."):
        try:
            if comm.rank == 0:
                numbers = {name: float(value) for name, value in scalars.items()}
                _write(Path(path).resolve(), numbers, parts, sections, blocks)
        finally:
            for _ in blocks:  # The senders must finish even if the writing has failed.
                pass


def read_checkpoint(
    path: str | os.PathLike,
    functions: Mapping[str, fem.Function],
    required: Collection[str] = (),
) -> dict[str, float]:
    """Fills the functions, ghosts included, and returns the numbers. Collective.

    Args:
        path: The file, which only rank 0 opens.
        functions: Functions with the names, meshes and spaces of those that were written.
        required: Names of numbers that the file must hold.

    Raises:
        CheckpointError: On every rank, with the functions unchanged.
    """
    sections = _sections(functions)
    comm, failure = sections[0].mesh.comm, f"Cannot load the checkpoint {path}"
    together = partial(_together, comm, failure, "Check the path, or use an earlier one.")
    with ExitStack() as stack:
        checked = None
        with together():
            if comm.rank == 0:
                archive = stack.enter_context(zipfile.ZipFile(path))
                checked = _checked_header(archive, sections, required)
        scalars, parts = comm.bcast(checked)
        for section, part in zip(sections, parts, strict=True):
            finder = CellFinder(section.mesh, part["shortest_edge"])
            found = np.zeros(cell_count(section.mesh), dtype=np.int32)
            for index in range(part["blocks"]):
                block = None
                with together():
                    if comm.rank == 0:
                        block = _read_block(archive, index, section)
                nodes, *values = comm.bcast(block)
                with together():
                    for rows, cells, order in finder.find(nodes):
                        np.add.at(found, cells, 1)
                        for field, array in zip(section.fields.values(), values, strict=True):
                            field.set(cells, array[rows], order)
            if on_any_rank(comm, (found != 1).any()):
                raise CheckpointError(
                    f"{failure}: it is from another mesh, with as many cells but in other places. "
                    "Load it on the mesh that it was saved on."
                )
    for field in (field for section in sections for field in section.fields.values()):
        field.commit()
    return scalars


def _sections(functions: Mapping[str, fem.Function]) -> list[_Section]:
    if not functions:
        raise CheckpointError("A checkpoint holds one or more functions.")
    by_mesh: dict[object, dict[str, fem.Function]] = {}
    for name in sorted(functions):
        by_mesh.setdefault(functions[name].function_space.ufl_domain(), {})[name] = functions[name]
    return [_Section(position, named) for position, named in enumerate(by_mesh.values())]


@contextmanager
def _together(comm: MPI.Comm, failure: str, remedy: str) -> Iterator[None]:
    """Turns whatever goes wrong on any rank into a CheckpointError on all."""
    with raised_together(comm):
        try:
            yield
        except CheckpointError as error:
            raise CheckpointError(f"{failure}: {error}.") from None
        except Exception as error:  # A damaged archive can make zipfile raise almost anything.
            cause = getattr(error, "strerror", None) or f"damaged or not a checkpoint ({error})"
            raise CheckpointError(f"{failure}: {cause}. {remedy}") from error


def _blocks(sections: list[_Section]) -> Iterator[_Block]:
    for position, section in enumerate(sections):
        mesh, fields = section.mesh, section.fields.values()
        owned = mesh.topology.index_map(mesh.topology.dim).size_local
        width = 3 * mesh.geometry.cmaps[0].dim + sum(field.width for field in fields)
        length = max(_BLOCK_VALUES // width, 1)
        for start in range(0, owned, length):
            cells = np.arange(start, min(start + length, owned))
            yield position, [cell_nodes(mesh, cells), *(field.get(cells) for field in fields)]


def _sent_to_first_rank(comm: MPI.Comm, blocks: Iterator[_Block]) -> Iterator[_Block]:
    if comm.rank > 0:
        for block in blocks:
            comm.ssend(block, 0)
        comm.ssend(None, 0)
        return
    yield from blocks
    for rank in range(1, comm.size):
        while (block := comm.recv(source=rank)) is not None:
            yield block


def _write(
    path: Path,
    scalars: dict[str, float],
    parts: list[dict[str, object]],
    sections: list[_Section],
    blocks: Iterator[_Block],
) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with whole_file(path) as file, zipfile.ZipFile(file, "w") as archive:
        counts = [0] * len(sections)
        for position, block in blocks:
            names = sections[position].members(counts[position])
            for name, array in zip(names, block, strict=True):
                with archive.open(name, "w") as member:
                    np.save(member, array.astype("<f8", copy=False), allow_pickle=False)
            counts[position] += 1
        first, *others = (p | {"blocks": n} for p, n in zip(parts, counts, strict=True))
        header = {"format": _FORMAT, "version": VERSION, "scalars": scalars, **first}
        header |= {"other_meshes": others} if others else {}
        archive.writestr("header.json", json.dumps(header, indent=1))


def _checked_header(
    archive: zipfile.ZipFile, sections: list[_Section], required: Collection[str]
) -> tuple[dict[str, float], list[_Part]]:
    header = json.loads(archive.read("header.json"))
    if header["format"] != _FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    if header["version"] != VERSION:
        raise CheckpointError(
            f"it has version {header['version']}, and this fe_resum reads version {VERSION}. "
            "Upgrade fe_resum"
        )
    parts = [header, *header.get("other_meshes", [])]
    if len(parts) != len(sections):
        raise CheckpointError(
            f"it holds fields on {len(parts)} meshes, and this problem has {len(sections)}. Load "
            "it into the same kind of problem"
        )
    checked = [_checked_part(part, section) for part, section in zip(parts, sections, strict=True)]
    if missing := sorted(set(required) - set(header["scalars"])):
        raise CheckpointError(f"it lacks {missing}. Load it into the same kind of problem")
    return {name: float(value) for name, value in header["scalars"].items()}, checked


def _checked_part(header: dict, section: _Section) -> _Part:
    expected = section.layout()
    if header["mesh"] != expected["mesh"]:
        raise CheckpointError(
            f"it is from another mesh, {header['mesh']}, than this one, {expected['mesh']}. "
            "Load it on the mesh that it was saved on"
        )
    for name, field in section.fields.items():
        if header["functions"].get(name) == field.former_description:
            if not field.was_whole:
                raise CheckpointError(
                    f"it has one value at each point of {name!r}, which has several components. "
                    "It is from a scalar field, or from fe_resum 0.1.0, which did not save the "
                    "rest. Compute the state again and save it anew"
                )
            header["functions"][name] = field.description
    if header["functions"] != expected["functions"]:
        raise CheckpointError(
            f"it holds other fields or spaces, {header['functions']}, than these, "
            f"{expected['functions']}. Load it into the same kind of problem"
        )
    if not 0 < header["shortest_edge"] < np.inf:
        raise ValueError("its mesh has a collapsed cell")
    return _Part(shortest_edge=header["shortest_edge"], blocks=int(header["blocks"]))


def _read_block(archive: zipfile.ZipFile, index: int, section: _Section) -> list[np.ndarray]:
    mesh, fields = section.mesh, section.fields
    # Reading a member whole verifies its checksum before NumPy sees any of it.
    members = (io.BytesIO(archive.read(name)) for name in section.members(index))
    block = [np.load(member, allow_pickle=False).astype(np.float64) for member in members]
    shapes: list[tuple] = [(len(block[0]), mesh.geometry.cmaps[0].dim, mesh.geometry.dim)]
    shapes += [(len(block[0]), field.width) for field in fields.values()]
    if [array.shape for array in block] != shapes or not all(np.isfinite(a).all() for a in block):
        raise ValueError(f"block {index} is malformed")
    return block
