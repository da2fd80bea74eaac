"""Draws time against error for the stored results."""

import io
import math

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter
from PIL import Image

from benchmarks import results
from benchmarks.comparison import Measured, measured
from benchmarks.methods import LOOP, OURS, SNES
from benchmarks.ratios import ERRORS
from benchmarks.report import DOCS

# fe_resum is drawn thick; explicit methods are blue, implicit TS green, and tuned loops grey.
_STYLES = {
    OURS: ("#d62728", "o"),
    "pade": ("#d62728", "o"),
    "taylor": ("#ff7f0e", "D"),
    "TS 5dp": ("#1f77b4", "^"),
    "TS 8vr": ("#17becf", "v"),
    "TS ARKIMEX": ("#2ca02c", "s"),
    "TS BDF": ("#006d2c", "P"),
    "CN/AB2": ("#999999", "<"),
    "SBDF4": ("#000000", ">"),
    LOOP: ("#9467bd", "X"),
    SNES: ("#8c564b", "d"),
    "DOP853": ("#1f77b4", "^"),
    "heyoka": ("#9467bd", "s"),
}
_COLUMNS = 3


def draw() -> None:
    """Saves the pictures in docs/images."""
    odes = [Measured(name, c["unknowns"], c["runs"]) for name, c in results.load("odes").items()]
    for picture, cases in (("work-precision", list(measured())), ("work-precision-odes", odes)):
        if not cases:
            continue
        height = math.ceil(len(cases) / _COLUMNS)
        figure = Figure((10, 2.6 * height + 0.7), layout="constrained")
        lines: dict[str, Line2D] = {}
        for index, case in enumerate(cases, start=1):
            lines |= _panel(figure.add_subplot(height, _COLUMNS, index), case)
        names = [name for name in _STYLES if name in lines]
        legend = {"loc": "outside lower center", "ncols": 5, "frameon": False}
        figure.legend([lines[name] for name in names], names, **legend)
        figure.savefig(buffer := io.BytesIO(), dpi=100)
        small = Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
        small.save(DOCS / "images" / f"{picture}.png", optimize=True)


def _panel(axes: Axes, case: Measured) -> dict[str, Line2D]:
    lines = {}
    for method, runs in case.runs.items():
        (colour, marker), ours = _STYLES[method], method in (OURS, "pade", "taylor")
        style = {"color": colour, "marker": marker, "markersize": 4, "zorder": 2 + ours}
        points = sorted((r["error"], r["time"]) for r in runs if 1e-12 < r.get("error", 1) < 1e-2)
        errors, seconds = zip(*points, strict=True) if points else ((), ())
        (lines[method],) = axes.loglog(errors, seconds, linewidth=2.5 if ours else 1, **style)
        for error in ERRORS:
            if (timing := case.timing(method, error)) and timing.at_least:
                axes.loglog(error, timing.seconds, **style | {"markersize": 8}, mfc="none")
    for error in ERRORS:
        axes.axvline(error, color="#cccccc", zorder=0)
    axes.set_title(f"{case.name}, {case.unknowns:,} unknowns", fontsize=10)
    axes.set(xlim=(1e-3, 1e-10), xlabel="error", ylabel="seconds")
    low, high = axes.get_ylim()
    if high < 20 * low:  # so that two powers of ten are labelled
        middle = (low * high) ** 0.5
        axes.set_ylim(middle / 10, middle * 10)
    axes.yaxis.set_minor_formatter(NullFormatter())
    return lines
