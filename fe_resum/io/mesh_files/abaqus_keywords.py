"""Splits an Abaqus input file into keywords, and knows its types of element."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from fe_resum.errors import MeshError
from fe_resum.io.mesh_files.text import check_utf8, text_of

_SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 6: "prism", 15: "prism"}
# The families of each dimension. The group is the number of nodes, or for beams their order.
_SOLID = re.compile(r"(?:[A-Z]*3D|SC|CSS)(\d+)")
_PLANE = re.compile(r"(?:CPS|CPEG?|[A-Z]*CG?AX|[A-Z]*(?:C|COH)2D|(?:SF)?M3D|R3D|STRI|D?S)(\d)")
_LINE = re.compile(r"(?:T[23]D|RB?2D|RB3D|[A-Z]*C1D|FP[23]D)(\d)")
_BEAM = re.compile(r"(?:B[23]|PIPE[23]|ELBOW3|D?SAX|MG?AX)(\d)")
_WITHOUT_EXTENT = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|D?GAP|DCOUP|JOINT")


@dataclass
class Keyword:
    """A line that starts with a star, and the data lines after it.

    Attributes:
        name: In capitals and without spaces, as are the keys of `options`.
        place: The line and its file, for messages.
    """

    name: str
    options: dict[str, str]
    place: str
    lines: list[str] = field(default_factory=list)

    def option(self, key: str) -> str:
        """The value of an option that must be there."""
        if not self.options.get(key):
            raise MeshError(f"*{self.name} in {self.place} lacks {key}=")
        return self.options[key]

    def rows(self) -> list[list[str]]:
        """The fields of each data line."""
        return [
            [item.strip(' \t"') for item in line.rstrip(", \t").split(",")] for line in self.lines
        ]


def keywords(path: Path) -> list[Keyword]:
    """The keywords of the file and of those that it includes."""
    found: list[Keyword] = []
    for entry in _entries(path, ()):
        if isinstance(entry, Keyword):
            found.append(entry)
        elif found:
            found[-1].lines.append(entry)
    return found


def element_type(name: str) -> tuple[str, int] | None:
    """The shape and the number of nodes, or None for masses, springs and the like."""
    name = name.upper()
    if _WITHOUT_EXTENT.match(name):
        return None
    if match := _BEAM.match(name):
        return "interval", 3 if match[1] == "2" else 2
    if match := _LINE.match(name):
        return "interval", int(match[1])
    if match := _PLANE.match(name):
        return "triangle" if match[1] in "36" else "quadrilateral", int(match[1])
    if match := _SOLID.match(name):
        return _SOLIDS.get(int(match[1]), "hexahedron"), int(match[1])
    raise MeshError(f"it has elements of the unknown type {name}. Use solids, shells or trusses")


def _entries(path: Path, including: tuple[Path, ...]) -> Iterator[Keyword | str]:
    if path.resolve() in including:
        raise MeshError(f"{path.name} includes itself")
    lines = [line.strip() for line in text_of(path).split("\n")]
    numbered = [(n, line) for n, line in enumerate(lines, 1) if line and not line.startswith("**")]
    numbered.reverse()
    while numbered:
        number, line = numbered.pop()
        if not line.startswith("*"):
            yield line
            continue
        while (
            line.endswith(",") and numbered and re.match(r"(?i)[a-z ]+=|generate", numbered[-1][1])
        ):
            line += numbered.pop()[1]
        name, *items = re.findall(r'(?:"[^"]*"|[^,])+', line[1:]) or [""]
        pairs = (item.partition("=") for item in items)
        options = {_plain(key): value.strip(' \t"') for key, _, value in pairs}
        keyword = Keyword(_plain(name), options, f"line {number} of {path.name}")
        if keyword.name in ("NSET", "ELSET", "SURFACE", "NODE", "ELEMENT"):
            check_utf8(line.encode(errors="surrogateescape"), number)
        if keyword.name != "INCLUDE":
            yield keyword
        if keyword.name in ("INCLUDE", "NODE", "ELEMENT") and "INPUT" in options:
            yield from _entries(_included(keyword, path), (*including, path.resolve()))


def _plain(word: str) -> str:
    return "".join(word.upper().split())


def _included(keyword: Keyword, path: Path) -> Path:
    """The file that a keyword names, perhaps as on Windows: in any case and with backslashes."""
    wanted = path.parent / keyword.option("INPUT").replace("\\", "/")
    if wanted.is_file():
        return wanted
    alike = [file for file in wanted.parent.glob("*") if file.name.lower() == wanted.name.lower()]
    if len(alike) != 1:
        raise MeshError(f"{keyword.place} includes {wanted}, which is missing")
    return alike[0]
