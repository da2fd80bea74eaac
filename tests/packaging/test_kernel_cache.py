"""Each kernel is compiled once, and a library in the cache is never touched again."""

import errno
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from fe_resum import Error, native
from fe_resum.numerics.norm import Norm

KERNEL = "numerics/norm"
LOAD = f"from fe_resum import native; native.load('{KERNEL}').triangular_factor"


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    library = tmp_path_factory.mktemp("kernel") / "norm.so"
    native._compile((KERNEL,), library)
    return library


class Cache:
    """An empty cache, with a compiler that logs its calls and copies a ready library."""

    def __init__(self, root, compiled, patch):
        self.folder, self.scratch = root / "cache [1]" / "fe_resum", root / "scratch"
        self._compiler, self._log, self._compiled = root / "cc", root / "calls", compiled
        self.scratch.mkdir()
        self._log.touch()
        self.compile_after("true")
        patch.setenv("XDG_CACHE_HOME", str(self.folder.parent))
        patch.setenv("CC", str(self._compiler))
        patch.setenv("TMPDIR", str(self.scratch))
        patch.setattr(tempfile, "tempdir", None)
        patch.setattr(native, "load", native.load.__wrapped__)  # as in a new process

    def compile_after(self, command):
        self._compiler.write_text(
            f'#!/bin/sh\necho "$@" >> "{self._log}"\n{command}\n'
            f'while [ "$1" != -o ]; do shift; done\ncp "{self._compiled}" "$2"\n'
        )
        self._compiler.chmod(0o755)

    def use(self):
        (triangle,) = Norm(np.ones(2)).factors(np.array([[3.0, 4.0]]))
        assert abs(triangle.item()) == pytest.approx(5)

    @property
    def calls(self):
        return self._log.read_text().splitlines()

    @property
    def files(self):
        """By name, each file's inode and time. Nothing else may be left behind."""
        assert not list(self.scratch.glob("fe_resum*"))
        paths = list(self.folder.glob("*"))
        assert all(path.suffix == ".so" for path in paths)
        return {path.name: (path.stat().st_ino, path.stat().st_mtime_ns) for path in paths}


@pytest.fixture
def cache(tmp_path, compiled, monkeypatch):
    return Cache(tmp_path, compiled, monkeypatch)


def failing(code):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    return fail


def in_threads(function, count=4):
    start = threading.Barrier(count)
    with ThreadPoolExecutor(count) as pool:
        list(pool.map(lambda _: (start.wait(), function()), range(count)))


def test_processes_that_start_together_compile_once(cache):
    cache.compile_after("sleep 1")
    processes = [subprocess.Popen([sys.executable, "-c", LOAD]) for _ in range(3)]
    assert [process.wait(timeout=120) for process in processes] == [0, 0, 0]
    assert len(cache.calls) == len(cache.files) == 1


def test_threads_wait_for_a_slow_compiler_and_declare_once(cache, monkeypatch):
    monkeypatch.setattr(native, "ffi", native.cffi.FFI())
    monkeypatch.setattr(native, "_declare", native.functools.cache(native._declare.__wrapped__))
    monkeypatch.setattr(native, "_LONGEST_WAIT", 1.0)
    cache.compile_after("sleep 1.5")
    in_threads(cache.use)
    assert len(cache.calls) == len(cache.files) == 1


@pytest.mark.parametrize("has_links", [True, False])
def test_a_late_builder_leaves_the_first_library_alone(cache, compiled, monkeypatch, has_links):
    if not has_links:
        monkeypatch.setattr(os, "link", failing(errno.EPERM))
    cache.use()
    before, copies = cache.files, native._intact_copies
    # A network file system may hide a new file until an attempt to create it.
    stale = iter([[]])
    monkeypatch.setattr(native, "_intact_copies", lambda stem: next(stale, copies(stem)))
    native._publish(compiled, cache.folder / next(iter(before)).rsplit("-", 2 - has_links)[0])
    cache.use()
    assert cache.files == before
    assert len(cache.calls) == len(before) == 1


def test_the_claim_of_a_killed_process_is_removed(cache, monkeypatch):
    cache.compile_after("kill -9 $PPID; exit")
    assert subprocess.run([sys.executable, "-c", LOAD]).returncode == -9
    assert [path.suffix for path in cache.folder.iterdir()] == [".claim"]
    shutil.rmtree(*cache.scratch.glob("fe_resum*"))
    cache.compile_after("true")
    monkeypatch.setattr(native, "_LONGEST_WAIT", 0.2)
    cache.use()
    assert len(cache.files) == 1


def test_a_read_only_cache_is_used_and_a_missing_kernel_leaves_nothing(cache, monkeypatch):
    cache.use()
    before = cache.files
    monkeypatch.setattr(os, "access", lambda *_: False)  # root may write anywhere
    cache.use()
    assert len(cache.calls) == 1
    monkeypatch.setattr(native, "_instruction_set", lambda: "flags: other")
    cache.use()
    assert len(cache.calls) == 2
    assert cache.files == before


@pytest.mark.parametrize(
    ("owner", "name", "code"), [(shutil, "copyfile", errno.EDQUOT), (Path, "mkdir", errno.EROFS)]
)
def test_a_cache_that_takes_nothing_is_done_without(cache, monkeypatch, owner, name, code):
    monkeypatch.setattr(owner, name, failing(code))
    cache.use()
    assert not cache.files


def test_a_library_that_was_cut_short_is_neither_loaded_nor_replaced(cache, compiled):
    cache.use()
    (path,) = cache.folder.iterdir()
    path.unlink()  # this process has it mapped
    path.write_bytes(compiled.read_bytes()[:5000])
    damaged = cache.files
    cache.use()
    cache.use()
    assert damaged.items() < cache.files.items()
    assert len(cache.calls) == len(cache.files) == 2


def test_each_processor_has_its_own_library_and_an_unknown_one_is_not_tuned_for(cache, monkeypatch):
    for found in 2 * ["flags: sse2", "flags: sse2 avx512f", None]:
        monkeypatch.setattr(native, "_instruction_set", lambda found=found: found)
        cache.use()
    assert ["-march=native" in call for call in cache.calls] == [True, True, False]
    assert len(cache.files) == 3


def test_a_compiler_that_cannot_tune_still_serves(cache):
    cache.compile_after('case "$*" in *-march=native*) exit 1;; esac')
    cache.use()
    assert len(cache.files) == 1


def test_failures_name_the_remedy_and_leave_nothing(cache, monkeypatch):
    cache.compile_after("echo no headers >&2; exit 1")
    with pytest.raises(Error, match=r"(?s)could not compile.*no headers"):
        cache.use()
    assert not cache.files
    cache.compile_after("true")
    monkeypatch.setattr(native.ffi, "dlopen", failing(errno.EPERM))
    for _ in range(2):
        with pytest.raises(Error, match="noexec"):
            cache.use()
    assert len(cache.files) == 1
