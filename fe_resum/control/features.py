"""Finds the times inside a step at which something may happen that neither of its ends shows.

A series about a flat point is flat, and the equation can be flat again at the step's end: after a
melting range, or a torch that has passed. But the argument of the function that makes such a
feature is smooth. So that argument is followed along the step, at every point, to where the
function shows most. Whether that matters is for the method to judge, by the equation there.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from fe_resum.control.method import Solution
from fe_resum.control.system import System
from fe_resum.jets.features import Feature
from fe_resum.numerics.chebyshev import ChebyshevGrid
from fe_resum.numerics.norm import Norm

# A feature is hidden if the logarithm of its visibility exceeds that at both ends by this much.
_HIDDEN = 2.0
# Its flank begins this much below its top.
_FLANK = 0.3
# Below this it has underflowed.
_INVISIBLE = -700.0
# Hidden peaks within this much of a feature's highest are of one kind.
_COMPARABLE = 3.0
# The samples are doubled until the new ones differ by this fraction from what the old predicted.
_GRIDS = [ChebyshevGrid(count) for count in (3, 5, 9, 17)]
_RESOLVED = 0.01
# Their interpolant is searched in this many cells. A peak that is narrower than one is sought
# again in its neighbourhood, this often at most.
_CELLS, _MOST_ZOOMS = 64, 6
_FINE = np.linspace(0, 1, _CELLS + 1)
# Entries searched at a time, which bounds the memory.
_CHUNK = 4096
# Three samples follow a sine for about this many radians. Longer steps are searched in pieces,
# and must end after so many.
_PHASE, _MOST_PIECES = 3.0, 64

type Values = list[np.ndarray]


def _interpolation(grid: ChebyshevGrid, fractions: np.ndarray) -> np.ndarray:
    return chebvander(2 * fractions - 1, len(grid.fractions) - 1) @ grid.to_coefficients


_TO_FINE = [_interpolation(grid, _FINE) for grid in _GRIDS]
_TO_NEXT = [_interpolation(a, b.fractions[1::2]) for a, b in pairwise(_GRIDS)]


class _Peak(NamedTuple):
    fraction: float
    is_narrow: bool


class FeatureSearch:
    """The search of one step. Making it and iterating over it are collective.

    Attributes:
        end: How far it looks: the step's end, unless that is too many oscillations away.
    """

    def __init__(
        self, system: System, solution: Solution, begin: float, end: float, norm: Norm
    ) -> None:
        self._system, self._solution, self._norm = system, solution, norm
        self._begin, self.end, self._pieces = begin, end, 1
        self._known: dict[float, Values] = {}
        phases = [i for i, feature in enumerate(system.features) if feature.shape == "phase"]
        if phases:
            samples = [self._values(time) for time in (begin, (begin + end) / 2, end)]
            turns = [np.ptp([values[i] for values in samples], axis=0) for i in phases]
            turn = norm.gathered(max(a[np.isfinite(a)].max(initial=0.0) for a in turns)).max()
            self._pieces = min(math.ceil(turn / _PHASE) or 1, _MOST_PIECES)
            if turn > _PHASE * _MOST_PIECES:
                self.end = begin + (end - begin) * _PHASE * _MOST_PIECES / turn

    def __iter__(self) -> Iterator[float]:
        """The times to test, in order."""
        if not self._system.features:
            return
        with np.errstate(all="ignore"):
            ends = zip(
                self._system.features, *map(self._values, (self._begin, self.end)), strict=True
            )
            self._least = [
                np.fmax(np.fmax(f.visibility(a), f.visibility(b)) + _HIDDEN, _INVISIBLE)
                for f, a, b in ends
            ]
        edges = np.linspace(self._begin, self.end, self._pieces + 1).tolist()
        for lower, upper in pairwise(edges):
            times: set[float] = set()
            for index, peaks in self._peaks(lower, upper).items():
                times = times.union(*(self._located(index, p, lower, upper) for p in peaks))
            self._known = {time: v for time, v in self._known.items() if time >= upper}
            yield from sorted(time for time in times if self._begin < time < self.end)

    def _values(self, time: float) -> Values:
        if time not in self._known:
            with np.errstate(all="ignore"):
                self._known[time] = self._system.feature_values(time, self._solution)
        return self._known[time]

    def _located(self, index: int, peak: _Peak, lower: float, upper: float) -> set[float]:
        """The times to test for one peak, and for any others that show as it is zoomed in on."""
        times = set()
        for _ in range(_MOST_ZOOMS if peak.is_narrow else 0):
            time, cell = lower + (upper - lower) * peak.fraction, (upper - lower) / _CELLS
            start, stop = max(time - cell, self._begin), min(time + cell, self.end)
            found = {i: peaks[0] for i, peaks in self._peaks(start, stop).items() if peaks}
            times |= {
                start + (stop - start) * p.fraction for p in found.values() if not p.is_narrow
            }
            if index not in found:
                break
            peak, lower, upper = found[index], start, stop
            if not peak.is_narrow:
                break
        return times | {lower + (upper - lower) * peak.fraction}

    def _peaks(self, lower: float, upper: float) -> dict[int, list[_Peak]]:
        """The hidden peaks of each feature between two times, the highest first."""
        features, norm = self._system.features, self._norm
        samples = [self._values(time) for time in (lower, (lower + upper) / 2, upper)]
        entries, tables = {}, {}
        with np.errstate(all="ignore"):
            for index in (i for i, feature in enumerate(features) if feature.shape != "phase"):
                table = np.array([values[index] for values in samples])
                least, greatest = table.min(axis=0), table.max(axis=0)
                # The argument is taken to stay within its range so far, and that much to each side.
                bound = features[index].greatest_visibility(
                    2 * least - greatest, 2 * greatest - least
                )
                entries[index] = np.flatnonzero(bound > self._least[index])
                tables[index] = table[:, entries[index]]
        present = norm.gathered([len(chosen) > 0 for chosen in entries.values()]).any(axis=0)
        tables = {
            index: tables[index] for index, kept in zip(entries, present, strict=True) if kept
        }
        level = 0
        while tables and level + 1 < len(_GRIDS):
            times = lower + (upper - lower) * _GRIDS[level + 1].fractions[1::2]
            unresolved = self._refine(tables, entries, times, _TO_NEXT[level])
            level += 1
            if not norm.gathered(unresolved).any():
                break
        with np.errstate(all="ignore"):
            return {
                index: self._chosen(
                    *_summits(
                        features[index], _TO_FINE[level], table, self._least[index][entries[index]]
                    )
                )
                for index, table in tables.items()
            }

    def _refine(
        self,
        tables: dict[int, np.ndarray],
        entries: dict[int, np.ndarray],
        times: np.ndarray,
        prediction: np.ndarray,
    ) -> bool:
        """Puts samples at the times between the tables' rows; returns whether any is a surprise."""
        unresolved = False
        with np.errstate(all="ignore"):
            rows = []
            for time in times.tolist():
                values = self._system.feature_values(time, self._solution)
                rows.append({index: values[index][entries[index]] for index in tables})
            for index, table in tables.items():
                new = np.array([row[index] for row in rows])
                tables[index] = np.insert(table, np.arange(1, len(table)), new, axis=0)
                surprise = np.abs(new - prediction @ table)
                unresolved |= bool((surprise > _RESOLVED * np.ptp(tables[index], axis=0)).any())
        return unresolved

    def _chosen(
        self, heights: np.ndarray, fractions: np.ndarray, narrow: np.ndarray
    ) -> list[_Peak]:
        """The highest peak; and the first and last of its kind, as a weight may hide that one."""
        top = self._norm.gathered(heights.max(initial=-np.inf)).max()
        local = np.full((3, 3), np.inf)
        if len(kept := np.flatnonzero(heights >= top - _COMPARABLE)):
            for row, key in zip(local, (-heights, fractions, -fractions), strict=True):
                best = kept[key[kept].argmin()]
                row[:] = key[best], fractions[best], narrow[best]
        everyone = self._norm.gathered(local)
        rows = everyone[everyone[:, :, 0].argmin(axis=0), range(3)]
        return list(dict.fromkeys(_Peak(s, bool(n)) for _, s, n in rows.tolist() if s < math.inf))


