"""Compiles the package's C kernels on first use and caches them on disk."""

import fcntl
import functools
import hashlib
import os
import platform
import re
import shlex
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import cffi
import numpy as np

from fe_resum.errors import Error

_PACKAGE = Path(__file__).parent
_FLAGS = ["-O3", "-fno-math-errno", "-fopenmp-simd", "-fPIC", "-shared"]
# In seconds. A compilation takes a few; a process that holds the lock much longer has been stopped.
_LONGEST_WAIT, _POLLING_INTERVAL = 60.0, 0.05
_C_TYPES = {
    np.dtype("float64"): "double[]",
    np.dtype("int32"): "int32_t[]",
    np.dtype("int64"): "int64_t[]",
}

ffi = cffi.FFI()
# Memory that C can read, and a set of C functions. cffi makes their attributes at run time.
type CData = cffi.FFI.CData
type Library = cffi.api.FFILibrary


def pointer(array: np.ndarray) -> CData:
    """A C pointer to a contiguous array, which it keeps alive."""
    if not array.flags.c_contiguous:
        raise ValueError("C kernels take contiguous arrays")
    return ffi.from_buffer(_C_TYPES[array.dtype], array)


@functools.cache
def load(*sources: str) -> Library:
    """The shared library built from C files given relative to the package, without suffix.

    Each `name.c` has a `name.h` that declares what Python may call, in C that cffi can parse
    once preprocessor lines are dropped. A source comes before those whose headers it includes.
    """
    for source in reversed(sources):
        _declare(source)
    digest = hashlib.sha256(repr((_compiler(), _FLAGS, _processor())).encode())
    for source in sources:
        for suffix in (".h", ".c"):
            digest.update((_PACKAGE / (source + suffix)).read_bytes())
    library = _cache_folder() / f"{Path(sources[0]).name}-{digest.hexdigest()[:20]}.so"
    with suppress(OSError):
        return ffi.dlopen(str(library))
    with _turn_to_compile(library):
        with suppress(OSError):
            return ffi.dlopen(str(library))
        _compile(sources, library)
    return ffi.dlopen(str(library))


@contextmanager
def _turn_to_compile(library: Path) -> Iterator[None]:
    """Waits while another process builds a library. The lock only saves work, so it may fail."""
    deadline = time.monotonic() + _LONGEST_WAIT
    with ExitStack() as held:
        with suppress(OSError):  # some cluster file systems have no locks
            lock = held.enter_context(library.with_suffix(".lock").open("a"))
            while time.monotonic() < deadline:
                with suppress(BlockingIOError):
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(_POLLING_INTERVAL)
        yield


@functools.cache
def _declare(source: str) -> None:
    ffi.cdef(re.sub(r"(?m)^#.*$", "", (_PACKAGE / f"{source}.h").read_text()))


def _compiler() -> list[str]:
    return shlex.split(os.environ.get("CC") or "cc")


def _processor() -> str:
    """Identifies the instruction set, since unlike cluster nodes may share one cache."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return platform.machine()


@functools.cache
def _cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(home) / "fe_resum"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    except OSError:
        pass
    return Path(tempfile.mkdtemp(prefix="fe_resum-"))


def _compile(sources: tuple[str, ...], library: Path) -> None:
    files = [str(_PACKAGE / f"{source}.c") for source in sources]
    # The rename is atomic, so no process sees half a library.
    with tempfile.TemporaryDirectory(dir=library.parent) as scratch:
        built = Path(scratch) / library.name
        for tuning in (["-march=native"], []):
            command = [*_compiler(), *_FLAGS, *tuning, f"-I{_PACKAGE}", *files, "-o", str(built)]
            try:
                result = subprocess.run([*command, "-lm"], capture_output=True, text=True)
            except OSError as error:
                raise Error(
                    f"fe_resum needs a C compiler and cannot run {command[0]!r} ({error}). "
                    "Install gcc or clang, or name one in the CC environment variable."
                ) from error
            if result.returncode == 0:
                built.replace(library)
                return
    raise Error(
        f"{command[0]} could not compile fe_resum's kernels. Install the C library's headers, "
        f"or name a working compiler in the CC environment variable.\n{result.stderr}"
    )
