"""Undoes what editors, shells and compression do to a file, for every format."""

import codecs
import gzip
import re
from pathlib import Path
from xml.etree import ElementTree

from fe_resum.errors import MeshError

# The mark of UTF-32 starts with that of UTF-16, so it comes first. Without a mark, the zero bytes
# of the first characters tell.
_WIDE_ENCODINGS = {
    rb"\xff\xfe\0\0|\0\0\xfe\xff": "utf-32",
    rb"\xff\xfe|\xfe\xff": "utf-16",
    rb"(?:[\t-~]\0){4}": "utf-16-le",
    rb"(?:\0[\t-~]){4}": "utf-16-be",
}
_DECLARATION = re.compile(rb"""\s*<\?xml(?:[^>]*?encoding\s*=\s*["']([\w.-]+))?[^>]*>""", re.I)


def ending_of(path: Path) -> str:
    """The ending that names the format, in lower case and without any `.gz`."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def content_of(path: Path) -> bytes:
    """The file unpacked, and without marks. UTF-16 and UTF-32 text becomes UTF-8."""
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        content = gzip.decompress(content)
    for start, encoding in _WIDE_ENCODINGS.items():
        if re.match(start, content):
            content = content.decode(encoding).encode()
            break
    while content.startswith(codecs.BOM_UTF8):
        content = content.removeprefix(codecs.BOM_UTF8)
    if not content or content.isspace():
        raise MeshError("the file is empty")
    if content.startswith(b"version https://git-lfs"):
        raise MeshError("it is only a Git LFS pointer. Fetch the mesh with git lfs pull")
    return content


def with_plain_lines(text: bytes) -> bytes:
    """The text with Unix line ends and ordinary spaces, and without the end mark of DOS."""
    text = text.replace("\N{NO-BREAK SPACE}".encode(), b" ")
    return re.sub(rb"\r+\n|\r", b"\n", text).rstrip(b"\x1a")


def text_of(path: Path) -> str:
    """A text file, in which comments may be in any code page. See `check_utf8` for names."""
    return with_plain_lines(content_of(path)).decode(errors="surrogateescape")


def check_utf8(text: bytes, first_line: int = 1) -> None:
    """Refuses text in a code page, which cannot be told from the others."""
    try:
        text.decode()
    except UnicodeDecodeError as error:
        line = text[: error.start].count(b"\n") + first_line
        raise MeshError(f"line {line} is not UTF-8 text. Save it in that encoding") from error


def without_declaration(content: bytes) -> bytes:
    """XML as UTF-8. An editor changes the encoding, but not the line that declares it."""
    if not (declaration := _DECLARATION.match(content)):
        return content
    content = b"\n" * declaration[0].count(b"\n") + content[declaration.end() :]
    declared = (declaration[1] or b"utf").decode().lower()
    return content if declared.startswith("utf") else content.decode(declared).encode()


def xml_root(path: Path) -> ElementTree.Element:
    """The root element of an XML file."""
    text = without_declaration(content_of(path)).rstrip(b"\x1a")
    try:
        # Only comments and labels can hold other letters than ASCII.
        return ElementTree.fromstring(text.decode(errors="replace"))
    except ElementTree.ParseError as error:
        raise MeshError(f"{path.name} is truncated, or is not XML ({error})") from error
