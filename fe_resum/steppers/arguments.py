"""Checks the arguments and times that the user gives a stepper."""

import math
from numbers import Real

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem

from fe_resum.errors import OptionError, UnsupportedFormError
from fe_resum.numerics.rounding import time_resolution


def agreed(comm: MPI.Comm, value: object, name: str) -> float:
    """A finite number that every rank has given alike. Collective."""
    numeric = isinstance(value, Real) or (isinstance(value, np.ndarray) and value.shape == ())
    values = comm.allgather(float(value) if numeric else math.nan)  # type: ignore[arg-type]
    if not np.isfinite(values).all():
        raise OptionError(f"{name} must be a finite number on every rank, not {value!r}.")
    if len(set(values)) > 1:
        raise OptionError(f"{name} differs between ranks. Give every rank the same.")
    return values[0]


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


def check_state(u: fem.Function, t: fem.Constant, velocity: fem.Function | None = None) -> None:
    """Checks the objects that hold the state."""
    if np.dtype(dolfinx.default_scalar_type) != np.float64:
        raise UnsupportedFormError(
            f"PETSc was built for {np.dtype(dolfinx.default_scalar_type)}, but fe_resum needs real "
            "double precision. Use a real build, with real and imaginary parts as two fields."
        )
    if not isinstance(u, fem.Function) or u.function_space.component():
        raise OptionError(
            "The unknown must be one whole dolfinx.fem.Function. For several fields, pass the "
            "Function on their mixed space and write the form with ufl.split(u)."
        )
    if not isinstance(t, fem.Constant) or t.ufl_shape != ():
        raise OptionError(f"t must be a scalar fem.Constant(mesh, start_time), not {t!r}.")
    mesh = u.function_space.mesh
    if {u.x.array.dtype, t.value.dtype, mesh.geometry.x.dtype} != {np.dtype(np.float64)}:
        raise UnsupportedFormError(
            "The unknown, t and the mesh must be real and in double precision: make them with "
            "dtype=np.float64, with real and imaginary parts as two fields."
        )
    if velocity is not None and not (
        isinstance(velocity, fem.Function)
        and velocity is not u
        and velocity.function_space == u.function_space
    ):
        raise OptionError("velocity must be a second Function in the unknown's space.")
