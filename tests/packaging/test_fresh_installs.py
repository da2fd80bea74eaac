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

    def install(self, *arguments):
        """Returns the names of the distributions that pip adds."""
        options = ["--no-compile", "--report", "report.json", "-c", ROOT / "constraints.txt"]
        self.run(self.bin / "pip", "install", *options, *arguments)
        report = json.loads((self.folder / "report.json").read_text())
        return {item["metadata"]["name"].lower().replace("-", "_") for item in report["install"]}

    def solve(self):
        self.run(self.bin / "mpirun", "-n", "2", self.bin / "python", "-c", HEAT)


@pytest.fixture
def environment(tmp_path):
    yield Environment(tmp_path)
    shutil.rmtree(tmp_path / "environment")


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    # Built from a copy, so that nothing stale in build/ gets in and nothing is left behind.
    source = tmp_path_factory.mktemp("source")
    shutil.copytree(ROOT / "fe_resum", source / "fe_resum")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    command = [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "-w", source, source]
    subprocess.run(command, check=True, timeout=900)
    return next(source.glob("*.whl"))


def test_the_wheel_ships_every_source_file(wheel):
    files = (path for path in (ROOT / "fe_resum").rglob("*") if "__pycache__" not in path.parts)
    expected = {str(path.relative_to(ROOT)) for path in files if path.is_file()}
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info" not in name} == expected
    assert "fe_resum/py.typed" in expected


def test_the_wheel_solves_under_mpirun(environment, wheel):
    # What pip would add beside a DOLFINx that it cannot see, such as conda's or Spack's.
    beside = environment.install("--dry-run", f"{wheel}[meshes]")
    assert not [name for name in beside if re.search("mpi|petsc|dolfinx|fenics", name)]
    environment.install(f"{wheel}[dolfinx]")
    environment.solve()


def test_a_git_url_installs_beside_dolfinx_and_solves_under_mpirun(environment):
    environment.install("dolfinx-solver-real")
    assert environment.install(f"git+{ROOT.as_uri()}") <= {
        "fe_resum",
        "mpmath",
        "scipy",
    }
    environment.solve()
