"""The cases of the work-precision benchmark: their sizes, peers, references and targets."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from benchmarks import problems, stiff_problems
from benchmarks.methods import LOOP, SNES
from benchmarks.problems import Problem

# The targets hold from these numbers of unknowns on.
LEAD_FROM, STIFF_FROM = 5_000, 10_000
LOOP_LEAD, MOST_OVERHEAD = 20.0, 1.3

type Recipe = tuple[str, float]


@dataclass(frozen=True)
class Case:
    """A problem at one size.

    Attributes:
        size: The argument of `problem`.
        small: Another, at which forms are compiled.
        peers: Those that have a chance here, or that users would run.
        reference: The peer and the setting that stand for the exact solution.
        check: A second run, which must agree with it.
        lead: The target for the best tuned peer's time over ours, at the smaller error.
    """

    problem: Callable[[float], Problem]
    size: float
    small: float
    peers: tuple[str, ...]
    reference: Recipe
    check: Recipe
    lead: float = 1.0

    def make(self) -> Problem:
        """At full size."""
        return self.problem(self.size)


_LINEAR = ("TS ARKIMEX", "TS BDF", "CN/AB2", "SBDF4")
_SPLIT = ("TS BDF", "CN/AB2", "SBDF4")
_EXPLICIT = ("TS 5dp", "TS 8vr")
_USUAL = (LOOP, SNES)
_BY_RK = ("TS 8vr", 1e-13), ("TS 5dp", 1e-11)
_BY_ARKIMEX = ("TS ARKIMEX", 1e-13), ("TS BDF", 1e-11)
_BY_BDF = ("TS BDF", 1e-12), ("TS BDF", 1e-11)
_BY_SBDF = ("SBDF4", 256), ("TS BDF", 1e-11)
_heat3d = partial(stiff_problems.nonlinear_diffusion, dimension=3)

CASES = {
    "heat": Case(problems.heat, 30, 4, ("TS 5dp", *_LINEAR), *_BY_ARKIMEX),
    "heat-x10": Case(problems.heat, 96, 4, _LINEAR, *_BY_ARKIMEX, lead=4),
    "heat-x100": Case(problems.heat, 309, 4, _LINEAR, *_BY_ARKIMEX, lead=4),
    "burgers": Case(problems.burgers, 20, 2, (*_SPLIT, *_USUAL), *_BY_BDF),
    "burgers-x10": Case(problems.burgers, 63, 2, (*_SPLIT, *_USUAL), *_BY_BDF, lead=1.5),
    "burgers-x100": Case(
        problems.burgers,
        202,
        2,
        ("TS BDF", "CN/AB2"),
        ("TS BDF", 1e-11),
        ("TS BDF", 1e-10),
        lead=1.5,
    ),
    "lshape": Case(problems.lshape, 1, 1, ("TS 5dp", *_SPLIT, *_USUAL), *_BY_SBDF),
    "lshape-x10": Case(problems.lshape, 0.3, 1, (*_SPLIT, *_USUAL), *_BY_SBDF, lead=1.5),
    "lshape-x100": Case(
        problems.lshape, 0.093, 1, ("TS BDF", "SBDF4"), ("SBDF4", 192), ("SBDF4", 112), lead=1.5
    ),
    "cylinder": Case(problems.cylinder, 8.0, 8.0, (*_EXPLICIT, "TS BDF"), *_BY_RK, lead=2),
    "level-set": Case(problems.level_set, 64, 4, (*_EXPLICIT, "CN/AB2", "SBDF4"), *_BY_RK, lead=2),
    "diffusion": Case(stiff_problems.nonlinear_diffusion, 128, 4, ("TS BDF", *_USUAL), *_BY_BDF),
    "allen-cahn": Case(stiff_problems.allen_cahn, 50, 4, (*_SPLIT, *_USUAL), *_BY_BDF),
    "cahn-hilliard": Case(
        stiff_problems.cahn_hilliard, 70, 4, ("TS BDF", "SBDF4", *_USUAL), *_BY_BDF
    ),
    "beam": Case(stiff_problems.beam, 18, 1, _LINEAR, ("SBDF4", 2560), ("TS BDF", 1e-11)),
    "heat-3d": Case(_heat3d, 21, 2, ("TS BDF", *_USUAL), *_BY_BDF),
    "flow-3d": Case(stiff_problems.duct, 6, 2, ("TS 5dp", *_SPLIT, *_USUAL), *_BY_SBDF),
}
