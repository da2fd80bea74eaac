"""Writes the stored results into the marked tables of docs/performance.md and docs/parallel.md."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks import results
from benchmarks.methods import METHODS
from benchmarks.ratios import Timing, time_at

DOCS = Path(__file__).parents[1] / "docs"
OURS = ("pade", "chorin", "shifted")
GROUPS = {
    "best explicit TS": ["TS 5dp", "TS 8vr"],
    "best adaptive TS": [name for name in METHODS if name.startswith("TS")],
    "CN/AB2": ["CN/AB2"],
    "SBDF4": ["SBDF4"],
    "best peer": [name for name in METHODS if name not in OURS],
}
# Assumed of a cluster: seconds for each level of a reduction, a halo exchange, a byte and a flop.
_LEVEL, _EXCHANGE, _BYTE, _FLOP = 2e-6, 1e-5, 2e-10, 5e-10

Rows = Iterator[list[Any]]


def write() -> None:
    """Replaces what stands between `<!-- name -->` and `<!-- end -->`."""
    for page in (DOCS / "performance.md", DOCS / "parallel.md"):
        page.write_text(re.sub(r"(?s)<!-- (\w+) -->.*?<!-- end -->", _filled, page.read_text()))


def times() -> Rows:
    yield ["Case", "Unknowns", *METHODS]
    for name, case, timings in _cases("work_precision"):
        cells = [_timing(timings[method]) if method in timings else "" for method in METHODS]
        yield [name, f"{case['unknowns']:,}", *cells]


def ratios() -> Rows:
    yield ["Case", "Summation", *GROUPS, "best peer, set-up included"]
    for name, _, timings in _cases("work_precision"):
        for summation in ("pade", "shifted"):
            if ours := timings.get(summation):
                peers = [[timings[m] for m in g if timings.get(m)] for g in GROUPS.values()]
                cells = [_ratio(group, ours) for group in peers]
                yield [name, summation, *cells, _ratio([*map(_whole, peers[-1])], _whole(ours))]


def choice() -> Rows:
    named = ("series", "shifted", "bdf")
    yield ["Case", "Unknowns", "Ran", "Solves", "Factors", "Seconds", *named]
    for name, case in results.load("choice").items():
        ratios = [
            "" if m not in case else f"{case[m] / case['auto']:.2f}" if case[m] else "over 2"
            for m in named
        ]
        counts = [f"{case['unknowns']:,}", ", ".join(case["ran"]), f"{case['solves']:,}"]
        yield [name, *counts, case["factorizations"], _figure(case["auto"]), *ratios]


def setups() -> Rows:
    shown = ("pade", "shifted", "TS 5dp", "TS BDF", "SBDF4")
    yield ["Case", *shown]
    for name, case, _ in _cases("work_precision"):
        found = ([run["setup"] for run in case["runs"].get(method, [])] for method in shown)
        yield [name, *(_figure(min(seconds)) if seconds else "" for seconds in found)]


def compilation() -> Rows:
    yield ["Case", "fe_resum", "Peers"]
    for name, case in results.load("compilation").items():
        yield [name, *map(_figure, case.values())]


def odes() -> Rows:
    shown = ("taylor", "pade", "DOP853", "heyoka")
    yield ["Case", "Unknowns", *shown]
    for name, case, timings in _cases("odes"):
        cells = [
            f"{_timing(timing, 1e3)} + {_figure(1e3 * timing.setup)}" if timing else ""
            for timing in map(timings.get, shown)
        ]
        yield [name, f"{case['unknowns']:,}", *cells]


def shares() -> Rows:
    yield ["Case", "Unknowns", "Right-hand side / assembly", '"pade" share', '"borel" share']
    for name, case in results.load("shares").items():
        term = case["pade"]["right_hand_side_time"] / case["pade"]["solves"]
        parts = (case[s]["summation_time"] / case[s]["step_time"] for s in ("pade", "borel"))
        unknowns = f"{case['unknowns']:,}"
        yield [name, unknowns, _figure(term / case["assembly"]), *(f"{p:.0%}" for p in parts)]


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
        figures = map(_figure, (run["setup"], 1e3 * run["term"], 1e9 * run["term"] / count))
        held = (memory["stepping"] - memory["idle"]) / count / 1e3
        share = f"{run['solving']:.0%}"
        yield [
            name[:-2],
            f"{count:,}",
            *figures,
            share,
            *map(_figure, (memory["peak"] / 1e9, held)),
        ]


def speedups() -> Rows:
    yield ["Run", "Term on 1 rank, ms", "On 2 ranks, ms", "Speed-up"]
    runs = results.load("scale")
    for name in (k[:-2] for k in runs if k[-2:] == ":2" and k[:-1] + "1" in runs):
        one, two = (1e3 * runs[f"{name}:{ranks}"]["term"] for ranks in (1, 2))
        yield [name, _figure(one), _figure(two), f"{one / two:.2f}"]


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
        work = 16 * timed["term"] * local / (timed["unknowns"] / 2)
        collectives, exchanges = (n / counted["steps"] for n in counted["messages"])
        halo = exchanges * (_EXCHANGE + 6 * local ** (2 / 3) * 8 * _BYTE)
        triangle = 17**2 * (8 * _BYTE + 2 * 17 * _FLOP)
        waits = (collectives * _LEVEL * math.log2(p) + halo + p * triangle for p in counts)
        yield [f"{local:,}", *(f"{work / (work + wait):.0%}" for wait in waits)]


def machine() -> Rows:
    facts = results.load("machine")
    yield ["Processor", "Cores", *facts.get("versions", {})]
    yield [facts.get("processor"), facts.get("cores"), *facts.get("versions", {}).values()]


TABLES = (machine, choice, times, ratios, setups, compilation, odes, shares, orders)
TABLES += (sizes, speedups, messages, long_run, model)


def _filled(match: re.Match) -> str:
    header, *rows = {table.__name__: table for table in TABLES}[match[1]]()
    lines = (f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows))
    return "\n".join([f"<!-- {match[1]} -->", "", *lines, "", "<!-- end -->"])


def _cases(part: str) -> Iterator[tuple[str, dict[str, Any], dict[str, Timing | None]]]:
    for name, case in sorted(results.load(part).items()):
        orders = {m: METHODS[m].order for m in METHODS}
        yield (
            name,
            case,
            {m: time_at(runs, order=orders.get(m)) for m, runs in case["runs"].items()},
        )


def _whole(timing: Timing) -> Timing:
    return timing._replace(seconds=timing.seconds + timing.setup)


def _ratio(peers: list[Timing], ours: Timing) -> str:
    if not peers:
        return "capped"
    best = min(peers)
    return _timing(Timing(best.seconds / ours.seconds, best.measured and ours.measured, 0))


def _timing(timing: Timing | None, scale: float = 1.0) -> str:
    if timing is None:
        return "capped"
    return ("" if timing.measured else "≈") + _figure(scale * timing.seconds)


def _figure(value: float) -> str:
    rounded = float(f"{value:.2g}")
    return f"{rounded:,.0f}" if 10 <= rounded < 1e6 else f"{rounded:#.2g}"
