"""Numbers that the user computes from the solution."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from fe_resum.errors import OptionError
from fe_resum.parallel import raised_together

type Quantity = ufl.Form | fem.Form | Callable[[], ArrayLike]


class Functional:
    """A form without test function, or a function without arguments."""

    def __init__(self, given: Quantity) -> None:
        if isinstance(given, ufl.Form) and not given.arguments():
            given = fem.form(given)
        is_form = isinstance(given, fem.Form | ufl.Form)
        if getattr(given, "rank", 1) if is_form else not _is_python_function(given):
            raise OptionError(
                "A functional must be a form without test function, such as u * dx, or a function "
                "without arguments that returns a number."
            )
        self._given, self._is_form = given, is_form

    def __call__(self, comm: MPI.Comm) -> np.ndarray:
        """The present value, identical on every rank. Collective."""
        with raised_together(comm):
            local = fem.assemble_scalar(self._given) if self._is_form else self._given()
            local = np.array(local, dtype=float)
        values = comm.allgather(local)
        value = np.asarray(sum(values) if self._is_form else values[0])
        if not np.isfinite(value).all():
            raise OptionError(f"A functional is {value}. Define it for every state.")
        return value


def _is_python_function(given: object) -> bool:
    # UFL expressions can be called too, with a point.
    return callable(given) and not isinstance(given, ufl.classes.Expr)
