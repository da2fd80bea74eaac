import io
import os
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import pytest
import ufl
from dolfinx import fem, mesh

import fe_resum as fr
from fe_resum.steppers import progress_bar


class Terminal(io.StringIO):
    def isatty(self):
        return True


Notebook = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})


def decay(**options):
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, 4)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, t = fem.Function(V), fem.Constant(domain, 0.0)
    u.x.array[:] = 1
    return fr.Stepper((fr.Dt(u) + u) * ufl.TestFunction(V) * ufl.dx, u, t, **options)


def screen(text):
    """The lines that a terminal is left with."""
    lines = []
    for line in text.split("\n"):
        shown = ""
        for part in line.split("\r"):
            shown = part + shown[len(part) :]
        lines.append(shown.rstrip())
    return lines


@pytest.mark.parametrize("method", ["series", "shifted", "bdf"])
def test_a_bar_that_is_asked_for_shows_the_method(method, capsys):
    stepper = decay(method=method)
    stepper.solve(3.0, progress=True)
    last = capsys.readouterr().err.splitlines()[-1]
    assert last.startswith("t = 3 of 3") and last.endswith(f"{stepper.stats.steps} steps, {method}")


@pytest.mark.parametrize(
    ("stream", "progress", "long_run", "is_drawn"),
    [
        (Terminal, None, 0, True),
        (Notebook, None, 0, True),
        (io.StringIO, None, 0, False),
        (Terminal, None, 1e3, False),
        (Terminal, False, 0, False),
    ],
)
def test_a_bar_comes_by_itself_in_a_long_run_that_someone_watches(
    monkeypatch, stream, progress, long_run, is_drawn
):
    monkeypatch.setattr(progress_bar, "_LONG_RUN", long_run)
    monkeypatch.setattr(sys, "stderr", shown := stream())
    list(decay().steps(3.0, progress=progress))
    assert ("of 3 |" in shown.getvalue()) == is_drawn
    assert screen(shown.getvalue()) == [""]


def test_the_bar_keeps_out_of_what_the_user_prints(monkeypatch):
    monkeypatch.setattr(sys, "stderr", shown := Terminal())
    stepper = decay(fixed_step=0.5)
    for time in stepper.sample(
        [0.2, 0.7], on_step=lambda _: print("step", file=shown), progress=True
    ):
        print(time, file=shown)
    *printed, bar, last = screen(shown.getvalue())
    assert (printed, last) == (["0.2", "step", "0.7", "step"], "")
    assert bar.startswith("t = 0.7 of 0.7")


def test_a_bad_value_is_refused():
    with pytest.raises(fr.OptionError, match="None, True or False"):
        decay().solve(1.0, progress="yes")


def test_a_terminal_is_seen_through_mpirun(tmp_path):
    module = Path(progress_bar.__file__).with_name("terminal.py")
    script = f"import runpy; print(runpy.run_path({str(module)!r})['on_terminal']())"
    command = [Path(sys.executable).with_name("mpirun"), "-n", "1", sys.executable, "-c", script]
    ours, terminal = os.openpty()
    with open(ours), open(terminal), open(tmp_path / "log", "w") as log:
        found = [
            subprocess.check_output(command, stdin=subprocess.DEVNULL, stderr=stream, timeout=60)
            for stream in (terminal, log)
        ]
    assert found == [b"True\n", b"False\n"]
