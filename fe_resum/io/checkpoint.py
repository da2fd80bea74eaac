"""Checkpoint files that any number of ranks can read. docs/restart.md gives the format."""

import io
import json
import os
import uuid
import zipfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypedDict

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fe_resum.errors import CheckpointError
from fe_resum.io.cell_values import CellFinder, CellValues, cell_count, cell_nodes, shortest_edge
from fe_resum.parallel import on_any_rank, raised_together

VERSION = 1
_FORMAT = "fe_resum checkpoint"
_BLOCK_VALUES = 2**20  # Rank 0 holds one block at a time, never a whole field.


class _Layout(TypedDict):
    """The part of a header that must match the problem."""

    mesh: dict[str, str | int]
    functions: dict[str, object]


class _Header(TypedDict):
    """The part of a header that reading needs."""

    shortest_edge: float
    scalars: dict[str, float]
    blocks: int


def write_checkpoint(
    path: str | os.PathLike, functions: Mapping[str, fem.Function], scalars: Mapping[str, float]
) -> None:
    """Writes functions on one mesh and some numbers, all or nothing. Collective.

    Raises:
        CheckpointError: On every rank. A file that was at `path` is as it was.
    """
    mesh = _mesh_of(functions)
    fields = {name: CellValues(functions[name]) for name in sorted(functions)}
    edge = shortest_edge(mesh)
    failure = f"Cannot write the checkpoint {path}"
    if on_any_rank(mesh.comm, not all(field.is_finite() for field in fields.values())):
        raise CheckpointError(f"{failure}: the state holds NaN or infinity.")
    blocks = _sent_to_first_rank(mesh.comm, _blocks(mesh, fields))
    with _together(mesh.comm, failure, "Name a file in a writable folder with free space."):
        try:
            if mesh.comm.rank == 0:
                header = {"format": _FORMAT, "version": VERSION, "shortest_edge": edge}
                header |= {"scalars": {name: float(value) for name, value in scalars.items()}}
                _write(Path(path).resolve(), {**header, **_layout(mesh, fields)}, fields, blocks)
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
        functions: Functions with the names, mesh and spaces of those that were written.
        required: Names of numbers that the file must hold.

    Raises:
        CheckpointError: On every rank, with the functions unchanged.
    """
    mesh = _mesh_of(functions)
    comm, fields = mesh.comm, {name: CellValues(functions[name]) for name in sorted(functions)}
    failure, remedy = f"Cannot load the checkpoint {path}", "Check the path, or use an earlier one."
    found = np.zeros(cell_count(mesh), dtype=np.int32)
    with ExitStack() as stack:
        checked = None
        with _together(comm, failure, remedy):
            if comm.rank == 0:
                archive = stack.enter_context(zipfile.ZipFile(path))
                checked = _checked_header(archive, mesh, fields, required)
        header: _Header = comm.bcast(checked)
        finder = CellFinder(mesh, header["shortest_edge"])
        for index in range(header["blocks"]):
            block = None
            with _together(comm, failure, remedy):
                if comm.rank == 0:
                    block = _read_block(archive, index, mesh, fields)
            nodes, *values = comm.bcast(block)
            with _together(comm, failure, remedy):
                for rows, cells, order in finder.find(nodes):
                    np.add.at(found, cells, 1)
                    for field, array in zip(fields.values(), values, strict=True):
                        field.set(cells, array[rows], order)
    if on_any_rank(comm, (found != 1).any()):
        raise CheckpointError(
            f"{failure}: it is from another mesh, with as many cells but in other places. "
            "Load it on the mesh that it was saved on."
        )
    for field in fields.values():
        field.commit()
    return header["scalars"]


def _mesh_of(functions: Mapping[str, fem.Function]) -> Mesh:
    meshes = [function.function_space.mesh for function in functions.values()]
    if not meshes or any(mesh is not meshes[0] for mesh in meshes):
        raise CheckpointError("A checkpoint holds one or more functions, all on one mesh.")
    return meshes[0]


def _layout(mesh: Mesh, fields: Mapping[str, CellValues]) -> _Layout:
    return {
        "mesh": {
            "cell": mesh.topology.cell_name(),
            "cells": mesh.topology.index_map(mesh.topology.dim).size_global,
            "degree": mesh.geometry.cmaps[0].degree,
            "dimension": mesh.geometry.dim,
        },
        "functions": {name: field.description for name, field in fields.items()},
    }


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


def _blocks(mesh: Mesh, fields: Mapping[str, CellValues]) -> Iterator[list[np.ndarray]]:
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    width = 3 * mesh.geometry.cmaps[0].dim + sum(field.width for field in fields.values())
    length = max(_BLOCK_VALUES // width, 1)
    for start in range(0, owned, length):
        cells = np.arange(start, min(start + length, owned))
        yield [cell_nodes(mesh, cells), *(field.get(cells) for field in fields.values())]


def _sent_to_first_rank(comm: MPI.Comm, blocks: Iterator[list]) -> Iterator[list[np.ndarray]]:
    if comm.rank > 0:
        for block in blocks:
            comm.ssend(block, 0)
        comm.ssend(None, 0)
        return
    yield from blocks
    for rank in range(1, comm.size):
        while (block := comm.recv(source=rank)) is not None:
            yield block


def _members(index: int, names: Collection[str]) -> list[str]:
    return [f"{index}/nodes.npy", *(f"{index}/values/{name}.npy" for name in names)]


def _write(
    path: Path,
    header: dict[str, object],
    names: Collection[str],
    blocks: Iterator[list[np.ndarray]],
) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with open(partial, "wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                count = 0
                for block in blocks:
                    for name, array in zip(_members(count, names), block, strict=True):
                        with archive.open(name, "w") as member:
                            np.save(member, array.astype("<f8", copy=False), allow_pickle=False)
                    count += 1
                archive.writestr("header.json", json.dumps(header | {"blocks": count}, indent=1))
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    with suppress(OSError):  # Not every file system can flush a folder.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _checked_header(
    archive: zipfile.ZipFile,
    mesh: Mesh,
    fields: Mapping[str, CellValues],
    required: Collection[str],
) -> _Header:
    header, expected = json.loads(archive.read("header.json")), _layout(mesh, fields)
    if header["format"] != _FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    if header["version"] != VERSION:
        raise CheckpointError(
            f"it has version {header['version']}, and this fe_resum reads version {VERSION}. "
            "Upgrade fe_resum"
        )
    if header["mesh"] != expected["mesh"]:
        raise CheckpointError(
            f"it is from another mesh, {header['mesh']}, than this one, {expected['mesh']}. "
            "Load it on the mesh that it was saved on"
        )
    for name, field in fields.items():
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
    if missing := sorted(set(required) - set(header["scalars"])):
        raise CheckpointError(f"it lacks {missing}. Load it into the same kind of problem")
    if not 0 < header["shortest_edge"] < np.inf:
        raise ValueError("its mesh has a collapsed cell")
    scalars = {name: float(value) for name, value in header["scalars"].items()}
    return _Header(
        shortest_edge=header["shortest_edge"], scalars=scalars, blocks=int(header["blocks"])
    )


def _read_block(
    archive: zipfile.ZipFile, index: int, mesh: Mesh, fields: Mapping[str, CellValues]
) -> list[np.ndarray]:
    # Reading a member whole verifies its checksum before NumPy sees any of it.
    members = (io.BytesIO(archive.read(name)) for name in _members(index, fields))
    block = [np.load(member, allow_pickle=False).astype(np.float64) for member in members]
    shapes: list[tuple] = [(len(block[0]), mesh.geometry.cmaps[0].dim, mesh.geometry.dim)]
    shapes += [(len(block[0]), field.width) for field in fields.values()]
    if [array.shape for array in block] != shapes or not all(np.isfinite(a).all() for a in block):
        raise ValueError(f"block {index} is malformed")
    return block
