"""Processes that start together compile each kernel once."""

import errno
import fcntl
import os
import subprocess
import sys

from fe_resum import native

LOAD = "from fe_resum import native; native.load('numerics/norm').triangular_factor"


def test_processes_that_start_together_compile_once(tmp_path):
    compiler, log = tmp_path / "cc", tmp_path / "calls"
    compiler.write_text(f'#!/bin/sh\necho call >> "{log}"\nsleep 1\nexec cc "$@"\n')
    compiler.chmod(0o755)
    variables = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "CC": str(compiler)}
    processes = [subprocess.Popen([sys.executable, "-c", LOAD], env=variables) for _ in range(3)]
    assert [process.wait(timeout=120) for process in processes] == [0, 0, 0]
    assert log.read_text() == "call\n"


def test_a_file_system_without_locks_still_compiles(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(native, "_cache_folder", lambda: tmp_path)
    assert native.load.__wrapped__("numerics/norm").triangular_factor
    assert len(list(tmp_path.glob("*.so"))) == 1


def test_a_lock_that_is_never_released_does_not_hang(tmp_path, monkeypatch):
    def busy(*_):
        raise BlockingIOError

    monkeypatch.setattr(fcntl, "flock", busy)
    monkeypatch.setattr(native, "_cache_folder", lambda: tmp_path)
    monkeypatch.setattr(native, "_LONGEST_WAIT", 0.1)
    assert native.load.__wrapped__("numerics/norm").triangular_factor
    assert len(list(tmp_path.glob("*.so"))) == 1
