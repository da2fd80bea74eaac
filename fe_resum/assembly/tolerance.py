"""Norms and tolerances that mean the same on any mesh and any number of ranks."""

import functools

import numpy as np
import ufl
from dolfinx import fem

from fe_resum.assembly.point_terms import PointIntegral, integrated
from fe_resum.assembly.quadrature import quadrature_points
from fe_resum.control.options import StepOptions
from fe_resum.forms.integrals import prepared_integrals, reference_integrand
from fe_resum.forms.scalarise import Scalariser, on_reference_cell
from fe_resum.forms.separation import Factors, factors_of_tests
from fe_resum.numerics.norm import Norm, Tolerance
from fe_resum.numerics.rounding import LONG_SUM, SOLVE

# The error stays relative until a field has decayed to this fraction of its greatest size.
_DECAY = 1e-6
# A field that should be zero holds the rounding errors of the others: up to this fraction of the
# largest, after many steps with an ill-conditioned matrix. A tight tolerance lowers the fraction.
_NOISE, _NOISE_IN_TOLERANCES = 1e-11, 1e-3
# A field this far above that noise is real.
_CLEAR_OF_NOISE = 10
# For a state that is zero throughout, which has no size to be relative to.
_LEAST_ATOL = 1e-40


def dof_weights(space: fem.FunctionSpace, scalariser: Scalariser, test_power: int) -> np.ndarray:
    """The mean over the domain of each owned basis function, or of its square. Collective.

    Squares make a diagonal norm that is within a constant factor of the root mean square.
    """
    graph, test, work = scalariser.graph, ufl.TestFunction(space), fem.Function(space)
    (mass,) = prepared_integrals(ufl.inner(work, test) * ufl.dx, scalariser.unknowns)
    points = quadrature_points(mass, space.mesh)
    (measure,) = scalariser(reference_integrand(mass.reconstruct(ufl.as_ufl(1.0))))
    factors: Factors = {}
    for component in scalariser(on_reference_cell(test)):
        for node, factor in factors_of_tests(graph, component).items():
            weighted = functools.reduce(graph.multiply, [factor] * test_power, measure)
            factors[node] = graph.add(factors.get(node, graph.zero), weighted)
    volume = space.mesh.comm.allreduce(sum(v.sum() for _, (v,) in points.evaluated([measure])))
    return integrated([PointIntegral(points, factors)], work, test_power=test_power) / volume


class FieldTolerance:
    """The user's tolerance, with an `atol` from the sizes seen so far if none was given."""

    def __init__(self, norm: Norm, options: StepOptions) -> None:
        self._norm, self._rtol, self._atol = norm, options.rtol, options.atol
        self.forget()

    def forget(self) -> None:
        """Starts afresh, for a new state."""
        self._peaks = np.zeros(len(self._norm.fields))

    def __call__(self, state: np.ndarray, natural_size: float = 0.0) -> Tolerance:
        """The tolerance for a step from a state of at least `natural_size`. Collective."""
        if self._atol is not None:
            return Tolerance(self._norm, self._rtol, self._atol)
        sizes = np.maximum(self._norm(state), natural_size)
        self._peaks = np.maximum(self._peaks, np.where(np.isfinite(sizes), sizes, 0.0))
        decayed = max(_DECAY * self._rtol, LONG_SUM) * self._peaks
        largest = self._peaks.max()
        noise = min(_NOISE_IN_TOLERANCES * self._rtol, _NOISE) * min(largest, 1.0)
        floor = np.where(self._peaks > max(_CLEAR_OF_NOISE * noise, SOLVE * largest), 0.0, noise)
        floor = np.maximum(floor, noise if natural_size else _LEAST_ATOL)
        return Tolerance(self._norm, self._rtol, np.maximum(decayed, floor))
