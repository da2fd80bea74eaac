"""Spline velocities at Gauss points, and back."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from fe_resum.errors import OptionError
from fe_resum.wavelets import tensor
from fe_resum.wavelets.velocity_space import VelocitySpace

# Each component of a curl is d(u_j)/dx_i - d(u_i)/dx_j for one pair (i, j).
CURL_PAIRS = {2: [(0, 1)], 3: [(1, 2), (2, 0), (0, 1)]}

# A vector field at some points; a component that is the same at all may be a number.
type Component = float | np.ndarray
type Components = Iterable[Component]


class Quadrature:
    """A tensor grid of Gauss points."""

    def __init__(self, space: VelocitySpace, points_per_cell: int) -> None:
        self._space = space
        self._points, weights = space.normal.quadrature(points_per_cell)
        pair = (space.normal, space.tangential)
        self._values = [splines.values(self._points) for splines in pair]
        self._slopes = space.tangential.slopes(self._points)
        self._tests = [(values.T @ sparse.diags_array(weights)).tocsr() for values in self._values]
        self.shape = (self._points.size,) * space.dimension

    def coordinates(self) -> np.ndarray:
        """The points, with the coordinate first."""
        return np.array(np.meshgrid(*[self._points] * self._space.dimension, indexing="ij"))

    def velocity(self, component: int, splines: np.ndarray) -> np.ndarray:
        """One component at the points."""
        factors = self._space.per_axis(component, self._values)
        return tensor.product(factors, self._space.split(splines)[component])

    def vorticity(self, i: int, j: int, splines: np.ndarray) -> np.ndarray:
        """`d(u_j)/dx_i - d(u_i)/dx_j` at the points."""
        result = self._derivative(j, i, splines)
        result -= self._derivative(i, j, splines)
        return result

    def loads(self, component: int, values: Component) -> np.ndarray:
        """The inner products of values at the points with one component's B-splines."""
        factors = self._space.per_axis(component, self._tests)
        return tensor.product(factors, np.broadcast_to(values, self.shape), shrinks=True).ravel()

    def components(self, field: Components, name: str) -> list[Component]:
        """What a user's function returned, as a checked list of components."""
        dimension = self._space.dimension
        components = list(field) if np.iterable(field) else [field]
        shapes = {np.shape(component) for component in components}
        if len(components) != dimension or not shapes <= {(), self.shape}:
            raise OptionError(
                f"{name} must return {dimension} components, each a number or shaped like x[0], "
                f"but returned {len(components)} with shapes {sorted(shapes)}."
            )
        return components

    def _derivative(self, component: int, other_axis: int, splines: np.ndarray) -> np.ndarray:
        factors = self._space.per_axis(component, self._values)
        factors[other_axis] = self._slopes
        return tensor.product(factors, self._space.split(splines)[component])
