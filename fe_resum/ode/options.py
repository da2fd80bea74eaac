"""What `SeriesSolver` makes of its tolerances and its mass matrix."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from fe_resum.errors import OptionError
from fe_resum.numerics.norm import Norm, Tolerance
from fe_resum.ode.tracing.linear import Sparse

_TINY = sys.float_info.min
# Without atol, a zero entry is held to this share of the others' scale, or a zero state to this
# scale: far below rounding, yet its weight can be squared.
_ZERO_ENTRY_SCALE, _ZERO_STATE_SCALE = 1e-20, 1e-30
_LEAST_SCALE = 1e-300  # its inverse is still a number
_SINGULAR = 1e-3  # a solve that errs this much has a matrix that only rounding keeps regular


class _PlainNorm(Norm):
    """One field on one process, in few array calls."""

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = vectors * self.scales
            return np.sqrt(np.vecdot(scaled, scaled).real)[..., np.newaxis]


@dataclass(frozen=True)
class _CappedTolerance(Tolerance):
    """Tightens as the state decays in a step. One entry's growth must not loosen the others."""

    start_size: float

    def allowed(self, sizes: np.ndarray) -> np.ndarray:
        return self.rtol * np.minimum(sizes, self.start_size) + (self.atol + _TINY)

    def excess(self, errors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        if errors.shape != (1,) or sizes.shape != (1,):
            return super().excess(errors, sizes)
        error, size = errors.item(), sizes.item()
        allowed = self.rtol * min(size, self.start_size) + float(self.atol) + _TINY
        return np.array(error / allowed if math.isfinite(error + size) else math.inf)


def checked_atol(atol: ArrayLike, size: int) -> np.ndarray:
    """One absolute tolerance for each entry."""
    values = np.asarray(atol)
    if (
        values.dtype.kind not in "iuf"
        or values.shape not in ((), (size,))
        or not ((values >= 0) & (values < np.inf)).all()
    ):
        raise OptionError(
            f"atol must be a finite number, zero or more, or {size} of them, not {atol!r}."
        )
    return np.full(size, values, dtype=float)


def entrywise_tolerance(rtol: float, atol: np.ndarray) -> Callable[[np.ndarray], Tolerance]:
    """SciPy's: the root mean square of `error / (atol + rtol * abs(y))` is at most 1."""
    root = len(atol) ** -0.5
    fields = [np.arange(len(atol))]
    positive = atol.all()

    def tolerance(state: np.ndarray) -> Tolerance:
        scales = atol + rtol * np.abs(state)
        if not positive:  # an entry that is exactly zero has no relative error
            floor = _ZERO_ENTRY_SCALE * scales.max() or _ZERO_STATE_SCALE
            scales = np.where(scales > 0, scales, floor).clip(_LEAST_SCALE)
        weights = root / scales
        weighted = weights * state
        size = float(weighted @ weighted) ** 0.5
        return _CappedTolerance(_PlainNorm(weights, fields), rtol, max(1 - rtol * size, 0.0), size)

    return tolerance


def euclidean_tolerance(rtol: float, atol: np.ndarray) -> Callable[[np.ndarray], Tolerance]:
    """The papers': the Euclidean norm is at most `atol + rtol * norm(y)`."""
    if atol.min() != atol.max():
        raise OptionError("The criteria 'cochelin' and 'residual' take one atol for all entries.")
    tolerance = Tolerance(Norm(np.ones(len(atol))), rtol, float(atol[0]))
    return lambda state: tolerance


def factorised(mass: ArrayLike | Sparse, size: int) -> Callable[[np.ndarray], np.ndarray]:
    """The solver of a constant mass matrix."""
    matrix: np.ndarray | Sparse = mass if sparse.issparse(mass) else np.asarray(mass)
    if matrix.shape != (size, size) or matrix.dtype.kind not in "iuf":
        raise OptionError(
            f"mass must be a constant real matrix of shape {(size, size)}, dense or sparse; got "
            f"{type(mass).__name__} of shape {matrix.shape}."
        )
    matrix = sparse.csc_array(matrix, dtype=float)
    if not np.isfinite(matrix.data).all():
        raise OptionError("mass must be finite, but holds NaN or infinity.")
    singular = OptionError(
        "mass is singular. Eliminate the algebraic equations, or project onto them inside f with "
        "fe_resum.linear."
    )
    try:
        solve = splu(matrix).solve
    except RuntimeError as error:
        raise singular from error
    probe = np.random.default_rng(0).standard_normal(size)
    if not np.abs(solve(matrix @ probe) - probe).max() < _SINGULAR:
        raise singular
    return solve
