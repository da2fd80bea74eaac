import json
from pathlib import Path

import pytest

DEMOS = Path(__file__).parents[2] / "demos"


@pytest.fixture
def demo(mpirun, tmp_path):
    def run(name, *arguments):
        mpirun(1, DEMOS / f"{name}.py", "--output", "out", "--no-picture", *arguments)
        return json.loads((tmp_path / "out/run-001/summary.json").read_text())

    return run


def test_allen_cahn_disc_shrinks_by_curvature(demo):
    found = demo("allen_cahn", "--frames", 10)
    sharp = found["the same for a sharp interface"]
    assert found["half the area is left at"] == pytest.approx([sharp], rel=0.02)
    assert found["greatest change of energy between frames"] < 0


@pytest.mark.parametrize("method", ["auto", "series"])
def test_cahn_hilliard_keeps_mass_and_loses_energy(demo, method):
    found = demo("cahn_hilliard", "--cells", 16, "--width", 0.04, "--method", method)
    first, last = found["first and last energy"]
    assert found["drift of mass"] < 1e-11
    assert found["greatest change of energy between frames"] < 0
    assert last < 0.8 * first
    assert found["methods"][-1][0] == ("series" if method == "series" else "bdf")
    assert found["factorizations"] == 1 or method == "auto"


def test_elastic_beam_keeps_its_energy(demo):
    found = demo("elastodynamics", "--cells", 2, "--rtol", 1e-7)
    lowest, highest = found["lowest and highest tip deflection"]
    assert found["drift of energy"] < 1e-7
    assert lowest < -0.25 and highest > 0.25  # More than the beam is thick.
