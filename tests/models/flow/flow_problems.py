"""The flows that several tests share."""

import runpy
from pathlib import Path

import numpy as np
from dolfinx import fem

ROOT = Path(__file__).parents[3]
_cases = runpy.run_path(ROOT / "validation/_flow_cases.py")
Box, solved_errors = _cases["Box"], _cases["solved_errors"]
taylor_green, ethier_steinman = _cases["taylor_green"], _cases["ethier_steinman"]
lshape, energy, cavity, channel = (_cases[n] for n in ("lshape", "energy", "cavity", "channel"))
PROJECTIONS = ("chorin", "darcy")


def plug(box, speed, **options):
    """Uniform flow between slip walls: the pressure is speed' (1 - x)."""
    return box.flow(box.fixed([speed, 0], "x0"), box.fixed(0, "y0 y1", component=1), **options)


def gap(function, exact):
    """The greatest difference from a function of the coordinates, at the dofs."""
    expected = fem.Function(function.function_space)
    expected.interpolate(lambda x: np.squeeze([c + 0 * x[0] for c in exact(x)]))
    local = np.abs(function.x.array - expected.x.array).max(initial=0.0)
    return max(function.function_space.mesh.comm.allgather(local))


def distance(first, second):
    return np.linalg.norm(first - second) / np.linalg.norm(second)
