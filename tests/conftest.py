import os

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Forms compile faster without optimisation, and the tests' meshes are small.
os.environ["XDG_CONFIG_HOME"] = os.path.join(os.path.dirname(__file__), "config")

import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import fe_resum  # loads MPI before any test imports DOLFINx

TESTS = Path(__file__).parent


@pytest.fixture(params=["auto", pytest.param("series", marks=pytest.mark.slow), "bdf"])
def method(request, monkeypatch):
    """Runs a test once with each method as the default of `Stepper`."""
    monkeypatch.setitem(fe_resum.Stepper.__init__.__kwdefaults__, "method", request.param)
    return request.param


@pytest.fixture
def mpirun(tmp_path):
    """Runs `python *arguments` on some ranks in a scratch folder; a hang fails the test."""

    def run(ranks, *arguments, timeout=240, check=True):
        search_path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        launcher = shutil.which("mpirun", path=search_path)
        command = [launcher, "-n", str(ranks), sys.executable, *map(str, arguments)]
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join([str(TESTS), str(TESTS.parent)]),
            "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
        }
        with subprocess.Popen(
            command,
            cwd=tmp_path,
            env=environment,
            text=True,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            start_new_session=True,
        ) as process:
            try:
                output, errors = process.communicate(timeout=timeout)
            except subprocess.TimeoutExpired:
                os.killpg(process.pid, signal.SIGTERM)
                pytest.fail(f"{command} hung:\n" + "\n".join(process.communicate()))
        assert not check or process.returncode == 0, output + errors
        return subprocess.CompletedProcess(command, process.returncode, output, errors)

    return run
