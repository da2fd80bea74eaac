"""The divergence-free wavelet basis on the unit square and the unit cube."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import NdBSpline

from fe_resum.errors import OptionError
from fe_resum.wavelets.curls import curl_wavelets
from fe_resum.wavelets.quadrature import CURL_PAIRS, Components, Quadrature
from fe_resum.wavelets.splines import Splines
from fe_resum.wavelets.velocity_space import VelocitySpace

_VANISHING = {"free-slip": 1, "no-slip": 2}
_ROUND_TRIP = 1e-8  # a field in the basis comes back from the transforms to their rounding
_WALL_SLACK = 1e-12  # a point computed to lie on a wall may round to just outside


class CurlBasis:
    """A basis of divergence-free spline wavelets on the unit square or the unit cube.

    Each wavelet meets the wall conditions and has the L2 norm 1. A velocity is a flat array of
    `size` coefficients. Points `x` have the coordinate first, as in DOLFINx, so `x[0]` holds their
    first coordinates. The grid is uniform, and the basis works on one process.

    Args:
        cells: The number of cells along each side, at least 4. There is one level of wavelets for
            each time that it can be halved, down to about twice the degree.
        dimension: 2 for the square, or 3 for the cube.
        degree: The degree of the stream function, from 2 to 6. It is also the order of accuracy of
            the velocity.
        walls: `"no-slip"` or `"free-slip"`. All walls are of this kind, and at rest.

    Attributes:
        size (int): The number of coefficients.

    Raises:
        OptionError: An argument is outside its limits. The methods raise it too, for a wrong number
            of coefficients or for points outside the walls.
    """

    def __init__(
        self,
        cells: int,
        *,
        dimension: int = 2,
        degree: int = 3,
        walls: Literal["no-slip", "free-slip"] = "no-slip",
    ) -> None:
        require_integer("cells", cells, 4)
        require_integer("dimension", dimension, 2, 3)
        require_integer("degree", degree, 2, 6)
        if walls not in _VANISHING:
            raise OptionError(f"walls must be 'no-slip' or 'free-slip', not {walls!r}.")
        self._space = VelocitySpace(Splines(cells, degree, _VANISHING[walls]), dimension)
        self._expand, self._extract = curl_wavelets(self._space)
        self.size: int = self._expand.shape[1]

    def project(self, velocity: Callable[[np.ndarray], Components]) -> np.ndarray:
        """Finds the divergence-free field that is nearest in L2 to a given velocity.

        Args:
            velocity: A function of the points `x` that returns the components. Each is a real,
                finite number, or an array of them shaped like `x[0]`.

        Returns:
            The coefficients of that field.
        """
        quadrature = Quadrature(self._space, self._space.normal.degree + 1)
        field = quadrature.components(velocity(quadrature.coordinates()), "velocity(x)")
        loads = self._space.join(quadrature.loads(i, field[i]) for i in self._space.axes)
        if np.iscomplexobj(loads) or not np.isfinite(loads).all():
            raise OptionError("velocity(x) must be real and finite everywhere inside the walls.")
        return self._solve(loads)

    def velocity(self, coefficients: ArrayLike, x: ArrayLike) -> np.ndarray:
        """Evaluates the velocity at some points.

        Args:
            coefficients: The `size` coefficients of a velocity.
            x: The points, with the coordinate first.

        Returns:
            The values, with the component first.
        """
        points = self._points(x)
        return np.array([component(points) for component in self.reconstruct(coefficients)])

    def vorticity(self, coefficients: ArrayLike, x: ArrayLike) -> np.ndarray:
        """Evaluates the vorticity at some points.

        Args:
            coefficients: The `size` coefficients of a velocity.
            x: The points, with the coordinate first.

        Returns:
            One value for each point on the square. On the cube, the three components come first.
        """
        points, u = self._points(x), self.reconstruct(coefficients)
        unit = np.eye(len(u), dtype=int)
        curl = [u[j](points, nu=unit[i]) - u[i](points, nu=unit[j]) for i, j in CURL_PAIRS[len(u)]]
        return np.array(curl) if len(u) == 3 else curl[0]

    def energy(self, coefficients: ArrayLike) -> float:
        """Computes the kinetic energy.

        Args:
            coefficients: The `size` coefficients of a velocity.

        Returns:
            Half the integral of the squared velocity.
        """
        splines = self._splines(self._checked(coefficients))
        return float(splines @ self._space.mass(splines)) / 2

    def enstrophy(self, coefficients: ArrayLike) -> float:
        """Computes the enstrophy. The energy is dissipated at `2 * nu` times this value.

        Args:
            coefficients: The `size` coefficients of a velocity.

        Returns:
            Half the integral of the squared vorticity.
        """
        splines = self._splines(self._checked(coefficients))
        return float(splines @ self._space.stiffness(splines)) / 2

    def reconstruct(self, coefficients: ArrayLike) -> list[NdBSpline]:
        """Turns coefficients into splines, by the fast wavelet transform.

        Args:
            coefficients: The `size` coefficients of a velocity.

        Returns:
            One SciPy spline for each component of the velocity.
        """
        components = []
        for i, kept in enumerate(self._space.split(self._splines(self._checked(coefficients)))):
            factors = self._factors(i)
            padded = np.pad(kept, [(factor.vanishing,) * 2 for factor in factors])
            knots, degrees = zip(*[(f.knots, f.degree) for f in factors], strict=True)
            components.append(NdBSpline(knots, padded, degrees, extrapolate=False))
        return components

    def decompose(self, components: Sequence[NdBSpline]) -> np.ndarray:
        """Turns splines into coefficients. This is the inverse of `reconstruct`.

        Args:
            components: One spline for each component, with the knots that `reconstruct` gives.

        Returns:
            The coefficients of the velocity.

        Raises:
            OptionError: The splines have other knots, have divergence, or break the wall
                conditions. Use `project` for such a field.
        """
        remedy = "decompose takes splines like those of reconstruct; use project for other fields."
        expected = self.reconstruct(np.zeros(self.size))
        if len(components) != len(expected) or not all(map(_same_knots, components, expected)):
            raise OptionError(f"The splines' number, knots or degrees do not fit: {remedy}")
        splines = self._space.join(
            component.c[tuple(factor.kept for factor in self._factors(i))]
            for i, component in enumerate(components)
        )
        coefficients = self._extract @ self._space.decompose(splines)
        given = self._space.join(component.c for component in components)
        recovered = self._space.join(component.c for component in self.reconstruct(coefficients))
        if np.linalg.norm(recovered - given) > _ROUND_TRIP * np.linalg.norm(given):
            raise OptionError(f"The field has divergence or breaks the wall conditions: {remedy}")
        return coefficients

    def _splines(self, coefficients: np.ndarray) -> np.ndarray:
        return self._space.reconstruct(self._expand @ coefficients)

    def _solve(self, loads: np.ndarray) -> np.ndarray:
        return self._extract @ self._space.project(loads)

    def _factors(self, component: int) -> list[Splines]:
        return self._space.per_axis(component, (self._space.normal, self._space.tangential))

    def _checked(self, coefficients: ArrayLike) -> np.ndarray:
        self._check_shape(np.shape(coefficients))
        return np.asarray(coefficients)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if shape != (self.size,):
            raise OptionError(
                f"This basis takes {self.size} coefficients, not an array shaped {shape}. "
                "Use what project returns, or one column of a solution's y."
            )

    def _points(self, x: ArrayLike) -> np.ndarray:
        x, dimension = np.asarray(x, dtype=float), self._space.dimension
        if x.ndim == 0 or len(x) not in (dimension, 3):
            raise OptionError(
                f"x must have its {dimension} coordinates first, not shape {x.shape}."
            )
        points = np.moveaxis(x[:dimension], 0, -1)
        if not np.all(np.abs(points - 0.5) <= 0.5 + _WALL_SLACK):
            raise OptionError("x has points outside the walls: coordinates run from 0 to 1.")
        return np.clip(points, 0, 1)


def require_integer(name: str, value: object, least: int, greatest: int | None = None) -> None:
    """Refuses an option that is not a whole number within limits."""
    whole = int(value) if isinstance(value, Integral) else None
    if whole is None or whole < least or (greatest is not None and whole > greatest):
        limits = f"of at least {least}" if greatest is None else f"from {least} to {greatest}"
        raise OptionError(f"{name} must be an integer {limits}, not {value!r}.")


def _same_knots(first: NdBSpline, second: NdBSpline) -> bool:
    return (
        isinstance(first, NdBSpline)
        and first.c.shape == second.c.shape
        and all(map(np.array_equal, first.t, second.t))
    )
