"""Spline velocities whose divergence is a spline, and the projection that removes it."""

from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np

from fe_resum.wavelets import tensor
from fe_resum.wavelets.multiresolution import linked_analyses, linked_modes
from fe_resum.wavelets.splines import Splines


class VelocitySpace:
    """Vector fields whose component `i` is in `normal` along axis `i`, and in its derived space
    along the others.

    A field is one flat array, component after component, of B-spline or of wavelet coefficients.
    Its loads are its inner products with the B-splines.
    """

    def __init__(self, normal: Splines, dimension: int) -> None:
        self.normal, self.tangential, self.dimension = normal, normal.derived, dimension
        self.axes = range(dimension)
        *analyses, self.wavenumbers = linked_analyses(normal)
        *modes, self._mode_wavenumbers = linked_modes(normal)
        self._reconstruct = [analysis.reconstruct for analysis in analyses]
        self._decompose = [analysis.decompose for analysis in analyses]
        self._loads_to_modes = [np.ascontiguousarray(functions.T) for functions in modes]
        self._modes_to_wavelets = [a.decompose(m) for a, m in zip(analyses, modes, strict=True)]
        self._mass = [normal.mass(), self.tangential.mass()]
        self._stiffness = [normal.stiffness(), self.tangential.stiffness()]
        squares = np.append(0.0, self._mode_wavenumbers**2)
        self._laplacian = reduce(np.add.outer, [squares] * dimension)
        self._laplacian.flat[0] = 1.0

    def per_axis[T](self, component: int, pair: Iterable[T]) -> list[T]:
        """The pair's first item for the component's own axis, and its second for the others."""
        normal, tangential = pair
        return [normal if axis == component else tangential for axis in self.axes]

    def split(self, field: np.ndarray) -> list[np.ndarray]:
        """A view of each component."""
        sizes = (self.normal.size, self.tangential.size)
        rows = field.reshape(self.dimension, -1)
        return [rows[i].reshape(self.per_axis(i, sizes)) for i in self.axes]

    def join(self, components: Iterable[np.ndarray]) -> np.ndarray:
        """The inverse of `split`."""
        return np.concatenate(list(components), axis=None)

    def reconstruct(self, wavelets: np.ndarray) -> np.ndarray:
        """B-spline coefficients from wavelet coefficients."""
        return self.join(self._apply(self._reconstruct, self.split(wavelets)))

    def decompose(self, splines: np.ndarray) -> np.ndarray:
        """Wavelet coefficients from B-spline coefficients."""
        return self.join(self._apply(self._decompose, self.split(splines)))

    def mass(self, splines: np.ndarray) -> np.ndarray:
        """The field's loads."""
        return self.join(self._apply(self._mass, self.split(splines)))

    def stiffness(self, splines: np.ndarray) -> np.ndarray:
        """The inner products of the field's gradient with those of the B-splines."""
        loads = []
        for i, component in enumerate(self.split(splines)):
            mass, stiffness = self.per_axis(i, self._mass), self.per_axis(i, self._stiffness)
            total = tensor.along(0, stiffness[0], component)
            for axis in self.axes[1:]:
                component = tensor.along(axis - 1, mass[axis - 1], component)
                total = tensor.along(axis, mass[axis], total)
                total += tensor.along(axis, stiffness[axis], component)
            loads.append(total)
        return self.join(loads)

    def project(self, loads: np.ndarray) -> np.ndarray:
        """Wavelet coefficients of the divergence-free field nearest to the one with these loads.

        The Gram system is diagonal in the splines' sines and cosines, so it is solved exactly.
        """
        modes = self._apply(self._loads_to_modes, self.split(loads))
        wavenumbers = [self.spread(i, self._mode_wavenumbers) for i in self.axes]
        potential = np.zeros_like(self._laplacian)
        for i in self.axes:
            potential[self.derivatives(i)] += wavenumbers[i] * modes[i]
        potential /= self._laplacian
        for i in self.axes:
            modes[i] -= wavenumbers[i] * potential[self.derivatives(i)]
        return self.join(self._apply(self._modes_to_wavelets, modes))

    def derivatives(self, axis: int) -> tuple[slice, ...]:
        """Where, among the divergence's coefficients, the component along this axis contributes."""
        return tuple(self.per_axis(axis, (slice(1, None), slice(None))))

    def spread(self, axis: int, values: np.ndarray) -> np.ndarray:
        """The values, shaped to broadcast along one axis."""
        return values.reshape(self.per_axis(axis, (-1, 1)))

    def _apply(
        self, pair: Sequence[tensor.Factor], components: list[np.ndarray]
    ) -> list[np.ndarray]:
        return [tensor.product(self.per_axis(i, pair), components[i]) for i in self.axes]
