import json
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
CAVITY, CYLINDER = (ROOT / "demos" / f"{name}.py" for name in ("cavity", "cylinder"))
QUIET = ("--output", "out", "--no-picture", "--frames", 2)


def results(folder, run):
    return json.loads((folder / f"out/run-{run:03}/summary.json").read_text())


def test_cavity_restarts_on_a_given_mesh_and_stops_at_the_published_state(mpirun, tmp_path):
    mesh = tmp_path / "coarse.geo"
    mesh.write_text((ROOT / "meshes/cavity.geo").read_text().replace("= 17 Using", "= 9 Using"))
    options = *QUIET, "--mesh", mesh, "--reynolds", 100
    mpirun(1, CAVITY, *options, "--end", 2)
    assert not results(tmp_path, 1)["steady"]
    mpirun(1, CAVITY, *options, "--end", 40, "--restart")
    found = results(tmp_path, 2)
    assert found["steady"] and 10 < found["time"] < 25
    # Botella and Peyret 1998.
    extrema = [found[name] for name in ("least u", "greatest v", "least v")]
    assert extrema == pytest.approx([-0.2140424, 0.1795728, -0.2538030], rel=5e-3)


def test_cylinder_finds_the_greatest_drag(mpirun, tmp_path):
    mpirun(1, CYLINDER, *QUIET, "--degree", 2, "--end", 4, "--rtol", 1e-4)
    found = results(tmp_path, 1)
    # John 2004. Degree 2 is quick, and about 1% low on this mesh.
    assert found["greatest drag"] == pytest.approx(2.950921575, rel=0.015)
    assert found["time of greatest drag"] == pytest.approx(3.93625, abs=0.02)
    times, drag, _ = np.loadtxt(tmp_path / "out/run-001/forces.csv", delimiter=",", skiprows=1).T
    assert (times[0], times[-1]) == pytest.approx((0, 4))
    assert drag.max() == pytest.approx(found["greatest drag"])
