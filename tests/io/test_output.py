import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from output_cases import check_line, frames, growth

import fe_resum as fr

CASES = Path(__file__).with_name("output_cases.py")


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Killed(BaseException):
    pass


def test_fields_a_full_disk_and_a_signal_to_one_rank(mpirun):
    assert mpirun(2, CASES).stderr.count("Stopped at t = 3 and saved") == 1


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 3])
def test_every_kind_of_field(mpirun, tmp_path, ranks):
    mpirun(ranks, CASES, "further")
    assert (tmp_path / "hexahedron stress.png").exists()


def thermostat(**options):
    """Changes a Constant and a Function in the body, and the state in an event's callback."""
    stepper, u, t, rate, source = growth(max_step=0.7)
    output = fr.Output(stepper, "out", **options)

    def kick(_):
        u.x.array[:] += 100

    events = [fr.Event(lambda: float(t.value), 2.5, callback=kick)]
    for phase in ([0, 1, 2], [2, 3, 4]):
        for now in output.sample(phase, events=events):
            rate.value += 1
            source.x.array[:] += 10 * now
    return output.folder


@pytest.mark.filterwarnings("ignore:.*are skipped")
@pytest.mark.parametrize(
    ("every", "stride"),
    [(0, 17), *(pytest.param(every, 1, marks=pytest.mark.slow) for every in (0, np.inf))],
)
def test_a_run_that_dies_at_any_file_goes_on_as_an_unbroken_one(monkeypatch, every, stride):
    """The slopes are 2, 13, 34 and 65, and the kick adds 100."""
    replace, left = Path.replace, np.inf

    def dying(path, target):
        nonlocal left
        if (left := left - 1) < 0:
            raise Killed
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", dying)
    monkeypatch.setattr(os, "fsync", lambda _: None)
    for first in range(0, 44 if every == 0 else 20, stride):
        shutil.rmtree("out", ignore_errors=True)
        for left in (first, (5 * first) % 11, np.inf):  # noqa: B007
            try:
                folder = thermostat(restart=True, checkpoint_every=every)
            except Killed:
                continue
        for earlier in set(Path("out").iterdir()) - {folder}:
            shutil.rmtree(earlier)
        found = {now: grid["u"].mean() for now, grid in frames(folder / "u.pvd")}
        assert found == pytest.approx({0: 0, 1: 2, 2: 15, 3: 149, 4: 214}), first


KILLED = """
import sys
sys.path.insert(0, {folder!r})
import fe_resum as fr
from output_cases import growth
output = fr.Output(growth(max_step=3)[0], "out", restart=True, checkpoint_every=0.05)
output.solve(range(int(sys.argv[1])))
"""


@pytest.mark.slow
def test_kill_9_and_restarts_on_other_ranks_give_one_series(mpirun):
    script, random = KILLED.format(folder=str(CASES.parent)), np.random.default_rng(0)
    launcher = Path(sys.executable).with_name("mpirun")
    for number, ranks in enumerate((2, 1, 3, 2), 1):
        folder, deadline = Path(f"out/run-{number:03}"), time.monotonic() + 120
        report = f"import os; open(f'{number}-{{os.getpid()}}.pid', 'w').close()\n"
        command = [launcher, "-n", str(ranks), sys.executable, "-c", report + script, "100000"]
        with subprocess.Popen(command, stdin=subprocess.DEVNULL) as job:
            while not ((folder / "u.pvd").exists() and (folder / "checkpoint.npz").exists()):
                assert job.poll() is None and time.monotonic() < deadline
                time.sleep(0.01)
            time.sleep(random.uniform(0.2, 0.6))
            rank = min(Path().glob(f"{number}-*.pid"))
            os.kill(int(rank.stem.split("-")[1]), signal.SIGKILL)  # mpirun then kills the rest
        count = (folder / "u.pvd").read_text().count("<DataSet")
        check_line(folder, range(count))
    mpirun(2, "-c", script, count + 5)
    check_line(Path("out/run-005"), range(count + 5))


def test_a_restart_without_hard_links_and_with_deleted_frames(monkeypatch):
    first = fr.Output(growth()[0], "out")
    first.solve([0, 1, 2])
    (first.folder / "u000001.pvtu").unlink()
    second = fr.Output(growth()[0], "out", restart=first.folder)
    second.solve(range(4))
    check_line(second.folder, [0, 2, 3])

    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    for end in (5, 6):
        last = fr.Output(growth()[0], "out", restart=True)
        last.solve(range(end))
    check_line(last.folder, [0, 2, 3, 4, 5])


def test_a_second_run_changes_nothing_of_the_first():
    stepper, u, t, *_ = growth()
    first = fr.Output(stepper, "out")
    assert first.solve([0, 1, 5], events=[fr.Event(lambda: float(t.value), 1.5)]) == pytest.approx(
        1.5
    )
    t.value, u.x.array[:] = 0, 0
    with pytest.raises(fr.OptionError, match="Make a new Output"):
        first.solve([0, 1])
    second = fr.Output(stepper, "out")
    second.solve([0.5, 0.5, 0.7])
    check_line(first.folder, [0, 1, 1.5])
    check_line(second.folder, [0.5, 0.7])
    stepper.load(first.folder / "checkpoint.npz")
    assert u.x.array == pytest.approx(1.5)


def test_a_plain_checkpoint_begins_a_series_and_one_past_the_end_warns():
    stepper = growth()[0]
    stepper.solve(2.0)
    stepper.save("state.npz")
    output = fr.Output(growth()[0], "out", restart="state.npz")
    with pytest.warns(UserWarning, match="already at t = 2"):
        output.solve([0, 1])
    output.solve(range(4))
    check_line(output.folder, [2, 3])


def test_unnamed_fields_get_files_of_their_own():
    stepper, u, _, _, source = growth()
    output = fr.Output(stepper, "out", [u, source])
    output.solve([1.0])
    means = [next(frames(output.folder / f"f_{k}.pvd"))[1][f"f_{k}"].mean() for k in (0, 1)]
    assert means == pytest.approx([1, 0])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"fields": []}, "fields must be"),
        ({"fields": "u"}, "fields must be"),
        ({"checkpoint_every": np.nan}, "checkpoint_every must be"),
        ({"restart": 3}, "restart must be"),
        ({"restart": "absent.npz"}, "no checkpoint absent.npz"),
    ],
)
def test_bad_options_are_refused_before_a_folder_is_made(options, cause):
    with pytest.raises(fr.Error, match=cause):
        fr.Output(growth()[0], "out", **options)
    assert not Path("out").exists()


def test_plot_keeps_an_earlier_picture_and_names_a_missing_package(monkeypatch):
    u = growth()[1]
    u.interpolate(lambda x: x[0] ** 2)
    first = fr.plot(u, "u.png")
    with pytest.warns(UserWarning, match=r"is now u\.1\.png"):
        second = fr.plot({"other": u}, "u.png")
    assert (Path("u.1.png").read_bytes(), Path("u.png").read_bytes()) == (first, second)
    monkeypatch.setitem(sys.modules, "pyvista", None)
    with pytest.raises(fr.Error, match="pip install pyvista"):
        fr.plot(u)
