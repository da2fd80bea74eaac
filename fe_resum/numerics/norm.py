"""The norm in which errors are measured, and the tolerance they are held to."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fe_resum import native

if TYPE_CHECKING:
    from mpi4py import MPI

# From this many entries on, NumPy's temporary arrays cost more than a call of C for each field.
_LONG = 2000


class Norm:
    """One weighted Euclidean norm for each field of a vector that is spread over ranks.

    Args:
        scales: Multiplies each local entry before it is squared.
        fields: The local entries of each field; all in one by default.
        comm: The ranks that share the vector; None without MPI.
    """

    def __init__(
        self,
        scales: np.ndarray,
        fields: Sequence[np.ndarray] | None = None,
        comm: "MPI.Comm | None" = None,
    ) -> None:
        self.scales = np.ascontiguousarray(scales, dtype=float)
        self.comm = comm if comm is not None and comm.size > 1 else None
        entries = [np.arange(len(scales))] if fields is None else fields
        self.fields = [np.ascontiguousarray(field, dtype=np.int64) for field in entries]
        self._entries = [_as_slice(field) for field in self.fields]

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        """Norms, shaped (..., fields), of vectors shaped (..., entries). Collective."""
        squares = np.empty((*vectors.shape[:-1], len(self.fields)))
        if vectors.shape[-1] == len(self.scales) >= _LONG and _is_plain(vectors):
            self._fill_squares(vectors, squares)
        else:
            with np.errstate(over="ignore", invalid="ignore"):
                scaled = vectors * self.scales
                for index, entries in enumerate(self._entries):
                    part = scaled[..., entries]
                    squares[..., index] = np.vecdot(part, part).real
        return np.sqrt(squares if self.comm is None else self.gathered(squares).sum(axis=0))

    def gathered(self, local: ArrayLike) -> np.ndarray:
        """Every rank's array along a new first axis, so all reduce to the same bits. Collective."""
        local = np.asarray(local)
        if self.comm is None:
            return local[np.newaxis]
        everyone = np.empty((self.comm.size, *local.shape), dtype=local.dtype)
        self.comm.Allgather(np.ascontiguousarray(local), everyone)
        return everyone

    def factors(self, terms: np.ndarray) -> np.ndarray:
        """For each field the triangle R with `|R @ w| == norm(w @ terms)`. Collective.

        Householder QR keeps the small differences between terms that a Gram matrix would lose.
        """
        count = len(terms)
        local = np.zeros((len(self.fields), count, count), dtype=terms.dtype)
        for triangle, field in zip(local, self.fields, strict=True):
            if np.iscomplexobj(terms):
                factor = np.linalg.qr((terms[:, field] * self.scales[field]).T, mode="r")
                triangle[: len(factor)] = factor
            else:
                _fill_triangle(triangle, terms, field, self.scales)
        if self.comm is None:
            return local
        stacked = self.gathered(local).swapaxes(0, 1).reshape(len(local), -1, count)
        return np.linalg.qr(stacked, mode="r")

    def _fill_squares(self, vectors: np.ndarray, squares: np.ndarray) -> None:
        square, scales = native.load("numerics/norm").scaled_square, native.pointer(self.scales)
        fields = [(native.pointer(field), len(field)) for field in self.fields]
        for vector, row in zip(np.atleast_2d(vectors), np.atleast_2d(squares), strict=True):
            row[:] = [square(native.pointer(vector), scales, *field) for field in fields]


def _is_plain(vectors: np.ndarray) -> bool:
    """Whether C can read each vector in place."""
    return vectors.ndim <= 2 and vectors.dtype == float and vectors.strides[-1] == vectors.itemsize


def _as_slice(entries: np.ndarray) -> np.ndarray | slice:
    """A slice in place of consecutive entries, which spares a copy."""
    if len(entries) and (np.diff(entries) == 1).all():
        return slice(entries[0], entries[-1] + 1)
    return entries


def _fill_triangle(
    triangle: np.ndarray, terms: np.ndarray, field: np.ndarray, scales: np.ndarray
) -> None:
    native.load("numerics/norm").triangular_factor(
        native.pointer(np.ascontiguousarray(terms)),
        *terms.shape,
        native.pointer(field),
        native.pointer(scales if len(field) == len(scales) else scales[field]),
        len(field),
        native.pointer(triangle),
    )


@dataclass(frozen=True)
class Tolerance:
    """Allows each field an error of `atol + rtol * size`, both measured in `norm`."""

    norm: Norm
    rtol: float
    atol: float | np.ndarray

    def scaled(self, factor: float) -> "Tolerance":
        """The tolerance that allows `factor` times the error."""
        return Tolerance(self.norm, factor * self.rtol, factor * self.atol)

    def allowed(self, sizes: np.ndarray) -> np.ndarray:
        """The error allowed to fields of the given sizes; never zero."""
        return np.maximum(self.atol + self.rtol * sizes, np.finfo(float).tiny)

    def excess(self, errors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Error over allowed error in the worst field (last axis); infinite if not a number."""
        with np.errstate(over="ignore", invalid="ignore"):
            worst = (errors / self.allowed(sizes)).max(axis=-1)
        return np.where(np.isnan(worst) | ~np.isfinite(sizes).all(axis=-1), np.inf, worst)
