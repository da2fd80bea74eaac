"""Numbers that the user computes from the solution."""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap
from numpy.typing import ArrayLike

from fe_resum.errors import OptionError
from fe_resum.parallel import raised_together

type Quantity = ufl.Form | fem.Form | Callable[[], ArrayLike]


class Functional:
    """A form without test function, or a function without arguments."""

    def __init__(self, given: Quantity) -> None:
        is_form = isinstance(given, fem.Form | ufl.Form)
        if isinstance(given, ufl.Form):
            has_arguments = bool(given.arguments())
        else:
            has_arguments = (
                given.rank > 0 if isinstance(given, fem.Form) else not _is_python_function(given)
            )
        if has_arguments:
            raise OptionError(
                "A functional must be a form without test function, such as u * dx, or a function "
                "without arguments that returns a number."
            )
        self._given, self._is_form = given, is_form
        if isinstance(given, ufl.Form):
            meshes = {f.ufl_function_space().ufl_domain() for f in given.coefficients()}
            if meshes <= set(given.ufl_domains()[:1]):
                self.compile([])

    def compile(self, entity_maps: Sequence[EntityMap]) -> None:
        """A form on several meshes waits for a stepper's entity maps. Collective."""
        if isinstance(self._given, ufl.Form):
            self._given = fem.form(self._given, entity_maps=entity_maps)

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
