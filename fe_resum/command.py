"""The command `fe-resum`."""

import argparse
import shlex
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from fe_resum.errors import Error

_BUNDLED = {"demos": (".py",), "meshes": (".geo", ".msh")}


def main(arguments: Sequence[str] | None = None) -> None:
    """Runs the command line."""
    parser = argparse.ArgumentParser(prog="fe-resum", description="Tools of fe_resum.")
    summary = "copy the demos and their meshes into FOLDER; files that are there are kept"
    demos = parser.add_subparsers(required=True).add_parser(
        "demos", help=summary, description=summary
    )
    demos.add_argument("folder", type=Path, metavar="FOLDER")
    folder = parser.parse_args(arguments).folder
    try:
        _copy_demos(folder)
    except Error as error:
        sys.exit(str(error))
    except OSError as error:
        sys.exit(f"Cannot copy the demos to {folder}: {error}. Free some space, or name another.")


def _copy_demos(folder: Path) -> None:
    source, copied = _source(), 0
    for name, suffixes in _BUNDLED.items():
        (folder / name).mkdir(parents=True, exist_ok=True)
        for path in sorted(p for p in (source / name).iterdir() if p.suffix in suffixes):
            target, content = folder / name / path.name, path.read_bytes()
            if _create(target, content):
                copied += 1
            elif not target.is_file() or target.read_bytes() != content:
                print(f"Kept your {target}, which differs from this release's.")
    print(f"Copied {copied} files to {folder}. Try:")
    print(f"  cd {shlex.quote(str(folder))} && mpirun -n 2 python demos/lshape_ns.py")
    if missing := [name for name in ("matplotlib", "pyvista") if find_spec(name) is None]:
        print(f"For their pictures, run: pip install {' '.join(missing)}")


def _create(path: Path, content: bytes) -> bool:
    """Writes a file unless its name is taken, and returns whether it did."""
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        return False
    try:
        path.write_bytes(content)
    except BaseException:
        path.unlink()  # The next try would keep a part of a file.
        raise
    return True


def _source() -> Path:
    """The checkout, or else the place above the package where pip has put the wheel's data."""
    above = Path(__file__).parents
    checkout = [above[1]] if (above[1] / "pyproject.toml").is_file() else []
    for place in (*checkout, *(parent / "share" / "fe_resum" for parent in above)):
        if all((place / name).is_dir() for name in _BUNDLED):
            return place
    raise Error("This installation of fe_resum lacks share/fe_resum/demos. Install it with pip.")
