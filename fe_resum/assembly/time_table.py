"""One table for all of a problem's functions of time and Constants."""

from collections.abc import Iterable

import numpy as np

from fe_resum.assembly.points import constant_value
from fe_resum.forms.scalarise import Scalariser
from fe_resum.jets.features import Feature, features_of
from fe_resum.jets.graph import Node
from fe_resum.jets.time_functions import TimeFunctions, just_after


class Clock:
    """Parts of the problem ask for rows; after `close`, `set` fills them with series.

    Attributes:
        order: The highest term that anything may ask for.
        terms: Shaped (rows, terms).
        unit: The unit of time of those terms.
        features: The features whose arguments have one value in all of space.
    """

    def __init__(self, scalariser: Scalariser, order: int) -> None:
        self.scalariser = scalariser
        self.order = order
        self.terms = np.empty((0, 1))
        self.unit = 1.0
        self._rows: dict[Node, int] = {}
        self.features: list[Feature] = []
        self._start, self._avoided = 0.0, np.nan
        self._switch = np.inf

    def row(self, node: Node) -> int:
        """The row of a node that has one value in all of space."""
        return self._rows.setdefault(node, len(self._rows))

    def watch(self, features: Iterable[Feature]) -> None:
        """Adds features whose arguments have one value in all of space."""
        self.features += [feature for feature in features if feature not in self.features]

    def feature_values(self) -> list[np.ndarray]:
        """Their arguments at the last `set`."""
        return [self.terms[self._rows[feature.argument], :1].copy() for feature in self.features]

    def close(self, time: float) -> None:
        """Ends the asking for rows."""
        self.watch(features_of(self._rows))
        for feature in self.features:
            self.row(feature.argument)
        self._functions = TimeFunctions(
            self.scalariser.graph,
            self.scalariser.time,
            list(self._rows),
            self.order,
            constant_value,
        )
        self.update()
        self.enter(time)
        self._closed_rows = len(self._rows)

    def take_new_rows(self) -> None:
        """Serves the rows that have been asked for since `close` as well."""
        if len(self._rows) > self._closed_rows:
            self.close(self._start)

    @property
    def depends_on_time(self) -> bool:
        """Whether any row does."""
        return any(node.live for node in self._rows)

    def update(self) -> None:
        """Reads the Constants again."""
        self._functions.update()

    def enter(self, time: float) -> bool:
        """Takes the branches that hold just after a time; returns whether any changed."""
        self._start, self._switch = time, np.inf
        return self._functions.enter(time)

    def avoid(self, time: float) -> None:
        """From now on takes the data at a time, where they have no value, as their limit."""
        self._avoided = time

    def next_switch(self, end: float) -> float:
        """The time up to which those branches hold, or `end`."""
        self._switch = self._functions.next_switch(self.scalariser.unknowns.data.next_switch(end))
        return self._switch

    def set(self, time: float, unit: float, order: int) -> None:
        """Fills the rows with their series in `s` at `time + unit * s`."""
        self.unit, time = unit, just_after(time) if time == self._avoided else time
        self.terms = self._functions.series(time, unit, order)
        # Forms that DOLFINx assembles choose their own branch, so they get a time inside the step.
        inside = min(time, -just_after(-self._switch)) if self._switch < np.inf else time
        self.scalariser.unknowns.time.value = max(inside, just_after(self._start))
