"""Norms and tolerances that mean the same on any mesh and any number of ranks."""

import functools

import numpy as np
import ufl

from fe_resum.assembly.dofs.numbering import Numbering
from fe_resum.assembly.point_terms import PointIntegral, integrated
from fe_resum.assembly.quadrature import quadrature_points
from fe_resum.control.options import StepOptions
from fe_resum.forms.integrals import prepared_integrals, reference_integrand
from fe_resum.forms.scalarise import Scalariser, on_reference_cell
from fe_resum.forms.separation import Factors, factors_of_tests
from fe_resum.numerics.norm import Norm, Tolerance
from fe_resum.numerics.rounding import LONG_SUM

# The error stays relative until a field has decayed to this fraction of its greatest size.
_DECAY = 1e-6
# A state that should be zero holds rounding errors of up to this fraction of its natural size,
# after many steps with an ill-conditioned matrix. A tight tolerance lowers the fraction.
_NOISE, _NOISE_IN_TOLERANCES = 1e-11, 1e-3
# Data in time may lift a field from zero as smoothly as the tail of a pulse does. Nothing then
# tells its size to come, and each decade that is followed costs steps.
_ONSET_ATOL = 1e-40
# The squares of smaller errors would underflow in the norm.
_UNDERFLOW = 1e-140


def dof_weights(numbering: Numbering, scalariser: Scalariser, test_power: int) -> np.ndarray:
    """The mean over its mesh of each entry's basis function, or of its square. Collective.

    Squares are the diagonal of the plain mass matrix, over the volume. They make a norm that is
    within a constant factor of the root mean square on any mesh.
    """
    graph, unknowns, weights = scalariser.graph, scalariser.unknowns, np.zeros(numbering.size)
    for part, space in enumerate(numbering.spaces):
        test = ufl.TestFunction(space, part)
        form = ufl.inner(ufl.Coefficient(space), test) * ufl.dx
        (mass,) = prepared_integrals(form, unknowns)
        points = quadrature_points(mass, unknowns)
        (measure,) = scalariser(reference_integrand(mass.reconstruct(ufl.as_ufl(1.0))))
        factors: Factors = {}
        for component in scalariser(on_reference_cell(test)):
            for node, factor in factors_of_tests(graph, component).items():
                weighted = functools.reduce(graph.multiply, [factor] * test_power, measure)
                factors[node] = graph.add(factors.get(node, graph.zero), weighted)
        volume = numbering.comm.allreduce(sum(v.sum() for _, (v,) in points.evaluated([measure])))
        integral = PointIntegral(points, factors)
        weights += integrated([integral], numbering, test_power=test_power) / volume
    return weights


class FieldTolerance:
    """The user's tolerance, with an `atol` from the sizes seen so far if none was given.

    Attributes:
        peaks: The greatest size that each field has had.
        to_come: The size that data will give each field, while it holds only their rounding.
        expected: A size that each field is about to have, which counts until it is nearly there.
        autonomous: Whether the problem is known to be free of the time.
    """

    def __init__(self, norm: Norm, options: StepOptions) -> None:
        self._norm, self._rtol, self._atol = norm, options.rtol, options.atol
        self.autonomous = False
        self.forget()

    def forget(self) -> None:
        """Starts afresh, for a new state."""
        self.peaks = np.zeros(len(self._norm.fields))
        self.to_come: np.ndarray | float = 0.0
        self.expected = np.zeros(len(self.peaks))
        self._least: np.ndarray | None = None

    def __call__(self, state: np.ndarray, natural_size: float = 0.0) -> Tolerance:
        """The tolerance for a step from a state of at least `natural_size`. Collective."""
        if self._atol is not None:
            return Tolerance(self._norm, self._rtol, self._atol)
        sizes = np.maximum(self._norm(state), natural_size)
        self.peaks = np.maximum(self.peaks, np.where(np.isfinite(sizes), sizes, 0.0))
        fraction = max(_DECAY * self._rtol, LONG_SUM)
        if natural_size:
            fraction = max(fraction, min(_NOISE_IN_TOLERANCES * self._rtol, _NOISE))
        if self._least is None:
            self._least = np.where(self.autonomous | (sizes > 0), _UNDERFLOW, _ONSET_ATOL)
        floor = np.maximum(self._least, LONG_SUM * self.to_come)
        floor = np.maximum(floor, self._rtol * self.expected * (2 * self.peaks < self.expected))
        self._latest = np.maximum(fraction * self.peaks, floor)
        return Tolerance(self._norm, self._rtol, self._latest)

    def above(self, noise: np.ndarray, rtol: float) -> Tolerance:
        """The latest default tolerance scaled to `rtol`, but not below each field's noise."""
        atol = self._latest * (rtol / self._rtol)
        return Tolerance(self._norm, rtol, np.maximum(atol, noise))
