"""Splines on the unit interval, with wall conditions."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline, make_interp_spline

# True entries of a refinement are at least 2**-degree; the rest is rounding.
_LEAST_ENTRY = 1e-10


@dataclass(frozen=True)
class Splines:
    """The smoothest piecewise polynomials on equal cells, in the B-spline basis.

    Attributes:
        cells: Number of cells.
        degree: Polynomial degree.
        vanishing: Multiplicity of the zero at each wall, which is also the number of B-splines
            left out at each end.
    """

    cells: int
    degree: int
    vanishing: int

    @property
    def size(self) -> int:
        """Number of B-splines."""
        return self.cells + self.degree - 2 * self.vanishing

    @property
    def knots(self) -> np.ndarray:
        """The knots, those of the B-splines left out included."""
        return np.pad(np.linspace(0, 1, self.cells + 1), self.degree, mode="edge")

    @property
    def kept(self) -> slice:
        """The B-splines on `knots` that meet the wall conditions."""
        return slice(self.vanishing, self.vanishing + self.size)

    @property
    def derived(self) -> "Splines":
        """The space that holds the derivatives."""
        return Splines(self.cells, self.degree - 1, max(self.vanishing - 1, 0))

    def values(self, points: np.ndarray) -> sparse.csr_array:
        """Maps coefficients to values at the points."""
        return sparse.csr_array(
            BSpline.design_matrix(points, self.knots, self.degree)[:, self.kept]
        )

    def slopes(self, points: np.ndarray) -> sparse.csr_array:
        """Maps coefficients to derivatives at the points."""
        return self.derived.values(points) @ self.derivative()

    def derivative(self) -> sparse.csr_array:
        """Maps coefficients to those of the derivative, in `derived`."""
        knots, degree = self.knots, self.degree
        scale = degree / (knots[degree + 1 : -1] - knots[1 : -degree - 1])
        shape = (scale.size, scale.size + 1)
        difference = sparse.diags_array([-scale, scale], offsets=[0, 1], shape=shape).tocsr()
        return difference[self.derived.kept, self.kept]

    def mass(self) -> sparse.csr_array:
        """The inner products of the B-splines."""
        points, weights = self.quadrature(self.degree + 1)
        values = self.values(points)
        return (values.T @ sparse.diags_array(weights) @ values).tocsr()

    def stiffness(self) -> sparse.csr_array:
        """The inner products of the B-splines' derivatives."""
        derivative = self.derivative()
        return (derivative.T @ self.derived.mass() @ derivative).tocsr()

    def integrals(self) -> np.ndarray:
        """The integrals of the B-splines."""
        span = self.degree + 1
        return ((self.knots[span:] - self.knots[:-span]) / span)[self.kept]

    def quadrature(self, points_per_cell: int) -> tuple[np.ndarray, np.ndarray]:
        """Gauss points and weights over the whole interval."""
        points, weights = np.polynomial.legendre.leggauss(points_per_cell)
        points = np.add.outer(np.arange(self.cells), (points + 1) / 2).ravel() / self.cells
        return points, np.tile(weights, self.cells) / (2 * self.cells)

    def refinement(self) -> sparse.csr_array:
        """Maps coefficients to those of the same function on cells half as wide."""
        fine = replace(self, cells=2 * self.cells)
        greville = np.lib.stride_tricks.sliding_window_view(fine.knots[1:-1], self.degree).mean(1)
        samples = self.values(greville).toarray()
        matrix = make_interp_spline(greville, samples, self.degree, fine.knots).c[fine.kept]
        return sparse.csr_array(np.where(np.abs(matrix) > _LEAST_ENTRY, matrix, 0.0))
