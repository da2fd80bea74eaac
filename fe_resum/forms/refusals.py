"""Refuses forms and data that cannot be stepped, before any work is done."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_arguments
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity

from fe_resum.errors import UnsupportedFormError
from fe_resum.forms.expressions import Datum, as_form
from fe_resum.parallel import on_any_rank


def check_form(form: ufl.Form, u: fem.Function) -> None:
    """Checks that the form is a residual, tested in the unknown's space."""
    if not isinstance(form, ufl.Form) or form.empty():
        raise UnsupportedFormError(
            f"F must be one UFL form that is not empty, not {type(form).__name__}. Write a == L as "
            "a - L, add blocks up on a mixed space, and end each term with dx, ds or dS."
        )
    for integral in as_form(form.integrals()).integrals():
        if integral.ufl_domain() != u.function_space.mesh.ufl_domain():
            raise refusal(
                "An integral is over another mesh than the unknown's",
                integral,
                "Use subdomain tags on the unknown's mesh.",
            )
        arguments = extract_arguments(integral)
        if any(argument.number() > 0 for argument in arguments):
            raise refusal(
                "The form holds a trial function",
                integral,
                "Write the unknown Function in its place, as for a nonlinear problem.",
            )
        if len(arguments) != 1 or arguments[0].ufl_function_space() != u.function_space:
            raise refusal(
                "A term is not tested in the unknown's space",
                integral,
                "Multiply it by ufl.TestFunction(u.function_space), or by a part of that.",
            )


def check_arity(integral: ufl.Integral) -> None:
    """Checks that an expanded integral is linear in its test function."""
    try:
        check_integrand_arity(integral.integrand(), tuple(extract_arguments(integral)))
    except ArityMismatch as error:
        raise refusal(
            "A term is not linear in the test function",
            integral,
            "Multiply every term by the test function exactly once.",
        ) from error


def check_data(items: Iterable[Datum], outputs: Iterable[fem.Function], mesh: Mesh) -> None:
    """Checks the Functions and Constants that the series takes as fixed over a step."""
    for item in items:
        if isinstance(item, ufl.Coefficient | ufl.Constant) and not isinstance(
            item, fem.Function | fem.Constant
        ):
            raise refusal("A coefficient has no values", item, "Use fem.Function or fem.Constant.")
        values = item.x.array if hasattr(item, "x") else item.value
        if values.dtype != np.float64:
            raise refusal(
                f"A coefficient is {values.dtype}", item, "Make it with dtype=np.float64."
            )
        if isinstance(item, fem.Function) and item.function_space.mesh is not mesh:
            raise refusal(
                "A Function is on another mesh than the unknown",
                item,
                "Interpolate it onto the unknown's mesh.",
            )
        if on_any_rank(mesh.comm, any(np.shares_memory(values, f.x.array) for f in outputs)):
            raise refusal(
                "A Function that the stepper writes, or a view such as u.sub(i) or u.split(), is "
                "used as given data and would be frozen over each step",
                item,
                "Write the parts of the unknown as ufl.split(u) or u[i].",
            )


def refusal(cause: str, term: object, remedy: str) -> UnsupportedFormError:
    """An error that shows the offending term."""
    text = " ".join(str(term).split())
    shown = text if len(text) <= 300 else text[:300] + " ..."
    return UnsupportedFormError(f"{cause}:\n    {shown}\n{remedy}")


@contextmanager
def refused_if_invalid(term: object) -> Iterator[None]:
    """Turns UFL's own complaints about a term into a refusal that shows it."""
    try:
        yield
    except (ValueError, NotImplementedError) as error:
        remedy = "Correct the term so that dolfinx.fem.form would take it, with real numbers."
        raise refusal(f"UFL cannot process a term ({error})", term, remedy) from error
