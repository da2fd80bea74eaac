"""What `SeriesSolver` makes of its tolerances, its first step and its mass matrix."""

import math
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from fe_resum.control.options import SMALLEST_RTOL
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


def checked_tolerances(
    rtol: ArrayLike, atol: ArrayLike, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Both, for each entry. As in SciPy, an `rtol` that is too small is raised with a warning."""
    rtols, atols = _for_each_entry("rtol", rtol, size), _for_each_entry("atol", atol, size)
    if (rtols >= 1).any() or not (rtols + atols).all():
        raise OptionError(f"rtol must be below 1, and positive where atol is 0; got {rtol!r}.")
    if (too_small := (rtols > 0) & (rtols < SMALLEST_RTOL)).any():
        warnings.warn(
            f"At least one element of `rtol` is too small for double precision. {SMALLEST_RTOL:g} "
            "is used in its place.",
            stacklevel=4,
        )
        rtols[too_small] = SMALLEST_RTOL
    return rtols, atols


def _for_each_entry(name: str, given: ArrayLike, size: int) -> np.ndarray:
    values = np.asarray(given)
    if (
        values.dtype.kind not in "iuf"
        or values.shape not in ((), (size,))
        or not ((values >= 0) & (values < np.inf)).all()
    ):
        raise OptionError(
            f"{name} must be a finite number, zero or more, or {size} of them, not {given!r}."
        )
    return np.full(size, values, dtype=float)


def strictest(rtol: np.ndarray, atol: np.ndarray) -> tuple[float, float]:
    """One `rtol` and one `atol` for all entries, from which the order follows."""
    if rtol.any():
        return float(rtol[rtol > 0].min()), float(atol.min())
    return 0.0, float(atol.min()) if len(atol) else 1.0


def checked_first_step(first_step: float | None, span: float) -> float:
    """The limit on the first step."""
    if first_step is None or first_step == math.inf:
        return math.inf
    if not (isinstance(first_step, Real) and 0 < first_step <= span):
        raise OptionError(
            f"first_step must be a positive number, and at most the whole span of {span:g}; got "
            f"{first_step!r}."
        )
    return float(first_step)


def entrywise_tolerance(rtol: np.ndarray, atol: np.ndarray) -> Callable[[np.ndarray], Tolerance]:
    """SciPy's: the root mean square of `error / (atol + rtol * abs(y))` is at most 1."""
    least, is_uniform = float(rtol.min()), rtol.min() == rtol.max()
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
        mean = least if is_uniform or not size else float(np.linalg.norm(rtol * weighted)) / size
        return _CappedTolerance(_PlainNorm(weights, fields), mean, max(1 - mean * size, 0.0), size)

    return tolerance


def euclidean_tolerance(rtol: np.ndarray, atol: np.ndarray) -> Callable[[np.ndarray], Tolerance]:
    """The papers': the Euclidean norm is at most `atol + rtol * norm(y)`."""
    if np.ptp(atol) or np.ptp(rtol):
        raise OptionError(
            "The criteria 'cochelin' and 'residual' take one rtol and one atol for all entries."
        )
    tolerance = Tolerance(Norm(np.ones(len(atol))), float(rtol[0]), float(atol[0]))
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
