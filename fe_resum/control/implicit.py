"""What an implicit method asks of an equation."""

from typing import Protocol

import numpy as np

from fe_resum.numerics.norm import Tolerance


class Pencil(Protocol):
    """The residual's derivatives at a point: `J` by the vector, and `M` by its rate.

    All methods are collective. A newer pencil of the same equations takes over its solver.

    Attributes:
        solve_work: Estimated nanoseconds for a loose solve.
        factorisation_work: The same for making a pencil and factorising it.
        loose_error: The relative error of a loose solve in each field; 0 with a factor.
    """

    solve_work: float
    factorisation_work: float
    loose_error: float

    def fastest_rate(self) -> float:
        """A rough measure of the stiffness, from the diagonals; 0 if they tell nothing."""

    def factorise(self, shift: float) -> None:
        """Prepares to solve with `M / shift + J`. May raise `UnsolvableMatrix`."""

    def solve(self, residual: np.ndarray, *, loosely: bool = False) -> np.ndarray:
        """Newton's correction to subtract from the vector, as a new array."""

    def probe(self, vector: np.ndarray) -> np.ndarray | None:
        """A small, rough change of a vector; None if the derivatives are constant."""

    def overrates(self, probe: np.ndarray, response: np.ndarray) -> bool:
        """Whether, in any equation, the probe has changed the residual far less than expected."""

    def propagated(self, perturbation: np.ndarray) -> np.ndarray:
        """A perturbation of the fields after a backward Euler step as long as the shift."""

    def rounding_noise(self, vector: np.ndarray) -> np.ndarray:
        """A typical correction that only the rounding errors of a vector's residual cause."""


class ImplicitEquations(Protocol):
    """`F(t, z, z') = 0`. The vector `z` is the state's fields, then any further unknowns.

    All methods are collective, and hold the branches of the system's last `enter`.

    Attributes:
        has_limited_domain: Whether a finite vector can have a residual that is not finite.
        has_curved_constraints: Whether steps drift from a constraint, whose derivative the pencil
            holds only in part.
        has_features: Whether a derivative may change abruptly, though nothing switches.
        residual_work: Estimated nanoseconds for a residual and the vector work around it.
    """

    has_limited_domain: bool
    has_curved_constraints: bool
    has_features: bool
    residual_work: float

    def vector(self, time: float, state: np.ndarray) -> np.ndarray:
        """The vector of a state of the system."""

    def state(self, vector: np.ndarray) -> np.ndarray:
        """The state in a vector, or its rate in a rate, as a new array."""

    def sizes(self, vectors: np.ndarray) -> np.ndarray:
        """The norms of the state's fields and of any pressure, shaped (..., fields)."""

    def weights(self, field_weights: np.ndarray) -> np.ndarray:
        """The norm's scale for each free entry of the state's fields, times the field's weight."""

    def tolerance(self, vector: np.ndarray) -> Tolerance:
        """The error allowed to a step from this vector."""

    def allowed(self, tolerance: Tolerance, sizes: np.ndarray, share: float) -> np.ndarray:
        """A step's error in each of those, given the share for errors that add up."""

    def is_finite(self, residual: np.ndarray) -> bool:
        """Whether a residual is, on all ranks."""

    def impose(self, time: float, vector: np.ndarray, rate: np.ndarray, shift: float) -> None:
        """Sets the entries and rates that need no solve, in a step with this shift."""

    def residual(self, time: float, vector: np.ndarray, rate: np.ndarray) -> np.ndarray:
        """`F`, for `Pencil.solve`."""

    def conserves(self, time: float, vector: np.ndarray, tolerance: Tolerance) -> bool:
        """Whether a vector's state accounts for any conserved quantities that it also holds."""

    def pencil(self, time: float, vector: np.ndarray, rate: np.ndarray) -> Pencil:
        """The derivatives of `F`."""

    def drift(self, time: float, vector: np.ndarray, pencil: Pencil, shift: float) -> np.ndarray:
        """What to subtract to meet the curved constraints."""

    def check(self, time: float, state: np.ndarray) -> None:
        """Raises `UnsolvableMatrix` if the equations are singular for every step."""

    def consistent(self, time: float, state: np.ndarray) -> np.ndarray | None:
        """The consistent state, without a series; None if none is found. May raise as `check`."""

    def slope(self, time: float, state: np.ndarray, step: float) -> np.ndarray:
        """The rate of a consistent state's vector, from two short steps; zero on failure."""

    def begin(self, differences: np.ndarray, pencil: Pencil, shift: float) -> None:
        """The implicit method takes over; may mend its history, of vectors and differences."""

    def release(self) -> None:
        """The implicit method has stopped, and the system will be asked for rates again."""
