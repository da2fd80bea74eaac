import ast
from pathlib import Path

import pytest

import fe_resum as fr
from fe_resum.command import main

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("demo", sorted((ROOT / "demos").glob("*.py")), ids=lambda path: path.name)
def test_a_demo_uses_public_names_only(demo):
    for node in ast.walk(ast.parse(demo.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert not node.module.startswith("fe_resum")
        elif isinstance(node, ast.alias) and node.name.startswith("fe_resum"):
            assert (node.name, node.asname) == ("fe_resum", "fr")
        elif isinstance(node, ast.Attribute):
            owner = ast.unparse(node.value)
            public = {"fr": [*fr.__all__, "wavelets"], "fr.wavelets": fr.wavelets.__all__}
            assert node.attr in public.get(owner, [node.attr])
            assert owner in ("self", "super()") or node.attr[0] != "_" or node.attr[-2:] == "__"


def test_the_command_copies_everything_and_overwrites_nothing(tmp_path, capsys):
    mine = tmp_path / "demos/cavity.py"
    mine.parent.mkdir()
    mine.write_text("my own")
    main(["demos", str(tmp_path)])
    assert f"Kept your {mine}" in capsys.readouterr().out
    for path in (*ROOT.glob("demos/*.py"), *ROOT.glob("meshes/*")):
        copy = tmp_path / path.relative_to(ROOT)
        assert copy.read_bytes() == (b"my own" if copy == mine else path.read_bytes())
    with pytest.raises(SystemExit, match="Cannot copy the demos"):
        main(["demos", str(mine)])


@pytest.mark.slow
def test_a_warning_is_shown_once_and_a_lone_failure_ends_the_job(mpirun):
    script = f"""
import sys, warnings
sys.path.insert(0, {str(ROOT / "demos")!r})
import common
common.Parser("", end=1.0)
warnings.warn("a wall is " + "open")
common.COMM.barrier()
1 / common.COMM.rank
common.COMM.barrier()
"""
    result = mpirun(2, "-c", script, check=False, timeout=60)
    assert result.stderr.count("UserWarning: a wall is open") == 1
    assert result.returncode and "ZeroDivisionError" in result.stderr
