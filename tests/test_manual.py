import re
from pathlib import Path

import pytest

import fe_resum as fr

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), flags=re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [*filter(code_blocks, PAGES)], ids=lambda page: page.name)
def test_code_blocks_run_in_order(page, tmp_path, mpirun):
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    (tmp_path / "page.py").write_text("\n".join(code_blocks(page)))
    job = mpirun(1, "page.py")
    assert job.returncode == 0
    for shown in re.findall(r"^```text\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL):
        assert shown in job.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), flags=re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_page_and_public_name_is_listed():
    readme, api = PAGES[0].read_text(), (ROOT / "docs/api.md").read_text()
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
    assert [name for name in fr.__all__ if f"`{name}`" not in api] == []
    gallery, demos = (ROOT / "docs/gallery.md").read_text(), (ROOT / "demos").glob("*.py")
    assert [demo.name for demo in demos if f"demos/{demo.name})" not in gallery] == ["common.py"]
    assert all(getattr(fr, name).__doc__ for name in fr.__all__)
