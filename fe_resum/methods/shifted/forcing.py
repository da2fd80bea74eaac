"""A linear form's sources and boundary data over a step, as a few vectors times polynomials."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from fe_resum.assembly.boundary_values import BoundaryData
from fe_resum.assembly.point_terms import PointwiseTerms
from fe_resum.assembly.time_table import Clock
from fe_resum.numerics.chebyshev import ChebyshevGrid
from fe_resum.numerics.norm import Norm
from fe_resum.numerics.rounding import collapsed_step

_GRID = ChebyshevGrid(32, with_ends=False)
_ROUNDING = 4e-15
_MOST_KEPT = 8


@dataclass(frozen=True, eq=False)
class Load:
    """A vector in the residual, or boundary values of the unknown's derivative `fixes`."""

    values: np.ndarray
    fixes: int | None = None


class Forcing:
    """Interpolates the data in time at Chebyshev points. All methods are collective.

    A load stays the same object for as long as its vector does, so its response can be reused.
    """

    def __init__(
        self,
        clock: Clock,
        sources: Sequence[PointwiseTerms],
        boundary: BoundaryData,
        top: int,
        norm: Norm,
    ) -> None:
        self._clock, self._sources, self._boundary, self._norm = clock, sources, boundary, norm
        self._size = len(boundary.fixed)
        self._separable: dict[int, Load] = {}
        # Data that are not products of a function of time and a field are sampled whole.
        self._sampled: dict[int | None, list[Load]] = {count: [] for count in range(top)}
        if any(source.has_kernels for source in sources):
            self._sampled[None] = []

    def __call__(
        self, start: float, length: float, accuracy: float
    ) -> tuple[dict[Load, np.ndarray], float]:
        """Each load's Chebyshev coefficients, and the time they hold for: at most `length`."""
        products = [pair for source in self._sources for pair in source.loads.items()]
        present = self._norm.gathered([vector.any() for _, vector in products]).any(axis=0)
        products = list(compress(products, present))
        self._separable = {id(v): self._separable.get(id(v)) or Load(v) for _, v in products}
        rows = [row for row, _ in products]
        earlier_tails, settled = None, np.zeros(1)
        while True:
            parts = self._coefficients(start, length, rows)
            squares = np.array([np.vecdot(part, part) for part in parts])
            sizes = np.sqrt(self._norm.gathered(squares).sum(axis=0))
            scales, tails = sizes.max(axis=1), sizes[:, -4:].max(axis=1) * (sizes.shape[1] > 1)
            # The times themselves are rounded.
            level = accuracy + _ROUNDING * (1 + abs(start) / length)
            limits = np.maximum(min(level, 1e-6) * scales, settled)
            if earlier_tails is not None:
                # Shorter steps do not help against rounding, and barely against a root of t.
                stuck = (tails > earlier_tails / 64) & (tails < 1e-3 * scales)
                settled = np.where(stuck, np.maximum(settled, 1e2 * accuracy * scales), settled)
                noisy = (tails > 0.6 * earlier_tails) & (tails < 1e-6 * scales)
                limits = np.where(noisy, tails, limits)
            if (tails <= limits).all() and np.isfinite(scales).all():
                break
            earlier_tails = tails
            length /= 2 if (tails <= 1e-3 * scales).all() else 4
            if length < collapsed_step(start):
                return {}, 0.0

        loads: dict[Load, np.ndarray] = {}
        cuts = np.maximum(_ROUNDING * scales, tails)
        kept = [
            part[: np.flatnonzero(size >= cut)[-1] + 1]
            for part, size, cut in zip(parts, sizes, cuts, strict=True)
        ]
        for (_, vector), part, scale in zip(products, kept, scales, strict=False):
            if scale:
                loads[self._separable[id(vector)]] = part[:, 0]
        for index, fixes in enumerate(self._sampled, start=len(products)):
            loads |= self._compressed(fixes, kept[index], max(accuracy, _ROUNDING) * scales[index])
        return loads, length

    def _coefficients(self, start: float, length: float, rows: list[int]) -> list[np.ndarray]:
        """The coefficients of each clock row, then of each kind of sampled data."""
        clock, boundary = self._clock, self._boundary
        nodes = _GRID.fractions if clock.depends_on_time else np.array([0.5])
        widths = [self._size if k is None else len(boundary.positions) for k in self._sampled]
        parts = [np.zeros((len(nodes), width)) for width in [1] * len(rows) + widths]
        with np.errstate(all="ignore"):
            for index, node in enumerate(nodes):
                clock.set(start + length * node, 1.0, 1)
                if boundary.varies or not index:
                    boundary.expand(1)
                for row, part in zip(rows, parts, strict=False):
                    part[index] = clock.terms[row, 0]
                for fixes, part in zip(self._sampled, parts[len(rows) :], strict=True):
                    if fixes is not None:
                        part[index] = boundary.term(0, fixes)
                    for source in self._sources if fixes is None else []:
                        source.add_kernel_term(0, part[index])
            return [_GRID.to_coefficients @ part for part in parts] if len(nodes) > 1 else parts

    def _compressed(
        self, fixes: int | None, coefficients: np.ndarray, least: float
    ) -> dict[Load, np.ndarray]:
        """Gram-Schmidt with pivoting, starting from the last step's loads if they were few."""
        found: dict[Load, np.ndarray] = {}
        waiting = self._sampled[fixes] if len(self._sampled[fixes]) <= _MOST_KEPT else []
        self._sampled[fixes] = []
        for _ in range(len(waiting) + len(coefficients)):
            squares = self._norm.gathered(np.vecdot(coefficients, coefficients)).sum(axis=0)
            if squares.max() <= least**2:
                break
            if waiting:
                load = waiting.pop(0)
            else:
                load = Load(coefficients[squares.argmax()] / np.sqrt(squares.max()), fixes)
            weights = self._norm.gathered(coefficients @ load.values).sum(axis=0)
            for row, weight in zip(coefficients, weights, strict=True):
                row -= weight * load.values
            found[load] = weights
            self._sampled[fixes].append(load)
        return found
