"""Seeded problems with a known answer: a narrow feature somewhere, in any units, by any method."""

import runpy
from pathlib import Path

from mpi4py import MPI

import pytest

DRAWS = Path(__file__).parents[2] / "validation/_draws.py"
outcome = runpy.run_path(str(DRAWS))["outcome"]

HARD = {
    "fields 1e29 apart": 18,
    "a melting range far inside the tolerance": 59,
    "a tail of rounding jumps from zero, implicit": 94,
    "a tail of rounding jumps from zero, series": 142,
    "a lone rounding jump in boundary data, shifted": 328,
}


@pytest.mark.parametrize("seed", [*range(10), *HARD.values()], ids=[*map(str, range(10)), *HARD])
def test_a_draw_ends_within_ten_tolerances(seed):
    found = outcome(seed, MPI.COMM_SELF)
    assert not found.raised and found.error <= 10, found


def test_draws_on_two_ranks(mpirun):
    script = f"""
import runpy, fe_resum
from mpi4py import MPI
outcome = runpy.run_path({str(DRAWS)!r})["outcome"]
for seed in (2, 8, 94, 142, 328):
    found = outcome(seed, MPI.COMM_WORLD)
    assert not found.raised and found.error <= 10, found
"""
    mpirun(2, "-c", script)
