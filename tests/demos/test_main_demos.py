import json
import signal
import subprocess
import sys
import time
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import scipy.linalg
from PIL import Image
from references import LSHAPE_ENERGY

ROOT = Path(__file__).parents[2]
HEAT, BURGERS, LSHAPE = (
    ROOT / "demos" / f"{name}.py" for name in ("heat_gaussian", "burgers_2d", "lshape_ns")
)
QUIET = ("--output", "out", "--no-picture")

# Tayeh 2022, tables 3.6 and 3.7.
BURGERS_TABLE = {
    (0.1, 0.1): (0.96955, 0.09811),
    (0.3, 0.1): (1.14966, 0.14035),
    (0.2, 0.2): (0.86202, 0.16717),
    (0.4, 0.2): (0.97901, 0.17133),
    (0.1, 0.3): (0.66345, 0.26370),
    (0.2, 0.4): (0.58256, 0.32871),
    (0.4, 0.4): (0.76048, 0.32713),
}


def summary(run):
    return json.loads((run / "summary.json").read_text())


def frame_times(path):
    frames = list(ElementTree.parse(path).iter("DataSet"))
    assert all((path.parent / frame.get("file")).exists() for frame in frames)
    return [float(frame.get("timestep")) for frame in frames]


def exact_heat(cells):
    """The demo's P1 system from its stencils, solved by eigenvectors."""
    h, same, shift = 4 / cells, np.eye(cells - 1), np.eye(cells - 1, k=1)
    across, diagonal = np.kron(same, shift) + np.kron(shift, same), np.kron(shift, shift)
    identity = np.kron(same, same)
    mass = h**2 / 12 * (6 * identity + across + across.T + diagonal + diagonal.T)
    rates, modes = scipy.linalg.eigh(4 * identity - across - across.T, mass)
    hill = np.exp(-5 * np.linspace(-2, 2, cells + 1)[1:-1] ** 2)
    u = modes @ (np.exp(-rates) * (modes.T @ mass @ np.kron(hill, hill)))
    return u.max(), h**2 * u.sum()


def test_heat(mpirun, tmp_path):
    mpirun(1, HEAT, *QUIET, "--frames", 4)
    found = summary(tmp_path / "out/run-001")
    assert (found["peak temperature"], found["heat left"]) == pytest.approx(
        exact_heat(30), rel=1e-5
    )
    assert found["factorizations"] == 1
    assert found["steps"] < 25  # The thesis' best.
    assert frame_times(tmp_path / "out/run-001/temperature.pvd") == [0, 0.25, 0.5, 0.75, 1]


def test_burgers(mpirun, tmp_path):
    mpirun(1, BURGERS, *QUIET, "--frames", 1)
    found = summary(tmp_path / "out/run-001")
    for point, velocity in BURGERS_TABLE.items():
        assert found[f"velocity at {point}"] == pytest.approx(velocity, abs=1e-4)


def test_lshape_on_four_ranks_without_a_display(mpirun, tmp_path, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    result, run = mpirun(4, LSHAPE, "--frames", 4), tmp_path / "output/lshape_ns/run-001"
    found = summary(run)
    assert (found["time"], found["ranks"]) == (2, 4)
    assert found["steps"] <= 40
    assert found["kinetic energy"] == pytest.approx(LSHAPE_ENERGY["lshape.msh"], rel=1e-4)
    assert result.stdout.count("kinetic energy") == 1
    assert "t = 2 of 2" in result.stderr
    assert len(frame_times(run / "pressure.pvd")) == 5

    # Every rank's part of the L is drawn, and its missing quarter is not.
    speed = np.asarray(Image.open(run / "lshape_ns.png").convert("RGB"))[30:570, 50:590]
    coloured = np.ptp(speed, axis=2) > 10
    assert coloured.mean() == pytest.approx(0.75, abs=0.04)
    assert not coloured[:250, -250:].any()


def interrupt_lshape(folder, number, *arguments):
    """Signals mpirun once the demo has saved a periodic checkpoint. The end is out of reach."""
    launcher = Path(sys.executable).with_name("mpirun")
    command = [launcher, "-n", "2", sys.executable, LSHAPE, *QUIET, *arguments]
    command += ["--end", "1e4", "--frames", "1", "--checkpoint-every", "0.2"]
    log = folder.parents[1] / "log"
    with log.open("w") as file:
        process = subprocess.Popen(
            command, cwd=log.parent, stdin=subprocess.DEVNULL, stdout=file, stderr=file
        )
    try:
        deadline = time.monotonic() + 240
        while not (folder / "checkpoint.npz").exists():
            assert process.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.02)
        process.send_signal(number)
        assert process.wait(timeout=120) == 128 + number
    finally:
        process.kill()
    output = log.read_text()
    with np.load(folder / "checkpoint.npz") as archive:
        reached = json.loads(archive["header.json"])["scalars"]["time"]
    assert f"Stopped at t = {reached:g} and saved" in output
    assert "Traceback" not in output
    return reached


def test_signals_checkpoint_and_restarts_keep_earlier_output(mpirun, tmp_path):
    runs = [tmp_path / f"out/run-{number:03}" for number in (1, 2, 3, 4)]
    first = interrupt_lshape(runs[0], signal.SIGTERM)
    files = {path: path.read_bytes() for path in runs[0].iterdir()}
    second = interrupt_lshape(runs[1], signal.SIGINT, "--restart")
    assert 0 < first < second
    assert frame_times(runs[1] / "velocity.pvd") == [0]
    for restart in (["--restart"], []):
        mpirun(1, LSHAPE, *QUIET, "--end", second + 0.5, "--frames", 1, *restart)
    assert frame_times(runs[2] / "velocity.pvd") == [0, second + 0.5]
    continued, unbroken = summary(runs[2]), summary(runs[3])
    assert continued["kinetic energy"] == pytest.approx(unbroken["kinetic energy"], rel=1e-4)
    assert files == {path: path.read_bytes() for path in runs[0].iterdir()}


def test_an_unwritable_folder_raises_on_every_rank(mpirun, tmp_path):
    (tmp_path / "file").touch()
    script = f"""
import runpy, sys, pytest, fe_resum as fr
sys.path.insert(0, {str(HEAT.parent)!r})
sys.argv[1:] = ["--cells", "4", "--output", "file/out"]
with pytest.raises(fr.Error, match="Cannot write to file/out.*--output"):
    runpy.run_path({str(HEAT)!r})
"""
    mpirun(2, "-c", script)


def test_a_missing_boundary_is_reported_once_with_the_names(mpirun, tmp_path):
    (tmp_path / "bend.geo").write_text(
        (ROOT / "meshes/lshape.geo").read_text().replace("inlet", "in")
    )
    result = mpirun(2, LSHAPE, "--mesh", "bend.geo", check=False)
    assert result.returncode != 0
    assert result.stderr.count("no boundary 'inlet'") == 1
    assert "'in', 'outlet', 'walls'" in result.stderr
    assert "Traceback" not in result.stderr
