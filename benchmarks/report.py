"""Writes the stored results into the marked tables of the README and the manual."""

import math
import re
from pathlib import Path

from benchmarks import comparison, results
from benchmarks.ratios import ERRORS, time_at
from benchmarks.tables import Rows, figure
from fe_resum.control.options import StepOptions

DOCS = Path(__file__).parents[1] / "docs"
# Assumed of a cluster: seconds for each level of a reduction, a halo exchange, a byte and a flop.
_LEVEL, _EXCHANGE, _BYTE, _FLOP = 2e-6, 1e-5, 2e-10, 5e-10
_TERMS = StepOptions().chosen_order


def write() -> None:
    """Replaces what stands between `<!-- name -->` and `<!-- end -->`."""
    for page in (DOCS.parent / "README.md", DOCS / "performance.md", DOCS / "benchmarks.md"):
        page.write_text(re.sub(r"(?s)<!-- (\w+) -->.*?<!-- end -->", _filled, page.read_text()))


def choice() -> Rows:
    named = ("series", "shifted", "bdf")
    yield ["Case", "Unknowns", "Ran", "Solves", "Factors", "Seconds", *named]
    for name, case in results.load("choice").items():
        ratios = [
            "" if m not in case else f"{case[m] / case['auto']:.2f}" if case[m] else "over 2"
            for m in named
        ]
        counts = [f"{case['unknowns']:,}", ", ".join(case["ran"]), f"{case['solves']:,}"]
        yield [name, *counts, case["factorizations"], figure(case["auto"]), *ratios]


def compilation() -> Rows:
    yield ["Case", "fe_resum", "Peers"]
    for name, case in results.load("compilation").items():
        yield [name, *map(figure, case.values())]


def odes() -> Rows:
    shown = ("taylor", "pade", "DOP853", "heyoka")
    yield ["Case", "Unknowns", 'SeriesSolver, "taylor"', 'SeriesSolver, "pade"', *shown[2:]]
    for name, case in sorted(results.load("odes").items()):
        timings = (time_at(case["runs"].get(method, ()), min(ERRORS)) for method in shown)
        cells = [figure(1e3 * (t.seconds + t.run["setup"])) if t else "" for t in timings]
        yield [name, f"{case['unknowns']:,}", *cells]


def shares() -> Rows:
    yield ["Case", "Unknowns", "Right-hand side / assembly", '"pade" share', '"borel" share']
    for name, case in results.load("shares").items():
        term = case["pade"]["right_hand_side_time"] / case["pade"]["solves"]
        parts = (case[s]["summation_time"] / case[s]["step_time"] for s in ("pade", "borel"))
        unknowns = f"{case['unknowns']:,}"
        yield [name, unknowns, figure(term / case["assembly"]), *(f"{p:.0%}" for p in parts)]


def orders() -> Rows:
    yield ["Case", "`rtol`", "Default order", "Fastest order", "Extra time", "Extra solves"]
    for name, case in results.load("orders").items():
        for run in case["runs"]:
            costs = run["seconds_and_solves"]
            least = map(min, *costs.values())
            pairs = zip(costs[str(run["default"])], least, strict=True)
            extras = (f"{cost / best - 1:.0%}" for cost, best in pairs)
            label = f"{name}, {case['unknowns']:,} unknowns"
            yield [
                label,
                f"{run['setting']:.0e}",
                run["default"],
                min(costs, key=costs.get),
                *extras,
            ]


def sizes() -> Rows:
    yield ["Run", "Unknowns", "Set-up, s", "Term, ms", "Term / unknown, ns", "Solves' share",
           "Peak, GB", "Stepping / unknown, kB"]  # fmt: skip
    runs = {k: run for k, run in results.load("scale").items() if k[-2:] == ":1" and "-" in k}
    for name in sorted(runs, key=lambda k: (k.split("-")[0], runs[k]["unknowns"])):
        run = runs[name]
        count, memory = run["unknowns"], run["bytes"]
        figures = map(figure, (run["setup"], 1e3 * run["term"], 1e9 * run["term"] / count))
        held = (memory["stepping"] - memory["idle"]) / count / 1e3
        share = f"{run['solving']:.0%}"
        yield [
            name[:-2],
            f"{count:,}",
            *figures,
            share,
            *map(figure, (memory["peak"] / 1e9, held)),
        ]


def whole_runs() -> Rows:
    yield ["Run", "Unknowns", "Ranks", "Ran", "Solves", "Seconds", "Peak, GB"]
    runs = results.load("whole_runs")
    for key in sorted(runs, key=lambda k: (k.split("_")[1], runs[k]["unknowns"], k)):
        run = runs[key]
        ran = ", ".join(dict.fromkeys(method for method, _ in run["steps"]))
        costs = map(figure, (run["seconds"], run["bytes"]["peak"] / 1e9))
        yield [key.split("_")[1], f"{run['unknowns']:,}", key[-1], ran, run["solves"], *costs]


def speedups() -> Rows:
    yield ["Run", "Term on 1 rank, ms", "On 2 ranks, ms", "Speed-up"]
    runs = results.load("scale")
    for name in (k[:-2] for k in runs if k[-2:] == ":2" and k[:-1] + "1" in runs):
        one, two = (1e3 * runs[f"{name}:{ranks}"]["term"] for ranks in (1, 2))
        yield [name, figure(one), figure(two), f"{one / two:.2f}"]


def messages() -> Rows:
    yield ["Run", "Collectives in a step", "Neighbour exchanges in a step"]
    for name, run in results.load("scale").items():
        if "messages" in run:
            yield [name[len("messages-") : -2], *(round(n / run["steps"]) for n in run["messages"])]


def long_run() -> Rows:
    resident = results.load("scale").get("long:1", {}).get("resident", [])
    yield ["After steps", *(f"{1000 * (n + 1):,}" for n in range(0, len(resident), 3))]
    yield ["Resident memory, MB", *(f"{size / 1e6:.1f}" for size in resident[::3])]


def model() -> Rows:
    counts, runs = (10, 100, 1000), results.load("scale")
    yield ["Unknowns on each rank", *(f"{ranks:,} ranks" for ranks in counts)]
    timed, counted = runs.get("heat3d-500k:2"), runs.get("messages-heat-cg:2")
    for local in (2_000, 20_000, 200_000) if timed and counted else ():
        work = _TERMS * timed["term"] * local / (timed["unknowns"] / 2)
        collectives, exchanges = (n / counted["steps"] for n in counted["messages"])
        halo = exchanges * (_EXCHANGE + 6 * local ** (2 / 3) * 8 * _BYTE)
        triangle = (_TERMS + 1) ** 2 * (8 * _BYTE + 2 * (_TERMS + 1) * _FLOP)
        waits = (collectives * _LEVEL * math.log2(p) + halo + p * triangle for p in counts)
        yield [f"{local:,}", *(f"{work / (work + wait):.0%}" for wait in waits)]


def machine() -> Rows:
    facts = results.load("machine")
    yield ["Processor", "Cores", *facts.get("versions", {})]
    yield [facts.get("processor"), facts.get("cores"), *facts.get("versions", {}).values()]


TABLES = (comparison.headline, comparison.tuned, comparison.usual, comparison.steps)
TABLES += (machine, choice, compilation, odes, shares, orders)
TABLES += (whole_runs, sizes, speedups, messages, long_run, model)


def _filled(match: re.Match) -> str:
    header, *rows = {table.__name__: table for table in TABLES}[match[1]]()
    lines = (f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows))
    return "\n".join([f"<!-- {match[1]} -->", "", *lines, "", "<!-- end -->"])
