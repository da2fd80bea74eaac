"""The tables of the work-precision benchmark: times, ratios, and whether the targets are met."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from benchmarks import results
from benchmarks.cases import CASES, LEAD_FROM, LOOP_LEAD, MOST_OVERHEAD, STIFF_FROM
from benchmarks.methods import LOOP, OURS, SNES, TUNED
from benchmarks.ratios import ERRORS, Run, Timing, time_at
from benchmarks.tables import Rows, figure

_NO_TIME = "not reached"


class Ratio(NamedTuple):
    """A peer's time over ours, or if `at_least` its cap over ours."""

    value: float
    at_least: bool
    peer: str

    def __str__(self) -> str:
        text = f"more than {figure(self.value)}" if self.at_least else figure(self.value)
        return f"**{text}**" if self.value < 1 and not self.at_least else text

    def verdict(self, target: float) -> str:
        """A cap that came too early decides nothing."""
        return "met" if self.value >= target else "open" if self.at_least else "**missed**"


class Measured(NamedTuple):
    """The stored runs of one case, by method."""

    name: str
    unknowns: int
    runs: dict[str, list[Run]]

    def timing(self, method: str, error: float) -> Timing | None:
        """None if the method was not run, or has not reached the error."""
        return time_at(self.runs.get(method, ()), error)

    def ratio(self, peers: Iterable[str], error: float) -> Ratio | None:
        """For the fastest of the peers. If a cap is the least of their times, that is the bound."""
        ours = self.timing(OURS, error)
        timings = ((peer, self.timing(peer, error)) for peer in peers)
        found = [Ratio(t.seconds / ours.seconds, t.at_least, p) for p, t in timings if t and ours]
        return min(found, default=None)

    def cell(self, peers: Iterable[str], error: float) -> str:
        """The ratio as text, which is empty if none of the peers was run."""
        return str(self.ratio(peers, error) or _NO_TIME) if self.runs.keys() & peers else ""

    def judged(self, peers: Iterable[str], error: float, target: float | None) -> list[str]:
        """The ratio, and the target with its verdict."""
        ratio = self.ratio(peers, error)
        undecided = "open" if self.timing(OURS, error) else "**missed**"
        verdict = f"{target:g}: {ratio.verdict(target) if ratio else undecided}" if target else ""
        return [self.cell(peers, error), verdict]


def measured() -> Iterator[Measured]:
    """The cases that have results."""
    for name, case in CASES.items():
        stored = results.load(f"time/{name}")
        if OURS in stored:
            runs = {method: stored[method] for method in (OURS, *case.peers) if method in stored}
            yield Measured(name, stored["case"]["unknowns"], runs)


def headline() -> Rows:
    """The largest finished size of each problem."""
    groups = {"Loop": [LOOP], "PETSc TS": [SNES], "Tuned": TUNED}
    yield ["Problem", "Unknowns", *(f"{name}, {_error(e)}" for name in groups for e in ERRORS)]
    finished = [case for case in measured() if all(case.timing(OURS, e) for e in ERRORS)]
    for problem in dict.fromkeys(CASES[case.name].problem for case in finished):
        sizes = (case for case in finished if CASES[case.name].problem is problem)
        case = max(sizes, key=lambda case: case.unknowns)
        cells = (case.cell(peers, error) for peers in groups.values() for error in ERRORS)
        yield [case.name, f"{case.unknowns:,}", *cells]


def tuned() -> Rows:
    """The best tuned peer against the targets."""
    yield ["Case", "Unknowns", "Error", "Our seconds", "Fastest other", "Ratio", "Our target"]
    for case in measured():
        for error in ERRORS:
            lead = CASES[case.name].lead if error == min(ERRORS) else 1
            best, ours = case.ratio(TUNED, error), case.timing(OURS, error)
            cells = case.judged(TUNED, error, lead if case.unknowns >= LEAD_FROM else None)
            peer = best.peer if best and not best.at_least else ""
            seconds = figure(ours.seconds) if ours else _NO_TIME
            yield [case.name, f"{case.unknowns:,}", _error(error), seconds, peer, *cells]


def usual() -> Rows:
    """What users run, against the target."""
    yield ["Case", "Error", "PETSc TS", "Loop", "Our target for the loop"]
    for case in (case for case in measured() if LOOP in CASES[case.name].peers):
        for error in ERRORS:
            cells = case.judged([LOOP], error, LOOP_LEAD if case.unknowns >= STIFF_FROM else None)
            yield [case.name, _error(error), case.cell([SNES], error), *cells]


def steps() -> Rows:
    """What the default did, and the cost of its implicit steps against the target."""
    counts = ("Steps", "Solves", "Factors")
    yield ["Case", "Error", "`rtol`", "Ran", *counts, "Cost of a step"]
    for case in measured():
        for error in ERRORS:
            if timing := case.timing(OURS, error):
                run, overhead = timing.run, timing.run.get("overhead", 0.0)
                cost = f"{overhead:.2f}" if overhead else ""
                if overhead > MOST_OVERHEAD and case.unknowns >= STIFF_FROM:
                    cost = f"**{cost}**"
                done = (f"{run[key]:,}" for key in ("steps", "solves", "factorizations"))
                setting, ran = _error(run["setting"]), ", ".join(run["ran"])
                yield [case.name, _error(error), setting, ran, *done, cost]


def _error(value: float) -> str:
    return f"{value:.1e}".replace(".0e", "e").replace("e-0", "e-")
