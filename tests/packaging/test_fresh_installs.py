"""Installs as a user would, outside the checkout. These need the package index."""

import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from references import LSHAPE_ENERGY

pytestmark = pytest.mark.installs

ROOT = Path(__file__).parents[2]
HEAT = """
import sys
import fe_resum as fr
import numpy as np, ufl
from dolfinx import fem, mesh
from mpi4py import MPI

assert fr.__file__.startswith(sys.prefix) and MPI.COMM_WORLD.size == 2
domain = mesh.create_unit_square(MPI.COMM_WORLD, 6, 6)
V = fem.functionspace(domain, ("Lagrange", 1))
u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
u.x.array[:] = 1
F = ((fr.Dt(u) + u * u) * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
stepper = fr.Stepper(F, u, t, rtol=1e-8)
stepper.solve(1.0)
stepper.save("state.npz")
np.testing.assert_allclose(u.x.array, 1 / 2, rtol=1e-6)
"""


class Environment:
    def __init__(self, folder):
        self.folder, self.bin = folder, folder / "environment" / "bin"
        self.run(sys.executable, "-m", "venv", self.bin.parent)

    def run(self, *command):
        variables = os.environ | {"XDG_CACHE_HOME": str(self.folder / "cache"), "PYTHONPATH": ""}
        if command[0] == self.bin / "pip":
            variables = os.environ
        result = subprocess.run(
            command, cwd=self.folder, env=variables, capture_output=True, text=True, timeout=900
        )
        assert result.returncode == 0, result.stdout + result.stderr
        return result

    def install(self, *arguments):
        """Returns the names of the distributions that pip adds."""
        options = ["--no-compile", "--report", "report.json", "-c", ROOT / "constraints.txt"]
        self.run(self.bin / "pip", "install", *options, *arguments)
        report = json.loads((self.folder / "report.json").read_text())
        return {item["metadata"]["name"].lower().replace("-", "_") for item in report["install"]}

    def solve(self):
        self.run(self.bin / "mpirun", "-n", "2", self.bin / "python", "-c", HEAT)

    def run_the_copied_demo(self):
        self.run(self.bin / "fe-resum", "demos", "copy")
        demo = self.bin / "python", "copy/demos/lshape_ns.py", "--frames", "2"
        result = self.run(self.bin / "mpirun", "-n", "2", *demo)
        assert "t = 2 of 2" in result.stderr
        assert "No picture" in result.stdout and "pip install pyvista" in result.stdout
        run = self.folder / "output/lshape_ns/run-001"
        energy = json.loads((run / "summary.json").read_text())["kinetic energy"]
        assert energy == pytest.approx(LSHAPE_ENERGY["lshape.msh"], rel=1e-4)
        assert (run / "velocity.pvd").read_text().count("<DataSet") == 3


@pytest.fixture
def environment(tmp_path):
    yield Environment(tmp_path)
    shutil.rmtree(tmp_path / "environment")


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    # Built from a copy, so that nothing stale in build/ gets in and nothing is left behind.
    source = tmp_path_factory.mktemp("source")
    for name in ("fe_resum", "demos", "meshes"):
        shutil.copytree(ROOT / name, source / name)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    command = [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "-w", source, source]
    subprocess.run(command, check=True, timeout=900)
    return next(source.glob("*.whl"))


def test_the_wheel_ships_every_source_file(wheel):
    files = (path for path in (ROOT / "fe_resum").rglob("*") if "__pycache__" not in path.parts)
    expected = {str(path.relative_to(ROOT)) for path in files if path.is_file()}
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    assert {name for name in names if not name.startswith("fe_resum-")} == expected
    shared = {name.partition("share/fe_resum/")[2] for name in names if "share/" in name}
    given = [*(ROOT / "demos").iterdir(), *(ROOT / "meshes").iterdir()]
    assert shared == {str(path.relative_to(ROOT)) for path in given if path.is_file()}
    assert "fe_resum/py.typed" in expected


def test_the_wheel_solves_under_mpirun(environment, wheel):
    # What pip would add beside a DOLFINx that it cannot see, such as conda's or Spack's.
    beside = environment.install("--dry-run", f"{wheel}[meshes]")
    assert not [name for name in beside if re.search("mpi|petsc|dolfinx|fenics", name)]
    environment.install(f"{wheel}[dolfinx]")
    environment.solve()
    environment.run_the_copied_demo()


def test_a_git_url_installs_beside_dolfinx_and_solves_under_mpirun(environment):
    environment.install("dolfinx-solver-real")
    assert environment.install(f"git+{ROOT.as_uri()}") <= {
        "fe_resum",
        "mpmath",
        "scipy",
        "tqdm",
    }
    environment.solve()
    environment.install(f"fe_resum[meshes] @ git+file://localhost{ROOT}")
    environment.run_the_copied_demo()
