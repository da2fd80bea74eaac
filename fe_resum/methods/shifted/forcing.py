"""A linear form's sources and boundary data over a step, as a few vectors times polynomials.

Each vector starts its own sequence of terms, which later steps use again. A source `f(t) * g(x)` is
one vector, but a moving source needs 10 to 20.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, compress

import numpy as np
from numpy.polynomial.chebyshev import chebval

from fe_resum.assembly.boundary_values import BoundaryData
from fe_resum.assembly.point_terms import PointwiseTerms
from fe_resum.assembly.time_table import Clock
from fe_resum.control.features import FeatureSearch
from fe_resum.methods.shifted.noise import rounding_jump
from fe_resum.methods.shifted.work import Work
from fe_resum.numerics.chebyshev import ChebyshevGrid
from fe_resum.numerics.norm import Norm
from fe_resum.numerics.rounding import FEW_OPERATIONS, collapsed_step

_GRID = ChebyshevGrid(32, with_ends=False)
# Constant data need one sample.
_MIDDLE = np.array([0.5])
# The last few coefficients stand for the error of the interpolant.
_TAIL = 4
# What rounding leaves in the coefficients.
_FLOOR = 4 * FEW_OPERATIONS
# The error that a loose tolerance, or the rounding of a late time, may excuse.
_LOOSEST = 1e-6
# Data below this are zero: their squares would soon underflow.
_NEGLIGIBLE = 1e-120
# With a tail below this part of the data, half the step will do; otherwise a quarter is tried.
_NEARLY_RESOLVED = 1e-3
# Halving a step gains at least this much on smooth data. It gains less on a root of t, whose
# error is confined to the first instants and may therefore be this much greater.
_SMOOTH_GAIN, _ROOT_ALLOWANCE = 64, 1e2
# If it gains less than this, rounding may be the cause.
_NOISY_GAIN = 4
# That is looked into again only once the tail has fallen this much.
_LOOK_AGAIN = 30
# The rounding error of one entry is at most this many of the jumps that were found.
_JUMPS = 4
# Up to this many of a step's loads are tried first in the next step.
_MOST_KEPT = 8
# The cost of evaluating a source at the quadrature points, in passes over a vector.
_KERNEL_PASSES = 150
# Between its points the interpolant errs by at most this many times its estimate, unless it has
# missed something. The step then ends at this fraction of the way there.
_MISSED, _SHORT_OF_FEATURE = 100, 0.9
# A jump at an end of the step is sought this fraction of it further out.
_BEYOND_ENDS = 0.01

type Search = Callable[[float], FeatureSearch]


@dataclass(frozen=True, eq=False)
class Load:
    """A vector in the residual, or boundary values of the unknown's derivative `fixes`."""

    values: np.ndarray
    fixes: int | None = None


