"""Sorts the user's boundary conditions by kind, and by the part of the unknown that they hold."""

from collections.abc import Iterable, Sequence

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh
from dolfinx.fem.forms import get_integration_domains

from fe_resum.assembly.dirichlet import DirichletCondition
from fe_resum.assembly.dofs.numbering import Numbering, Twins, global_numbers
from fe_resum.assembly.dofs.periodic import PeriodicCondition, has_boundary_dofs
from fe_resum.errors import OptionError
from fe_resum.forms.bases import array_positions, bases_of, local_size
from fe_resum.forms.expressions import arguments_of
from fe_resum.forms.mesh_links import mesh_of
from fe_resum.forms.refusals import refusal
from fe_resum.parallel import on_any_rank

type Dirichlet = DirichletCondition | fem.DirichletBC
type Condition = Dirichlet | PeriodicCondition
type Conditions = Sequence[Condition] | None


class SortedConditions:
    """As in DOLFINx, a condition holds every part that is in its space. Making it is collective.

    Attributes:
        dirichlet: Each such condition with its part, in the user's order.
        periodic: Likewise.
        numbering: Of the dofs that the periodic conditions leave.
    """

    def __init__(self, conditions: Conditions, spaces: Sequence[fem.FunctionSpace]) -> None:
        if not isinstance(conditions, Iterable):
            conditions = [] if conditions is None else [conditions]
        self._spaces = spaces
        placed = [(part, c) for c in conditions for part in _parts_held(c, spaces)]
        self.dirichlet = [(p, c) for p, c in placed if not isinstance(c, PeriodicCondition)]
        for part, condition in self.dirichlet:
            _check_range(condition, spaces[part])
        self.periodic = [(p, c) for p, c in placed if isinstance(c, PeriodicCondition)]
        self.numbering = Numbering(spaces, [self._twins(part) for part in range(len(spaces))])

    def is_whole(self, part: int, like: PeriodicCondition) -> bool:
        """Whether every field of a part that could be periodic across some sides is."""
        space = self._spaces[part]
        joined = [
            condition.pairs.ravel()
            for own, condition in self.periodic
            if own == part and _is_parallel(condition.shift, like.shift)
        ]
        is_joined = np.isin(global_numbers(space), np.concatenate([np.empty(0, int), *joined]))
        return all(
            on_any_rank(
                space.mesh.comm, is_joined[array_positions(space, slice(None), b.cell_dofs)].any()
            )
            for b in bases_of(space.ufl_element())
            if has_boundary_dofs(b)
        )

    def closed_facets(self, domain: ufl.Mesh) -> np.ndarray | None:
        """A mesh's owned facets across which all its fields are periodic; None if there are none.

        They are then inside the domain. Collective.
        """
        parts = [part for part, s in enumerate(self._spaces) if s.mesh.ufl_domain() == domain]
        closed = [
            condition.facets
            for part, condition in self.periodic
            if part in parts and all(self.is_whole(other, condition) for other in parts)
        ]
        return np.unique(np.concatenate(closed)) if closed else None

    def closed_up(self, form: ufl.Form) -> ufl.Form:
        """The form, with each `ds` that has no tag kept off the closed facets. Collective."""
        integrals = list(form.integrals())
        for domain in dict.fromkeys(integral.ufl_domain() for integral in integrals):
            own = [i for i in integrals if i.ufl_domain() == domain]
            if any(self._spaces[part].mesh.ufl_domain() == domain for part, _ in self.periodic):
                _refuse_discontinuous_fluxes(own)
            if (closed := self.closed_facets(domain)) is not None:
                others = [i for i in integrals if i.ufl_domain() != domain]
                integrals = others + _without_facets(own, closed)
        return ufl.Form(integrals) if self.periodic else form

    def _twins(self, part: int) -> Twins | None:
        pairs = [condition.pairs for own, condition in self.periodic if own == part]
        fixed = [fixed_positions(condition) for own, condition in self.dirichlet if own == part]
        if not pairs:
            return None
        fixed_dofs = np.concatenate([np.empty(0, np.int32), *fixed])
        return Twins(self._spaces[part], np.vstack(pairs), fixed_dofs)


def fixed_positions(condition: Dirichlet) -> np.ndarray:
    """Where a condition's dofs are in the array of a Function on the whole space."""
    if isinstance(condition, DirichletCondition):
        return condition.positions
    return condition.dof_indices()[0]


def _parts_held(condition: Condition, spaces: Sequence[fem.FunctionSpace]) -> list[int]:
    if isinstance(condition, DirichletCondition | PeriodicCondition):
        own_space = condition.space._cpp_object
    elif isinstance(condition, fem.DirichletBC):
        own_space = condition.function_space
    else:
        raise OptionError(
            f"bcs holds a {type(condition).__name__}. Give a list of conditions from "
            "fe_resum.dirichletbc, fe_resum.periodic or dolfinx.fem.dirichletbc."
        )
    parts = [part for part, space in enumerate(spaces) if space._cpp_object.contains(own_space)]
    if not parts:
        raise OptionError(
            "A boundary condition is on another space than the unknown. Make it on the unknown's "
            "space V or on V.sub(i), not on a collapsed or separately built space."
        )
    return parts


def _check_range(condition: Dirichlet, space: fem.FunctionSpace) -> None:
    positions = fixed_positions(condition)
    if on_any_rank(space.mesh.comm, ((positions < 0) | (positions >= local_size(space))).any()):
        raise OptionError(
            "A condition has dofs that its space does not have. Give it what "
            "fem.locate_dofs_topological or fem.locate_dofs_geometrical returns for that space."
        )


def _is_parallel(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.isclose(abs(first @ second), np.linalg.norm(first) * np.linalg.norm(second)))


def _refuse_discontinuous_fluxes(integrals: Sequence[ufl.Integral]) -> None:
    for integral in (i for i in integrals if i.integral_type() == "interior_facet"):
        bases = [b for a in arguments_of(integral.integrand()) for b in bases_of(a.ufl_element())]
        if not all(has_boundary_dofs(basis) or basis.element.is_real for basis in bases):
            raise refusal(
                "dS does not reach across periodic sides, so a discontinuous field would lose "
                "its flux there",
                integral,
                "Use Lagrange elements for that field.",
            )


def _without_facets(integrals: list[ufl.Integral], closed: np.ndarray) -> list[ufl.Integral]:
    """Gives the rest of the boundary a subdomain number of its own."""
    outer = [i for i in integrals if i.integral_type() == "exterior_facet"]
    tagged = [i for i in outer if i.subdomain_id() != "everywhere"]
    tags = tagged[0].subdomain_data() if tagged else []
    if len(tagged) == len(outer) or any(i.subdomain_data() is not tags for i in tagged):
        return integrals
    kind, topology = fem.IntegralType.exterior_facet, mesh_of(outer[0].ufl_domain()).topology
    numbers = sorted({int(n) for i in tagged for n in np.atleast_1d(i.subdomain_id())})
    rest = max(numbers, default=0) + 1
    facets = np.setdiff1d(dolfinx_mesh.exterior_facet_indices(topology), closed)
    entities = fem.compute_integration_domains(kind, topology, facets)
    known = [pair for pair in get_integration_domains(kind, tags, numbers) if pair[0] in numbers]
    data = [*known, (rest, entities)]
    return [i for i in integrals if i.integral_type() != "exterior_facet"] + [
        i.reconstruct(
            subdomain_id=rest if i.subdomain_id() == "everywhere" else i.subdomain_id(),
            subdomain_data=data,
        )
        for i in outer
    ]
