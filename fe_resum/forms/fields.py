"""The user's unknown as a list of Functions, and the residual as one form in their tests."""

from collections.abc import Sequence
from numbers import Number

import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap
from ufl.classes import Argument, Expr
from ufl.corealg.map_dag import map_expr_dag

from fe_resum.errors import UnsupportedFormError
from fe_resum.forms.expressions import arguments_of, as_form, with_operands
from fe_resum.forms.mesh_links import MeshLinks
from fe_resum.forms.refusals import refusal, refused_if_too_deep

type Unknown = fem.Function | Sequence[fem.Function]
type Velocity = fem.Function | Sequence[fem.Function | None] | None
type Residual = ufl.Form | Sequence[ufl.Form | None]


class Fields:
    """Each Function of the unknown is a part. One Function alone is the only part.

    Attributes:
        given: The unknown as the user gave it.
        functions: Its parts.
        velocities: For each part, the Function that holds its rate, if any.
        links: Join the parts' meshes and those of the data.
    """

    def __init__(
        self, u: Unknown, velocity: Velocity = None, entity_maps: Sequence[EntityMap] | None = None
    ) -> None:
        self.given = u
        self.functions: list[fem.Function] = as_list(u)
        self.velocities: list[fem.Function | None] = (
            [None] * len(self.functions) if velocity is None else as_list(velocity)
        )
        self.spaces = [function.function_space for function in self.functions]
        self.comm, self.links = self.spaces[0].mesh.comm, MeshLinks(entity_maps)

    @property
    def outputs(self) -> list[fem.Function]:
        """All Functions that a stepper writes."""
        return [f for f in (*self.functions, *self.velocities) if f is not None]

    def argument(self, part: int, number: int = 0) -> Argument:
        """A part's test function, or with number 1 its trial function."""
        return Argument(self.spaces[part], number, part if len(self.spaces) > 1 else None)

    @refused_if_too_deep()
    def residual(self, given: Residual) -> ufl.Form:
        """One form in the test functions of `argument`; refuses what is no residual."""
        is_list = isinstance(given, Sequence) and not isinstance(given, str)
        forms = as_list(given)
        if is_list and len(forms) != len(self.spaces):
            raise UnsupportedFormError(
                f"F is a list of {len(forms)} forms, but u holds {len(self.spaces)} Functions. "
                "Give one form for each, in the same order, or add up forms on one space."
            )
        integrals = []
        for position, form in enumerate(forms):
            if is_list and (form is None or isinstance(form, Number | ufl.ZeroBaseForm)):
                continue
            if not isinstance(form, ufl.Form) or (form.empty() and not is_list):
                raise UnsupportedFormError(
                    f"F must be one UFL form that is not empty, or a list of forms, not "
                    f"{type(form).__name__}. Write a == L as a - L, and end each term with a "
                    "measure such as dx."
                )
            for integral in as_form(form.integrals()).integrals():
                integrals.append(self._retested(integral, position if is_list else None))
        return ufl.Form(integrals)

    def _retested(self, integral: ufl.Integral, position: int | None) -> ufl.Integral:
        arguments = arguments_of(integral.integrand())
        if any(argument.number() > 0 for argument in arguments):
            raise refusal(
                "The form holds a trial function",
                integral,
                "Write the unknown Function in its place, as for a nonlinear problem.",
            )
        parts = {argument: self._part_of(argument, position) for argument in arguments}
        if not parts or None in parts.values():
            raise refusal(
                "A term is not tested in the unknown's space",
                integral,
                "Multiply it by ufl.TestFunction(u.function_space), or by a part of that. For a "
                "list of unknowns, keep the forms, or the spaces of the ufl.MixedFunctionSpace, in "
                "the order of that list.",
            )

        def visit(node: Expr, *operands: Expr) -> Expr:
            part = parts[node] if isinstance(node, Argument) else None
            return with_operands(node, operands) if part is None else self.argument(part)

        if all(part is not None and self.argument(part) == a for a, part in parts.items()):
            return integral
        return integral.reconstruct(map_expr_dag(visit, integral.integrand(), compress=False))

    def _part_of(self, test: Argument, position: int | None) -> int | None:
        space = test.ufl_function_space()
        fitting = [part for part, own in enumerate(self.spaces) if own == space]
        if (named := test.part() if position is None else position) is not None:
            return named if named in fitting else None
        same = [part for part in fitting if self.spaces[part] is space] or fitting
        return same[0] if len(same) == 1 else None


def as_list[T](given: T | Sequence[T]) -> list[T]:
    """The items of a list or tuple, or else the one thing that is given."""
    return list(given) if isinstance(given, list | tuple) else [given]  # type: ignore[list-item]
