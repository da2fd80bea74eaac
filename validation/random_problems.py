"""Runs random problems with a known answer, a tenth of them on two ranks.

python validation/random_problems.py [count]

Each must end within 10 rtol or raise a named error, and 99% must end within it.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from _draws import outcome

# isort: split
from mpi4py import MPI

import numpy as np


def run(seeds: range) -> None:
    """Prints the counts, and asserts them."""
    comm = MPI.COMM_WORLD
    outcomes = []
    for seed in seeds:
        outcomes.append(found := outcome(seed, comm))
        if comm.rank == 0 and (found.raised or not found.error <= 10):
            print(found, flush=True)
    errors = np.array([found.error for found in outcomes if not found.raised])
    within, raised = np.count_nonzero(errors <= 10), len(outcomes) - len(errors)
    if comm.rank == 0:
        print(
            f"{len(seeds)} draws on {comm.size} rank(s): {within} within 10 rtol, {raised} raised, "
            f"{len(errors) - within} silently wrong; errors in rtol: median "
            f"{np.median(errors):.2g}, greatest {errors.max():.2g}"
        )
    assert within == len(errors) and within >= 0.99 * len(seeds)


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 1000
    if MPI.COMM_WORLD.size > 1:
        run(range(count - count // 10, count))
    else:
        run(range(count - count // 10))
        search_path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        launcher = shutil.which("mpirun", path=search_path) or "mpirun"
        subprocess.run([launcher, "-n", "2", sys.executable, __file__, str(count)], check=True)