@dataclass
class _Sampled:
    """One field's share of a kind of data. It is judged by itself, since it has its own unit.

    Attributes:
        fixes: As in `Load`.
        entries: Its places in a load's values.
        count: How many those are on all ranks.
        loads: Those of the last step.
    """

    fixes: int | None
    entries: np.ndarray
    count: int
    loads: list[Load]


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
        work: Work,
    ) -> None:
        self._clock, self._sources, self._boundary, self._norm = clock, sources, boundary, norm
        self._size, self._work = len(boundary.fixed), work
        self._separable: dict[int, Load] = {}
        # Data that are not products of a function of time and a field are sampled whole.
        self._kinds: list[int | None] = [*range(top)]
        self._kinds += [None] if any(source.has_kernels for source in sources) else []
        self._sampled: list[_Sampled] = []
        for field in norm.fields:
            dofs = field[field < self._size]
            for fixes in self._kinds:
                fixed = np.flatnonzero(np.isin(boundary.positions, dofs))
                entries = dofs if fixes is None else fixed
                if count := int(norm.gathered(len(entries)).sum()):
                    self._sampled.append(_Sampled(fixes, entries, count, []))

    def __call__(
        self, start: float, length: float, accuracy: float, search: Search | None
    ) -> tuple[dict[Load, np.ndarray], float]:
        """Each load's Chebyshev coefficients, and the time they hold for: at most `length`.

        `search` finds the features of the data up to a time, if they have any.
        """
        products = [pair for source in self._sources for pair in source.loads.items()]
        present = self._norm.gathered([vector.any() for _, vector in products]).any(axis=0)
        products = list(compress(products, present))
        self._separable = {id(v): self._separable.get(id(v)) or Load(v) for _, v in products}
        rows = [row for row, _ in products]
        with np.errstate(all="ignore"):
            parts, floors, length = self._interpolated(start, length, rows, accuracy, search)
        if not length:
            return {}, 0.0

        loads: dict[Load, np.ndarray] = {}
        for (_, vector), part in zip(products, parts, strict=False):
            if len(part):
                loads[self._separable[id(vector)]] = part[:, 0]
        for index, sampled in enumerate(self._sampled, start=len(products)):
            if len(parts[index]):
                loads |= self._compressed(sampled, parts[index], floors[index])
        return loads, length

    def _interpolated(
        self, start: float, length: float, rows: list[int], accuracy: float, search: Search | None
    ) -> tuple[list[np.ndarray], np.ndarray, float]:
        """Each part's coefficients and the error that it may have, on a step short enough."""
        varies, whole = self._clock.depends_on_time, length
        count = len(rows) + len(self._sampled)
        earlier, examined = np.full((2, count), np.inf)
        settled, noise = np.zeros((2, count))
        while length >= collapsed_step(start) or np.isinf(earlier).all():
            parts = self._samples(rows, start + length * (_GRID.fractions if varies else _MIDDLE))
            if not parts:
                return [], noise, length
            if varies:
                parts = [_GRID.to_coefficients @ part for part in parts]
            squares = np.array([np.vecdot(part, part) for part in parts])
            sizes = np.sqrt(self._norm.gathered(squares).sum(axis=0))
            scales, tails = sizes.max(axis=1), sizes[:, -_TAIL:].max(axis=1) * varies
            # An offset excuses no error in what varies. The times themselves are rounded.
            level = min(accuracy + _FLOOR * abs(start) / length, _LOOSEST)
            floors = level * sizes[:, 1:].max(axis=1, initial=0.0) + _FLOOR * scales + _NEGLIGIBLE
            nearly = tails <= _NEARLY_RESOLVED * scales + _NEGLIGIBLE
            stuck = nearly & (tails > earlier / _SMOOTH_GAIN)
            settled[stuck] = np.maximum(settled, _ROOT_ALLOWANCE * floors)[stuck]
            suspect = (tails > earlier / _NOISY_GAIN) & (tails < examined / _LOOK_AGAIN)
            suspects = np.flatnonzero(suspect & (noise == 0) & (tails > floors + settled))
            for index in suspects.tolist():
                examined[index] = tails[index]
                noise[index] = self._noise(rows, index, start, length, tails[index])
            if noise[suspects].any():  # so the step was shortened in vain
                length, earlier = whole, np.full(count, np.inf)
                continue
            if (tails <= floors + settled + noise).all() and np.isfinite(scales).all():
                errors = _MISSED * (floors + settled + noise + tails)
                shorter = self._before_missed(start, length, rows, parts, errors, search)
                if shorter < length:
                    length = whole = shorter
                    earlier = np.full(count, np.finfo(float).max)
                    continue
                noise = np.minimum(noise, _JUMPS * tails)
                cuts = np.max([_FLOOR * scales + _NEGLIGIBLE, tails, noise], axis=0)
                kept = [
                    part[: np.flatnonzero(size >= cut).max(initial=-1) + 1]
                    for part, size, cut in zip(parts, sizes, cuts, strict=True)
                ]
                return kept, np.maximum(floors, noise), length
            earlier = np.where(np.isfinite(tails), tails, np.finfo(float).max)
            length /= 2 if nearly.all() else 4
        return [], noise, 0.0

    def _before_missed(
        self,
        start: float,
        length: float,
        rows: list[int],
        parts: list[np.ndarray],
        errors: np.ndarray,
        search: Search | None,
    ) -> float:
        """A length that ends before the first feature which the interpolant misses; or `length`."""
        if search is None:
            return length
        inside = search(start + length)
        if inside.end < start + length:
            return inside.end - start
        # The grid has no point at either end.
        for time in chain([start], inside, [inside.end]):
            place, values = 2 * (time - start) / length - 1, self._samples(rows, np.array([time]))
            gaps = [
                value[0] - chebval(place, part) for value, part in zip(values, parts, strict=True)
            ]
            sizes = np.sqrt(self._norm.gathered([gap @ gap for gap in gaps]).sum(axis=0))
            around = start - _BEYOND_ENDS * length, (1 + 2 * _BEYOND_ENDS) * length
            # Steps would close in on the first rounding jump of a tail, and never pass it.
            for index in np.flatnonzero(sizes > errors).tolist():
                if sizes[index] > self._noise(rows, index, *around, sizes[index]):
                    return _SHORT_OF_FEATURE * (time - start) or length / 4
        return length

    def _noise(
        self, rows: list[int], index: int, start: float, length: float, tail: float
    ) -> float:
        """The rounding error of one part, if it is about as large as the tail; otherwise 0."""
        sample = partial(self._part_samples, rows, index)
        # Each entry has jumps of its own.
        spread = 1.0 if index < len(rows) else self._sampled[index - len(rows)].count ** 0.5
        return _JUMPS * spread * rounding_jump(sample, start, length, tail / spread, self._norm)

    def _part_samples(self, rows: list[int], index: int, times: np.ndarray) -> np.ndarray:
        return self._samples(rows, times)[index]

    def _width(self, fixes: int | None) -> int:
        return self._size if fixes is None else len(self._boundary.positions)

    def _samples(self, rows: list[int], times: np.ndarray) -> list[np.ndarray]:
        """The values of each clock row, then of each share of the sampled data."""
        clock, boundary = self._clock, self._boundary
        widths = [1] * len(rows) + [len(sampled.entries) for sampled in self._sampled]
        parts = [np.zeros((len(times), width)) for width in widths]
        for index, time in enumerate(times):
            clock.set(time, 1.0, 1)
            if boundary.varies or not index:
                boundary.expand(1)
            for row, part in zip(rows, parts, strict=False):
                part[index] = clock.terms[row, 0]
            values = {
                fixes: np.zeros(self._size) if fixes is None else boundary.term(0, fixes)
                for fixes in self._kinds
            }
            for source in self._sources if None in values else []:
                source.add_kernel_term(0, values[None])
            for sampled, part in zip(self._sampled, parts[len(rows) :], strict=True):
                part[index] = values[sampled.fixes][sampled.entries]
        calls = 12 + 2 * len(clock.terms) + 20 * boundary.varies
        passes = _KERNEL_PASSES * (None in self._kinds)
        self._work.add(calls=40 + len(times) * calls, vectors=len(times) * passes)
        return parts

    def _compressed(
        self, sampled: _Sampled, coefficients: np.ndarray, least: float
    ) -> dict[Load, np.ndarray]:
        """Gram-Schmidt with pivoting, starting from the last step's loads if they were few."""
        found: dict[Load, np.ndarray] = {}
        waiting = list(sampled.loads) if len(sampled.loads) <= _MOST_KEPT else []
        for _ in range(len(waiting) + len(coefficients)):
            squares = self._norm.gathered(np.vecdot(coefficients, coefficients)).sum(axis=0)
            if squares.max() <= least**2:
                break
            if waiting:
                load = waiting.pop(0)
            else:
                load = Load(np.zeros(self._width(sampled.fixes)), sampled.fixes)
                load.values[sampled.entries] = coefficients[squares.argmax()] / squares.max() ** 0.5
            values = load.values[sampled.entries]
            found[load] = weights = self._norm.gathered(coefficients @ values).sum(axis=0)
            for row, weight in zip(coefficients, weights, strict=True):
                row -= weight * values
            passes = 4 * len(weights) * (sampled.fixes is None)
            self._work.add(calls=10 + len(weights), vectors=passes)
        sampled.loads = list(found)
        return found
