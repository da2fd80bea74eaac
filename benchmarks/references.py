"""The space-discrete solution from a peer, checked by a second run and kept in the user's cache."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from benchmarks.assembled import rows
from benchmarks.cases import Recipe
from benchmarks.methods import timed
from benchmarks.problems import JIT_OPTIONS, Problem
from benchmarks.ratios import ERRORS

# The check is the rougher run of the two, so the reference's own error is well below their gap.
GREATEST_GAP = 0.2 * min(ERRORS)


class Reference:
    """The states at the output times.

    Attributes:
        gap: The error of the checking run against these.
    """

    def __init__(self, problem: Problem, recipe: Recipe, check: Recipe) -> None:
        self._mass, fingerprint = rows(problem.mass), _fingerprint(problem)
        self._states = _cached(problem, fingerprint, recipe)
        self.gap = self.error(_cached(problem, fingerprint, check))
        if not self.gap < GREATEST_GAP:
            raise RuntimeError(f"The references {recipe} and {check} differ by {self.gap:.2g}.")

    def error(self, outputs: Sequence[np.ndarray]) -> float:
        """Of a finished run."""
        return greatest_error(self._mass, outputs, self._states)


def greatest_error(
    mass: csr_array, outputs: Sequence[np.ndarray], truth: Sequence[np.ndarray]
) -> float:
    """Relative, in the mass matrix's norm, over the output times."""
    exact = np.transpose(truth)
    gaps = np.transpose(outputs) - exact
    return float(np.sqrt(np.max((gaps * (mass @ gaps)).sum(0) / (exact * (mass @ exact)).sum(0))))


def _cached(problem: Problem, fingerprint: str, recipe: Recipe) -> np.ndarray:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    name = hashlib.sha256(f"{fingerprint} {recipe}".encode()).hexdigest()[:20]
    path = home / "fe_resum" / "benchmarks" / f"{name}.npy"
    if not path.exists():
        run, outputs = timed(problem, *recipe)
        if not outputs:
            raise RuntimeError(f"The reference run {recipe} has blown up.")
        print(f"reference {recipe}: {run['time']:.1f} s", flush=True)
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}.npy")
        np.save(draft, outputs)
        draft.replace(path)
    return np.load(path)


def _fingerprint(problem: Problem) -> str:
    """Changes with the numbering, and with any term or datum of the equation."""
    problem.u.x.array[:] = 1 + np.sin(np.arange(len(problem.initial)))
    space = problem.u.function_space
    places = space.dofmap.list if space.ufl_element().is_mixed else space.tabulate_dof_coordinates()
    arrays = [places, problem.initial, problem.times]
    arrays += [
        problem.fixed,
        *(rows(f).diagonal() for f in (problem.stiffness, problem.damping) if f),
    ]
    for form in filter(None, (problem.nonlinear, *(form for _, form in problem.loads))):
        arrays.append(fem.assemble_vector(fem.form(form, jit_options=JIT_OPTIONS)).array)
    scales = [scale for scale, _ in problem.loads]
    if problem.moving_boundary:
        scales.append(problem.moving_boundary[0])
        arrays.append(problem.moving_boundary[2])
    arrays += [[scale(time) for time in problem.times] for scale in scales]
    return hashlib.sha256(b"".join(np.asarray(a, np.float32).tobytes() for a in arrays)).hexdigest()
