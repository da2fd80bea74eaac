"""The code in each released manual still runs, unchanged.

`released/<version>/<page>.txt` holds that page's Python blocks in order, joined by blank lines.
"""

import hashlib
from pathlib import Path

import pytest
from test_manual import PAGES, ROOT, code_blocks

RELEASED = Path(__file__).parent / "released"
DIGESTS = {"0.1.0": "a126c4ceecc76214138f2806cc560043acacc4b73eeb111ff6a4f1082da7e1e7"}
# test_manual.py runs these, so a released page gets a case here only once its code has changed.
CURRENT = {"\n".join(code_blocks(page)) for page in PAGES}
CHANGED = [page for page in sorted(RELEASED.glob("*/*.txt")) if page.read_text() not in CURRENT]


@pytest.mark.parametrize("page", CHANGED, ids=[f"{p.parent.name}/{p.stem}" for p in CHANGED])
def test_released_code_runs(page, tmp_path, mpirun):
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    (tmp_path / "page.py").write_text(page.read_text())
    assert mpirun(1, "page.py").returncode == 0


@pytest.mark.parametrize("version", DIGESTS)
def test_released_code_is_as_released(version):
    pages = sorted((RELEASED / version).glob("*.txt"))
    text = "".join(page.name + page.read_text() for page in pages)
    digest = hashlib.sha256(text.encode()).hexdigest()
    assert digest == DIGESTS[version], "Users run this code. Mend the library, not these files."
