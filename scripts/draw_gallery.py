"""Runs the tutorial and the demos, and puts their pictures into docs/images.

python scripts/draw_gallery.py [name ...]

The other pictures there compare with a reference, so the scripts in validation/ draw them.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).parents[1]
NAMES = (
    *("tutorial", "heat_gaussian", "weather_wall", "allen_cahn", "cahn_hilliard"),
    *("elastodynamics", "consolidation", "burgers_2d", "taylor_green"),
)
_LARGEST = 1100, 450  # pixels; about twice as wide as the manual's text, and a third of a screen


def draw(name: str) -> None:
    """Runs one script in a folder of its own, and keeps its one picture."""
    with tempfile.TemporaryDirectory() as folder:
        script = ROOT / "demos" / f"{name}.py"
        if name == "tutorial":
            page, script = (ROOT / "docs/tutorial.md").read_text(), Path(folder) / "tutorial.py"
            script.write_text("\n".join(re.findall(r"(?ms)^```python\n(.*?)^```", page)))
        subprocess.run([sys.executable, script], cwd=folder, check=True)
        (path,) = Path(folder).rglob("*.png")
        picture = Image.open(path).convert("RGB")
    picture.thumbnail(_LARGEST)
    picture.save(ROOT / "docs/images" / f"{name}.png", optimize=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or NAMES:
        draw(name)