def _summits(
    feature: Feature, to_fine: np.ndarray, table: np.ndarray, least: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The height, the place and the narrowness of each entry's peak, where it exceeds `least`."""
    parts = [np.empty((3, 0))]
    for start in range(0, table.shape[1], _CHUNK):
        fine = to_fine @ table[:, start : start + _CHUNK]
        columns, seen = np.arange(fine.shape[1]), feature.visibility(fine)
        rows = seen.argmax(axis=0).clip(1, _CELLS - 1)
        left, middle, right = (fine[rows + i, columns] for i in (-1, 0, 1))
        # Between the fine points lies either an extremum of the argument, or its zero.
        shifts = np.nan_to_num((left - right) / (2 * (left - 2 * middle + right))).clip(-1, 1)
        summit = middle + shifts * (right - left) / 2 + shifts**2 * (left - 2 * middle + right) / 2
        heights = np.fmax(feature.visibility(summit), seen.max(axis=0))
        shifts = np.where(feature.visibility(summit) < heights, seen.argmax(axis=0) - rows, shifts)
        for side, other in ((-1, left), (1, right)):
            crossed = feature.greatest_visibility(middle, other) > heights
            shifts = np.where(crossed, side * middle / (middle - other), shifts)
            heights = np.where(crossed, feature.visibility(np.zeros(1)), heights)
        narrow = heights - np.minimum(seen[rows - 1, columns], seen[rows + 1, columns]) > _HIDDEN
        # The interpolant's error may lower a narrow peak a long way.
        slack = _RESOLVED * np.ptp(seen, axis=0) * narrow
        # The test is made on the flank, since a pulse's time derivative is zero at its top.
        below = (seen < heights - _FLANK) & (np.arange(_CELLS + 1)[:, np.newaxis] < rows + shifts)
        flanks = _CELLS - below[::-1].argmax(axis=0)
        places = np.where(narrow | ~below[1:].any(axis=0), rows + shifts, flanks)
        found = np.array([heights, places / _CELLS, narrow])
        parts.append(
            found[
                :,
                heights + slack * (least[start : start + _CHUNK] == _INVISIBLE)
                > least[start : start + _CHUNK],
            ]
        )
    heights, fractions, narrow = np.hstack(parts)
    return heights, fractions, narrow
