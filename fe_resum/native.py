"""Compiles the package's C kernels on first use and caches them on disk.

The cache may be shared by unlike machines, be read-only, and have no file locks. A library in it
is never changed or removed, since a process on another machine may have it mapped.

Of the ranks that start together, the one that creates a claim file compiles while the others wait.
"""

import functools
import hashlib
import os
import platform
import re
import secrets
import shlex
import shutil
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import cffi
import numpy as np

from fe_resum.errors import Error

_PACKAGE = Path(__file__).parent
_FLAGS = ["-O3", "-fno-math-errno", "-fopenmp-simd", "-fPIC", "-shared"]
# In seconds. A process that compiles shows that it lives in every interval. One that has been
# silent for the longest wait was killed or stopped.
_LONGEST_WAIT, _POLLING_INTERVAL = 5.0, 0.1
_C_TYPES = {
    np.dtype("float64"): "double[]",
    np.dtype("int32"): "int32_t[]",
    np.dtype("int64"): "int64_t[]",
}

ffi = cffi.FFI()
# Held while a header is declared, which cffi allows only once, and so that no fork copies it held.
_declaring = threading.Lock()
os.register_at_fork(
    before=_declaring.acquire, after_in_parent=_declaring.release, after_in_child=_declaring.release
)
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
    with _declaring:
        for source in reversed(sources):
            _declare(source)
    stem = _cache_folder() / f"{Path(sources[0]).name}-{_build_key(sources)}"
    if (library := _cached(stem)) is not None:
        return library
    with _turn_to_compile(stem):
        library = _cached(stem)
        return _built(sources, stem) if library is None else library


@functools.cache
def _declare(source: str) -> None:
    ffi.cdef(re.sub(r"(?m)^#.*$", "", (_PACKAGE / f"{source}.h").read_text()))


def _cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(home) / "fe_resum"


def _build_key(sources: tuple[str, ...]) -> str:
    """Differs between libraries that cannot stand in for each other."""
    system = platform.system(), platform.machine(), platform.libc_ver(), _instruction_set()
    files = [_PACKAGE / (source + suffix) for source in sources for suffix in (".h", ".c")]
    return _digest(repr((_compiler(), _FLAGS, system)).encode(), *map(Path.read_bytes, files))


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


def _compiler() -> list[str]:
    return shlex.split(os.environ.get("CC") or "cc")


def _instruction_set() -> str | None:
    """The extensions of an x86 or ARM processor under Linux; None elsewhere."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), None)
    return None


def _intact_copies(stem: Path) -> Iterator[Path]:
    """Their names hold their checksums, since to load a file that was cut short may crash."""
    with suppress(OSError):
        for path in sorted(stem.parent.glob(f"{stem.name}-*.so")):
            with suppress(OSError):
                if _digest(path.read_bytes()) in path.name:
                    yield path


def _cached(stem: Path) -> Library | None:
    for path in _intact_copies(stem):
        with suppress(OSError):
            return ffi.dlopen(str(path))
    return None


def _built(sources: tuple[str, ...], stem: Path) -> Library:
    """Compiles, and uses the cache's copy if it can hold one, or else a private one."""
    with tempfile.TemporaryDirectory(prefix="fe_resum-", ignore_cleanup_errors=True) as scratch:
        built = Path(scratch) / f"{stem.name}.so"
        _compile(sources, built)
        with suppress(OSError):  # read-only, full, or over the quota
            _publish(built, stem)
        try:
            library = _cached(stem)
            return ffi.dlopen(str(built)) if library is None else library
        except OSError as error:
            raise Error(
                f"fe_resum cannot load its compiled kernels from {stem.parent} or from a temporary "
                "folder. Set XDG_CACHE_HOME to a folder that is writable and not mounted noexec, "
                f"and check that CC compiles for this machine.\n{error}"
            ) from error


def _publish(built: Path, stem: Path) -> None:
    """Adds a library to the cache in one step, and under no name that is taken."""
    if not os.access(stem.parent, os.W_OK) or any(_intact_copies(stem)):
        return
    name = f"{stem}-{_digest(built.read_bytes())}"
    draft = Path(f"{name}-{secrets.token_hex(8)}.part")
    try:
        shutil.copyfile(built, draft)
        try:
            os.link(draft, f"{name}.so")  # unlike a rename, this replaces nothing
        except OSError:
            if not any(_intact_copies(stem)):  # a damaged file has the name, or there are no links
                draft.rename(draft.with_suffix(".so"))
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def _turn_to_compile(stem: Path) -> Iterator[None]:
    """Waits while another process or thread compiles. That only saves work, so it may fail."""
    claim, done = Path(f"{stem}.claim"), threading.Event()
    if not _claimed(claim):
        yield
        return

    def show_life() -> None:
        with suppress(OSError):
            while not done.wait(_POLLING_INTERVAL):
                os.utime(claim)

    threading.Thread(target=show_life, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        with suppress(OSError):
            claim.unlink()


def _claimed(claim: Path) -> bool:
    """Creates the file, which only one can; the others wait until its owner is done."""
    with suppress(OSError):  # also when the owner removes it
        claim.parent.mkdir(parents=True, exist_ok=True)
        while os.access(claim.parent, os.W_OK):
            with suppress(FileExistsError):
                claim.touch(exist_ok=False)
                return True
            _remove_when_silent(claim)
    return False


def _remove_when_silent(claim: Path) -> None:
    """Watches the file's time for changes, since the machines' clocks need not agree."""
    last_sign, deadline = None, 0.0
    while True:
        with claim.open() as file:  # opening makes a network file system ask its server
            sign = os.fstat(file.fileno()).st_mtime_ns
        if sign != last_sign:
            last_sign, deadline = sign, time.monotonic() + _LONGEST_WAIT
        elif time.monotonic() > deadline:
            return claim.unlink(missing_ok=True)
        time.sleep(_POLLING_INTERVAL)


def _compile(sources: tuple[str, ...], library: Path) -> None:
    files = [str(_PACKAGE / f"{source}.c") for source in sources]
    # Code is tuned only for a processor that the cache can tell from others.
    for tuning in (["-march=native"], []) if _instruction_set() else ([],):
        command = [*_compiler(), *_FLAGS, *tuning, f"-I{_PACKAGE}", *files, "-o", str(library)]
        try:
            result = subprocess.run([*command, "-lm"], capture_output=True, text=True)
        except OSError as error:
            raise Error(
                f"fe_resum needs a C compiler and cannot run {command[0]!r} ({error}). "
                "Install gcc or clang, or name one in the CC environment variable."
            ) from error
        if result.returncode == 0:
            return
    raise Error(
        f"{command[0]} could not compile fe_resum's kernels. Install the C library's headers, "
        f"or name a working compiler in the CC environment variable.\n{result.stderr}"
    )
