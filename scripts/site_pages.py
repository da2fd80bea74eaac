"""MkDocs hooks. They add what the site needs, so that the pages themselves stay plain Markdown.

The README becomes the home page. Each demo and each name in docs/api.md gets a page. Formulas
become MathML, which a browser typesets without a script or a connection.
"""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
_RESULTS = {
    "read_mesh": "io.meshes.MeshData",
    "resum": "summation.resum.Resummed",
    "diagnose": "summation.diagnostics.Diagnosis",
}
_NAME = re.compile(r"`([\w.]+)`")
_ROW = re.compile(r"(?m)^\| (`.*`) \| (.*) \|$")
_FORMULA = re.compile(r'(?s)<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>')


def on_config(config: MkDocsConfig) -> None:
    """Lists the reference pages below the API's overview."""
    section = next(entry["API"] for entry in config.nav if "API" in entry)
    for purpose, names in _public_names().items():
        pages = [{name: f"reference/{name}.md"} for name in names]
        section.append({purpose[0].upper() + purpose[1:]: pages})


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Adds the pages that have no file in docs/."""
    pages = {"index.md": (ROOT / "README.md").read_text().replace("](docs/", "](")}
    for names in _public_names().values():
        pages |= {f"reference/{name}.md": _reference(name) for name in names}
    for demo in sorted((ROOT / "demos").glob("*.py")):
        pages[f"demos/{demo.stem}.md"] = f"# `{demo.name}`\n\n```python\n{demo.read_text()}```\n"
    for path, content in pages.items():
        files.append(File.generated(config, path, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Points the links that leave docs/ at those pages."""
    if page.file.src_uri == "api.md":
        markdown = _ROW.sub(lambda row: _NAME.sub(r"[`\1`](reference/\1.md)", row[0]), markdown)
    markdown = re.sub(r"\]\(\.\./(demos/\w+)\.py\)", r"](\1.md)", markdown)
    return markdown.replace("](../README.md", "](index.md")


def on_page_content(content: str, **_: object) -> str:
    """Typesets the formulas."""

    def typeset(formula: re.Match[str]) -> str:
        display = "block" if formula[1] == "div" else "inline"
        return convert(html.unescape(formula[2]), display=display)

    return _FORMULA.sub(typeset, content)


def _reference(name: str) -> str:
    """A name's page, which also shows the class of its result if that has no public name."""
    page = f"::: fe_resum.{name}\n"
    if name in _RESULTS:
        page += f"\n::: fe_resum.{_RESULTS[name]}\n    options:\n      heading_level: 2\n"
        page += "      show_root_full_path: false\n"
    return page


def _public_names() -> dict[str, list[str]]:
    """By their purpose, as docs/api.md groups them."""
    rows = _ROW.findall((ROOT / "docs/api.md").read_text())
    return {purpose: _NAME.findall(names) for names, purpose in rows}
