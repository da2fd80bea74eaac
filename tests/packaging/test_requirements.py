import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml

import fe_resum as fr
from fe_resum.launch import require_dolfinx

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def names(requirements):
    found = (re.match(r"[\w.-]+", line) for line in requirements)
    return {match[0].lower().replace("_", "-") for match in found if match}


def test_every_requirement_is_pinned_without_an_address():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pins = [line for line in lines if not line.startswith("#")]
    assert all(re.fullmatch(r"[\w.-]+==[\w.]+", pin) for pin in pins)
    for group in (PROJECT["dependencies"], *PROJECT["optional-dependencies"].values()):
        assert names(group) <= names(pins)


def test_the_conda_environment_has_what_the_demos_need():
    listed = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    conda_names = {"gmsh": "python-gmsh", "matplotlib": "matplotlib-base"}
    needed = names(PROJECT["dependencies"] + PROJECT["optional-dependencies"]["demos"])
    assert {conda_names.get(name, name) for name in needed} <= names(listed[:-1])
    assert "fenics-dolfinx=0.11" in listed
    assert listed[-1] == {"pip": ["--editable ."]}


def test_the_image_runs_a_demo_that_exists_as_an_ordinary_user():
    text = (ROOT / "docker" / "Dockerfile").read_text()
    last = dict(re.findall(r"(?m)^([A-Z]+) (.*)$", text))
    command = json.loads(last["CMD"])
    assert last["FROM"].startswith("--platform=linux/amd64 ")
    assert int(last["USER"]) > 0
    assert (ROOT / command[command.index("python") + 1]).is_file()
    assert command[-2:] == ["--output", last["VOLUME"]]


@pytest.mark.parametrize(
    "machine", [("Linux", "aarch64"), ("Darwin", "arm64"), ("Darwin", "x86_64")]
)
def test_the_set_up_stops_at_once_where_there_is_no_wheel(tmp_path, machine):
    (tmp_path / "scripts").mkdir()
    script, uname = tmp_path / "scripts" / "setup.sh", tmp_path / "uname"
    script.write_text((ROOT / "scripts" / "setup.sh").read_text())
    uname.write_text('#!/bin/sh\n[ "$1" = -s ] && echo {} || echo {}\n'.format(*machine))
    uname.chmod(0o755)
    variables = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    result = subprocess.run(["bash", script], env=variables, capture_output=True, text=True)
    assert result.returncode == 1
    assert re.search(f"(?s)x86-64 only.*{' '.join(machine)}.*conda env create", result.stderr)


@pytest.mark.parametrize(
    ("version", "cause"),
    [
        ("0.9.0", "support DOLFINx 0.9.0"),
        ("0.12.0.dev0", "support DOLFINx 0.12.0.dev0"),
        ("0.110.0", "support DOLFINx 0.110.0"),
    ],
)
def test_an_unsupported_dolfinx_is_named(monkeypatch, version, cause):
    other = SimpleNamespace(__version__=version)
    monkeypatch.setitem(sys.modules, "dolfinx", other)
    with pytest.raises(fr.Error, match=f"{cause}.*DOLFINx 0.11"):
        require_dolfinx()


def test_without_dolfinx_the_sums_work_and_the_rest_names_the_remedy():
    script = """
import sys
sys.modules.update(dict.fromkeys(["dolfinx", "mpi4py", "petsc4py", "ufl", "basix", "ffcx"]))
import pytest, scipy.integrate, fe_resum as fr
assert fr.resum([(-1.0) ** k for k in range(8)], "pade")(3.0) == pytest.approx(0.25)
decay = scipy.integrate.solve_ivp(lambda t, y: -y * y, (0, 3), [1.0], method=fr.SeriesSolver)
assert decay.y[0, -1] == pytest.approx(0.25, rel=1e-3)
for name in ("Stepper", "Dt", "dirichletbc", "NavierStokes", "read_mesh"):
    with pytest.raises(ImportError, match=r"needs dolfinx.*\\[dolfinx\\] extra"):
        getattr(fr, name)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=200)
