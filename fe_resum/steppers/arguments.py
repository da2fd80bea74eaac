"""Checks the arguments and times that the user gives a stepper."""

import math
from collections.abc import Iterable
from numbers import Real

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem

from fe_resum.errors import OptionError, UnsupportedFormError
from fe_resum.forms.fields import Unknown, Velocity, as_list
from fe_resum.numerics.rounding import time_resolution
from fe_resum.parallel import raised_together


def agreed(comm: MPI.Comm, value: object, name: str) -> float:
    """A finite number that every rank has given alike. Collective."""
    numeric = isinstance(value, Real) or (isinstance(value, np.ndarray) and value.shape == ())
    values = comm.allgather(float(value) if numeric else math.nan)  # type: ignore[arg-type]
    if not np.isfinite(values).all():
        raise OptionError(f"{name} must be a finite number on every rank, not {value!r}.")
    if len(set(values)) > 1:
        raise OptionError(f"{name} differs between ranks. Give every rank the same.")
    return values[0]


def rising_times(comm: MPI.Comm, times: Iterable[float]) -> list[float]:
    """Times in rising order that every rank has given alike. Collective."""
    with raised_together(comm):
        wanted = np.array(list(times) if isinstance(times, Iterable) else times, dtype=float)
        if wanted.ndim != 1 or not (np.diff(wanted) >= 0).all():
            raise OptionError(
                "times must be a sequence of numbers in rising order, such as "
                "np.linspace(0, end, 51)."
            )
    agreed(comm, len(wanted) + np.nansum(wanted), "times")
    return wanted.tolist()


def check_not_passed(now: float, goal: float) -> None:
    """Refuses a goal in the past."""
    if not reached(goal, now):
        raise OptionError(
            f"Cannot step back from t = {now} to {goal}. Give a later time, or set t.value and "
            "the state to start again. If another stepper has moved t, set t.value back first."
        )


def reached(time: float, goal: float) -> bool:
    """Whether a time is at or past a goal, but for the rounding of a sum of steps."""
    return time >= goal or goal - time <= time_resolution(goal)


def check_state(u: Unknown, t: fem.Constant, velocity: Velocity = None) -> None:
    """Checks the objects that hold the state."""
    if np.dtype(dolfinx.default_scalar_type) != np.float64:
        raise UnsupportedFormError(
            f"PETSc was built for {np.dtype(dolfinx.default_scalar_type)}, but fe_resum needs real "
            "double precision. Use a real build, with real and imaginary parts as two fields."
        )
    parts: list[fem.Function] = as_list(u)
    if not parts or not all(map(_is_whole, parts)):
        raise OptionError(
            "The unknown must be one whole dolfinx.fem.Function, or a list of them. On a mixed "
            "element, pass the Function itself and write the form with ufl.split(u)."
        )
    if not isinstance(t, fem.Constant) or t.ufl_shape != ():
        raise OptionError(f"t must be a scalar fem.Constant(mesh, start_time), not {t!r}.")
    meshes = [part.function_space.mesh for part in parts]
    arrays = [t.value, *(part.x.array for part in parts), *(mesh.geometry.x for mesh in meshes)]
    if any(array.dtype != np.float64 for array in arrays):
        raise UnsupportedFormError(
            "The unknown, t and the mesh must be real and in double precision: make them with "
            "dtype=np.float64, with real and imaginary parts as two fields."
        )
    if any(mesh.comm.Compare(meshes[0].comm) not in (MPI.IDENT, MPI.CONGRUENT) for mesh in meshes):
        raise OptionError("The meshes of the unknown must all have the same communicator.")
    rates: list[fem.Function | None] = (
        [None] * len(parts) if velocity is None else as_list(velocity)
    )
    if len(rates) != len(parts) or not all(
        rate is None or (_is_whole(rate) and rate.function_space == part.function_space)
        for rate, part in zip(rates, parts, strict=True)
    ):
        raise OptionError(
            "velocity must be a second Function in the unknown's space. For a list of unknowns it "
            "is a list as long, with None for those that are not of second order in time."
        )
    written = [id(function) for function in (*parts, *rates) if function is not None]
    if len(set(written)) < len(written):
        raise OptionError("Each unknown and each velocity must be a Function of its own.")


def check_single(u: object, owner: str) -> None:
    """Refuses a list of unknowns."""
    if isinstance(u, list | tuple):
        raise OptionError(f"{owner} takes one Function as its unknown. Only Stepper takes a list.")


def _is_whole(function: object) -> bool:
    return isinstance(function, fem.Function) and not function.function_space.component()
