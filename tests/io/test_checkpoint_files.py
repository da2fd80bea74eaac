import json
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

from mpi4py import MPI

import checkpoint_cases as cases
import numpy as np
import pytest
from dolfinx import fem, mesh

import fe_resum as fr
from fe_resum.io.checkpoint import read_checkpoint, write_checkpoint

HERE = Path(__file__).parent
SELF = MPI.COMM_SELF


def square(cells=(3, 2), kind=("Lagrange", 2), **options):
    domain = mesh.create_unit_square(SELF, *cells, **options)
    return fem.Function(fem.functionspace(domain, kind))


def assert_refused(path, functions, message, required=()):
    for function in functions.values():
        function.x.array[:] = 7
    with pytest.raises(fr.CheckpointError, match=message):
        read_checkpoint(path, functions, required)
    assert all((function.x.array == 7).all() for function in functions.values())


@pytest.fixture
def saved(tmp_path):
    write_checkpoint(tmp_path / "state", {"u": cases.fill(square())}, {"time": 0.5})
    return tmp_path / "state"


def test_every_space_moves_between_rank_counts_and_numberings(mpirun, tmp_path):
    cases.write_all(dict(cases.meshes(SELF, seed=1)), tmp_path / "from1")
    mpirun(3, HERE / "checkpoint_cases.py")
    domains = dict(cases.meshes(SELF, seed=3))
    cases.read_all(domains, tmp_path / "from3")
    cases.read_points(domains, tmp_path / "from3")


def test_quadrature_fields_from_the_first_release():
    fields = cases.point_functions(mesh.create_unit_square(SELF, 1, 1))
    whole = {
        name: fem.Function(fields[name].function_space) for name in ("scalar", "mixed", "real")
    }
    read_checkpoint(HERE / "version1_points.npz", whole)
    for name, function in whole.items():
        np.testing.assert_allclose(function.x.array, fields[name].x.array)
    assert_refused(HERE / "version1_half.npz", {"u": fields["vector"]}, "'u'.*did not save")


def test_values_and_numbers_come_back_exactly(tmp_path):
    u, numbers = square(), {"time": 0.1 + 0.2, "step": float("inf")}
    point_values = cases.quadrature_function(u.function_space.mesh)
    written = {"u": u, "history": point_values}
    for function in written.values():
        function.x.array[:] = np.random.default_rng(0).normal(size=function.x.array.size)
    write_checkpoint(tmp_path / "new" / "state", written, numbers)
    loaded = {name: fem.Function(function.function_space) for name, function in written.items()}
    assert read_checkpoint(tmp_path / "new" / "state", loaded) == numbers
    assert all(np.array_equal(loaded[name].x.array, written[name].x.array) for name in written)
    assert [path.name for path in (tmp_path / "new").iterdir()] == ["state"]


def test_version_1_stays_readable():
    domain = mesh.create_unit_square(SELF, 2, 2)
    loaded = {
        "u": fem.Function(fem.functionspace(domain, ("Lagrange", 3, (2,)))),
        "flux": fem.Function(fem.functionspace(domain, ("RT", 2))),
    }
    assert read_checkpoint(HERE / "version1.npz", loaded) == {"time": 0.25}
    for function in loaded.values():
        expected = cases.fill(fem.Function(function.function_space))
        np.testing.assert_allclose(function.x.array, expected.x.array, atol=1e-13)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"cells": (3, 3)}, "another mesh"),
        ({"cells": (2, 3)}, "another mesh"),
        ({"diagonal": mesh.DiagonalType.left}, "another mesh"),
        ({"cells": (4, 3), "cell_type": mesh.CellType.quadrilateral}, "another mesh"),
        ({"kind": ("Lagrange", 1, (2,))}, "other fields or spaces"),
        ({"kind": ("DG", 2)}, "other fields or spaces"),
    ],
)
def test_another_mesh_or_space_is_refused(saved, other, message):
    assert_refused(saved, {"u": square(**other)}, message)


