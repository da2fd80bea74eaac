"""Draws time against error for the stored results."""

import io
from itertools import chain
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter
from PIL import Image

from benchmarks import results
from benchmarks.ratios import TARGET_ERROR
from benchmarks.report import DOCS

# fe_resum is drawn thick; explicit methods are blue, implicit TS green, and loops grey.
_STYLES = {
    "pade": ("#d62728", "o"),
    "chorin": ("#ff9896", "o"),
    "shifted": ("#ff7f0e", "D"),
    "taylor": ("#ff7f0e", "D"),
    "TS 5dp": ("#1f77b4", "^"),
    "TS 8vr": ("#17becf", "v"),
    "TS ARKIMEX": ("#2ca02c", "s"),
    "TS BDF": ("#006d2c", "P"),
    "TS Rosenbrock": ("#a0b020", "X"),
    "CN/AB2": ("#999999", "<"),
    "SBDF4": ("#000000", ">"),
    "DOP853": ("#1f77b4", "^"),
    "heyoka": ("#9467bd", "s"),
}
_PICTURES = {
    "work-precision": (
        "work_precision",
        [[name, f"{name}-x10", f"{name}-x100"] for name in ("heat", "burgers", "lshape")],
    ),
    "work-precision-transport": ("work_precision", [["cylinder", "level-set"]]),
    "work-precision-odes": ("odes", [["van-der-pol", "lorenz-96", "burgers-1d"]]),
}


def draw() -> None:
    """Saves the pictures in docs/images."""
    for picture, (part, grid) in _PICTURES.items():
        cases = results.load(part)
        figure = Figure((10, 2.9 * len(grid) + 0.7), layout="constrained")
        lines: dict[str, Any] = {}
        panels = figure.subplots(len(grid), len(grid[0])).flat
        for axes, name in zip(panels, chain(*grid), strict=True):
            if name in cases:
                lines |= _panel(axes, name, cases[name])
        if lines:
            names = [name for name in _STYLES if name in lines]
            legend = {"loc": "outside lower center", "ncols": 5, "frameon": False}
            figure.legend([lines[name] for name in names], names, **legend)
            figure.savefig(buffer := io.BytesIO(), dpi=100)
            small = Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
            small.save(DOCS / "images" / f"{picture}.png", optimize=True)


def _panel(axes: Any, name: str, case: dict[str, Any]) -> dict[str, Any]:
    lines = {}
    for method in (method for method in _STYLES if method in case["runs"]):
        runs, (colour, marker) = case["runs"][method], _STYLES[method]
        ours = method in ("pade", "shifted", "taylor")
        style = {"color": colour, "marker": marker, "markersize": 4, "zorder": 2 + ours}
        points = sorted((r["error"], r["time"]) for r in runs if 1e-12 < r.get("error", 1) < 1e-2)
        errors, seconds = zip(*points, strict=True) if points else ((), ())
        (lines[method],) = axes.loglog(errors, seconds, linewidth=2.5 if ours else 1, **style)
        for run in () if points else (run for run in runs if "projected" in run):
            axes.loglog(TARGET_ERROR, run["projected"], **style | {"markersize": 8}, mfc="none")
    axes.axvline(TARGET_ERROR, color="#cccccc", zorder=0)
    axes.set_title(f"{name}, {case['unknowns']:,} unknowns", fontsize=10)
    axes.set(xlim=(3e-4, 3e-11), xlabel="error", ylabel="seconds")
    low, high = axes.get_ylim()
    if high < 20 * low:  # so that two powers of ten are labelled
        middle = (low * high) ** 0.5
        axes.set_ylim(middle / 10, middle * 10)
    axes.yaxis.set_minor_formatter(NullFormatter())
    return lines
