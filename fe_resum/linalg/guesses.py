"""What each method would cost for a matrix, before anything has been analysed or iterated."""

import math
from typing import NamedTuple

from fe_resum.linalg import work as costs
from fe_resum.linalg.iterative.fieldwise import is_ruled_by_inertia
from fe_resum.linalg.structure import Structure, Traits
from fe_resum.linalg.work import FactorCounts, Work
from fe_resum.numerics.rounding import SOLVE

# A body's thickness in unknowns, over the root of a mean level of a search through its graph.
_THICKNESS = 1.5
# Our factors' products take this many floating-point operations on each side.
_OPERATIONS_IN_PRODUCT = 16
# Conjugate gradients on a mass matrix.
_MASS_ITERATIONS = 30
# The test's iterations with multigrid, without and with multipliers.
_CYCLES, _SADDLE_CYCLES = 10, 28
# Those with incomplete factors where inertia rules.
_INERT_ITERATIONS = 7
# All levels of multigrid hold this many times the matrix's entries. A saddle matrix's blocks hold
# this share of its own.
_LEVELS, _SADDLE_SHARE = 1.3, 0.4


class Shape(NamedTuple):
    """A matrix's unknowns and entries on all ranks, and how many unknowns its body is thick.

    If it `is_inert`, the time derivatives rule its rows, as they do in a short step.
    """

    size: int
    given: float
    thickness: float
    dimension: int
    ranks: int
    is_inert: bool = False

    @classmethod
    def of(cls, structure: Structure, dimension: int) -> "Shape":
        """Collective."""
        size, ranks, thickness = structure.rows.shape[1], structure.comm.size, math.inf
        if dimension == 3:  # a beam or a plate has far less fill than a cube
            thickness = _THICKNESS * math.sqrt(structure.mean_level) * math.cbrt(ranks)
        given = ranks * structure.most_entries
        return cls(size, given, thickness, dimension, ranks, is_ruled_by_inertia(structure))


def own_factor(shape: Shape, traits: Traits) -> Work:
    """Every rank factorises and solves the whole interface, so that part is not shared out."""
    size, given = shape.size // traits.components, shape.given / traits.components
    entries = costs.guessed_entries(size, given, shape.dimension, shape.thickness)
    values, sides, ranks = entries / 2, 1 if traits.symmetric else 2, shape.ranks
    products = costs.guessed_operations(size, entries) / (2 * _OPERATIONS_IN_PRODUCT)
    joint_values, joint_products = _interface_shares(shape)
    counts = FactorCounts(
        unknowns=size // ranks,
        given=int(given / ranks),
        rows=0,
        values=int(values * (joint_values + (1 - joint_values) / ranks)),
        products=int(products * (joint_products + (1 - joint_products) / ranks)),
        sides=sides,
        components=traits.components,
    )
    return costs.of_factor(counts)


def package(shape: Shape, is_definite: bool, is_frontal: bool) -> Work:
    """A frontal package of PETSc's, or else SciPy's factorisation on a single rank."""
    entries = costs.guessed_entries(shape.size, shape.given, shape.dimension, shape.thickness)
    ranks = shape.ranks if is_frontal else 1
    return costs.of_package(shape.size, shape.given, entries, is_frontal, ranks, is_definite)


def mass_iteration(shape: Shape) -> Work:
    """Conjugate gradients with the diagonal."""
    size, given, _, dimension, ranks, _ = shape
    return costs.of_iteration(size, given, "jacobi", _MASS_ITERATIONS, dimension, ranks)


def iteration(shape: Shape, traits: Traits, by_multigrid: bool, accuracy: float) -> Work:
    """Without multigrid it takes as many more iterations as the mesh is wide."""
    given, size = shape.given / shape.ranks, shape.size / shape.ranks
    tested = _CYCLES if traits.full_diagonal else _SADDLE_CYCLES
    share = 1.0 if traits.full_diagonal else _SADDLE_SHARE
    if by_multigrid and shape.is_inert and traits.full_diagonal:  # it then does without
        by_multigrid, tested = False, _INERT_ITERATIONS
    elif by_multigrid:
        share *= _LEVELS
    else:
        tested += round(shape.size ** (1 / shape.dimension))
    one = costs.of_block(share * given, by_multigrid) + costs.of_gmres(size, given, shape.ranks)
    return costs.of_tested_iteration(one, tested, max(accuracy / 2, SOLVE))


def _interface_shares(shape: Shape) -> tuple[float, float]:
    """The ranks' interface is the top of the nested dissection. Its share of values and work."""
    ranks, dimension = shape.ranks, shape.dimension
    if dimension == 1:
        return 0.0, 0.0
    # The topmost separators have no others around them, and so are cheaper than the rule says.
    bordered = 1 - 1 / math.sqrt(ranks)
    values = 1 - ranks ** (-1 / 3) if dimension == 3 else math.log(ranks, shape.size / 16)
    return bordered * min(values, 1.0), bordered**2 * (1 - ranks ** (-(dimension - 1) / 2))
