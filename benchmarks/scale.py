"""Large and long runs, each in new processes: whole runs, time for a term, memory, messages."""

import ctypes
import gc
import json
import math
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from mpi4py import MPI

import fe_resum as fr
from benchmarks import large_problems, problems, results
from benchmarks.watch import Stopwatch

CONJUGATE_GRADIENTS = {"ksp_type": "cg", "pc_type": "jacobi"}
# The problem, its options, and of how many steps the fastest counts.
RUNS: dict[str, tuple[Any, dict[str, Any], int]] = {
    "heat-50k": (partial(problems.heat, 223), {}, 16),
    "heat-500k": (partial(problems.heat, 707), {}, 16),
    "burgers-50k": (partial(problems.burgers, 56), {}, 8),
    "burgers-500k": (partial(problems.burgers, 177), {}, 4),
    "flow-100k": (partial(problems.channel, 105), {"projection": "chorin"}, 4),
    "flow-500k": (partial(problems.channel, 235), {"projection": "chorin"}, 4),
    "flow-1M": (partial(problems.channel, 333), {"projection": "chorin"}, 2),
    "heat3d-200k": (partial(problems.heat, 58, 3), {}, 2),
    "heat3d-500k": (partial(problems.heat, 79, 3), {}, 2),
    "heat3d-2M": (partial(problems.heat, 125, 3), {}, 2),
    "messages-heat": (partial(problems.heat, 60), {}, 10),
    "messages-heat-cg": (partial(problems.heat, 12, 3), {"petsc_options": CONJUGATE_GRADIENTS}, 2),
    "messages-burgers": (partial(problems.burgers, 20), {}, 10),
    "messages-chorin": (partial(problems.channel, 30), {"projection": "chorin"}, 4),
    "messages-darcy": (partial(problems.channel, 30), {"projection": "darcy"}, 4),
    "long": (partial(problems.lshape, 1), {"max_step": 2e-4}, 10_000),
}
# Whole runs with default options. They have other figures, and so a file of their own.
WHOLE_RUNS = {
    "whole_heat_100k": partial(large_problems.nonlinear_heat, 46),
    "whole_heat_1M": partial(large_problems.nonlinear_heat, 100),
    "whole_flow_30k": partial(large_problems.beltrami_flow, 10),
    "whole_flow_300k": partial(large_problems.beltrami_flow, 23),
}
CASES = [
    *(f"{name}:{ranks}" for name in WHOLE_RUNS for ranks in (1, 2)),
    *(f"{name}:{ranks}" for name in RUNS if name.endswith("500k") for ranks in (1, 2)),
    *(f"{name}:1" for name in RUNS if not name.endswith("500k") and "messages" not in name),
    *(f"{name}:2" for name in RUNS if "messages" in name),
]


def measure(case: str) -> None:
    """Starts `name:ranks`, and stores what it prints."""
    name, ranks = case.split(":")
    search_path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    launcher = [shutil.which("mpirun", path=search_path) or "mpirun", "-n", ranks]
    command = [sys.executable, "-m", "benchmarks.scale", name]
    with tempfile.TemporaryDirectory() as scratch:
        if "messages" in name:
            source, library = Path(__file__).with_name("messages.c"), f"{scratch}/messages.so"
            subprocess.run(["cc", "-shared", "-fPIC", source, "-o", library, "-ldl"], check=True)
            command = ["env", f"LD_PRELOAD={library}", *command]
        output = subprocess.check_output(launcher + command, cwd=Path(__file__).parents[1])
    results.store(
        "whole_runs" if name in WHOLE_RUNS else "scale", case, json.loads(output.splitlines()[-1])
    )
    print(case, output.splitlines()[-1].decode(), flush=True)


def _run(name: str) -> dict[str, Any]:
    make, options, count = RUNS[name]
    comm, idle = MPI.COMM_WORLD, _resident()
    problem = make()
    meshed = _resident()
    stepper = problem.stepper(method="series", **options)
    steps = stepper.steps(1e3)
    next(steps)
    before, sent, sizes = vars(stepper.stats).copy(), _messages(), []
    watch, solves, fastest = Stopwatch(), stepper.stats.solves, math.inf
    for index, _ in enumerate(islice(steps, count), start=1):
        fastest = min(fastest, watch.elapsed / (stepper.stats.solves - solves))
        solves = stepper.stats.solves
        watch.restart()
        if index % 1000 == 0:
            gc.collect()
            sizes.append(_resident())
    sent = [now - then for now, then in zip(_messages(), sent, strict=True)]
    counters = "steps", "solves", "solve_time", "step_time"
    spent = {key: getattr(stepper.stats, key) - before[key] for key in counters}
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    memory = {"idle": idle, "meshed": meshed, "stepping": _resident(), "peak": peak}
    return {
        "unknowns": problem.unknowns,
        "setup": stepper.stats.setup_time,
        "steps": spent["steps"],
        "terms": spent["solves"],
        "term": max(comm.allgather(fastest)),
        "solving": spent["solve_time"] / spent["step_time"],
        "bytes": {key: comm.allreduce(size) for key, size in memory.items()},
    } | {key: values for key, values in (("messages", sent), ("resident", sizes)) if values}


def _whole_run(make: Callable[[], large_problems.LargeProblem]) -> dict[str, Any]:
    comm, idle = MPI.COMM_WORLD, _resident()
    problem = make()
    watch, processor = Stopwatch(), time.process_time()
    stepper = problem.stepper()
    stepper.solve(problem.end)
    seconds, processor, stats = watch.elapsed, time.process_time() - processor, stepper.stats
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "unknowns": problem.unknowns,
        "seconds": max(comm.allgather(seconds)),
        "processor": max(comm.allgather(processor)),
        "setup": stats.setup_time,
        "solving": stats.solve_time,
        "factorising": stats.factorization_time,
        "residuals": stats.right_hand_side_time,
        "steps": [[span.method, span.steps] for span in stats.methods],
        "solves": stats.solves,
        "factorizations": stats.factorizations,
        "size": problem.size(),
        "bytes": {"idle": comm.allreduce(idle), "peak": comm.allreduce(peak)},
    }


def _resident() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()


def _messages() -> list[float]:
    if "messages.so" not in os.environ.get("LD_PRELOAD", ""):
        return []
    process = ctypes.CDLL(None)
    return [ctypes.c_double.in_dll(process, name).value for name in ("collectives", "exchanges")]


if __name__ == "__main__":
    warnings.simplefilter("ignore", fr.StiffnessWarning)
    case = sys.argv[1]
    record = _whole_run(WHOLE_RUNS[case]) if case in WHOLE_RUNS else _run(case)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(record))
