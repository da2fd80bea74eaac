"""Refuses forms and data that cannot be stepped, before any work is done."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity

from fe_resum.data.values import Datum
from fe_resum.errors import UnsupportedFormError
from fe_resum.parallel import on_any_rank


def check_arity(integral: ufl.Integral) -> None:
    """Checks that an expanded integral is linear in its test function."""
    try:
        check_integrand_arity(integral.integrand(), tuple(extract_arguments(integral)))
    except ArityMismatch as error:
        raise not_linear_in_test(integral) from error


def not_linear_in_test(integral: ufl.Integral) -> UnsupportedFormError:
    """The refusal of such a term."""
    return refusal(
        "A term is not linear in the test function",
        integral,
        "Multiply every term by the test function exactly once.",
    )


def check_data(items: Iterable[Datum], outputs: Iterable[fem.Function], comm: MPI.Comm) -> None:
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
        if on_any_rank(comm, any(np.shares_memory(values, f.x.array) for f in outputs)):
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


def no_series(cause: str, term: object) -> UnsupportedFormError:
    """For a user who has asked for the series, or for "shifted", with a form that has none."""
    remedy = (
        "Only the implicit step takes such a form: leave out method, summation, order, criterion "
        "and fixed_step."
    )
    return refusal(cause, term, remedy)


@contextmanager
def refused_if_too_deep() -> Iterator[None]:
    """Explains the recursion error that UFL's algorithms meet in such a form."""
    try:
        yield
    except RecursionError:
        raise UnsupportedFormError(
            "The form or its boundary data are nested too deeply for UFL, as a long chain of "
            "conditionals is. Give measured or piecewise data to fe_resum.table(t, times, values)."
        ) from None


@contextmanager
def refused_if_invalid(term: object) -> Iterator[None]:
    """Turns UFL's own complaints about a term into a refusal that shows it."""
    try:
        yield
    except (ValueError, NotImplementedError) as error:
        remedy = "Correct the term so that dolfinx.fem.form would take it, with real numbers."
        raise refusal(f"UFL cannot process a term ({error})", term, remedy) from error