def test_other_fields_and_missing_numbers_are_refused(saved):
    u = square()
    assert_refused(saved, {"u": u, "velocity": u.copy()}, "other fields")
    assert_refused(saved, {"u": u}, "lacks.*step", required=["time", "step"])


def test_a_moved_node_is_refused_but_rounding_is_not(saved):
    u = square()
    x = u.function_space.mesh.geometry.x
    x[:, :2] += 3e-16
    assert read_checkpoint(saved, {"u": u}) == {"time": 0.5}
    x[5, 0] += 1e-6
    assert_refused(saved, {"u": u}, "another mesh")


def test_a_newer_version_is_refused(saved, tmp_path):
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(tmp_path / "newer", "w") as new:
        new.writestr(
            "header.json", json.dumps(json.loads(old.read("header.json")) | {"version": 2})
        )
    assert_refused(tmp_path / "newer", {"u": square()}, "version 2.*Upgrade")


def test_damage_is_refused_or_harmless(saved, tmp_path):
    whole, u, path = saved.read_bytes(), square(), tmp_path / "damaged"
    assert_refused(path, {"u": u}, "No such file")
    for length in range(0, len(whole), 97):
        path.write_bytes(whole[:length])
        assert_refused(path, {"u": u}, "damaged")
    expected, refusals = cases.fill(square()).x.array, 0
    for place in range(0, len(whole), 11):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        u.x.array[:] = 7
        try:
            assert read_checkpoint(path, {"u": u}) == {"time": 0.5}
            assert np.array_equal(u.x.array, expected)
        except fr.CheckpointError:
            refusals += 1
            assert (u.x.array == 7).all()
    assert refusals > 0.8 * len(whole) / 11


def test_nan_does_not_replace_a_good_checkpoint(saved):
    before, u = saved.read_bytes(), square()
    u.x.array[3] = np.nan
    with pytest.raises(fr.CheckpointError, match="NaN"):
        write_checkpoint(saved, {"u": u}, {})
    assert saved.read_bytes() == before


def test_a_kill_during_a_save_leaves_the_previous_checkpoint(saved):
    script = f"""
import os, signal, fe_resum, numpy
from test_checkpoint_files import square, write_checkpoint
def save_and_die(*arguments, save=numpy.save, **options):
    save(*arguments, **options)
    os.kill(os.getpid(), signal.SIGKILL)
numpy.save = save_and_die
write_checkpoint({str(saved)!r}, {{"u": square()}}, {{"time": 9.0}})
"""
    before = saved.read_bytes()
    result = subprocess.run([sys.executable, "-c", script], cwd=HERE, timeout=120)
    assert result.returncode == -signal.SIGKILL
    assert list(saved.parent.glob("state.*.partial"))
    assert saved.read_bytes() == before


def test_every_rank_raises(mpirun):
    script = """
import resource, signal, pathlib, fe_resum as fr, pytest
from mpi4py import MPI
from dolfinx import fem, mesh
from fe_resum.io.checkpoint import read_checkpoint, write_checkpoint
domain = mesh.create_unit_square(MPI.COMM_WORLD, 30, 30)
u = fem.Function(fem.functionspace(domain, ("P", 1)))
write_checkpoint("state", {"u": u}, {"time": 1.0})
with pytest.raises(fr.CheckpointError, match="writable folder"):
    write_checkpoint("state/inside", {"u": u}, {})
with pytest.raises(fr.CheckpointError, match="No such file"):
    read_checkpoint("absent", {"u": u})

# The disk fills up while other ranks still have blocks to send.
resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
with pytest.raises(fr.CheckpointError, match="too large"):
    write_checkpoint("state", {"u": u}, {"time": 2.0})
assert [path.name for path in pathlib.Path().iterdir()] == ["state"]
assert read_checkpoint("state", {"u": u}) == {"time": 1.0}

u.x.array[:] = 7
domain.geometry.x[0, 0] += 1e-3 * (domain.comm.rank == 1)
with pytest.raises(fr.CheckpointError, match="another mesh"):
    read_checkpoint("state", {"u": u})
assert (u.x.array == 7).all()
"""
    mpirun(2, "-c", script)
