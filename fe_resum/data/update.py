"""Calls the user's `update`, and sees what it sets."""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from fe_resum.data.values import Datum, differ, values_of
from fe_resum.errors import OptionError
from fe_resum.jets.time_functions import just_after
from fe_resum.parallel import on_any_rank, raised_together

type Update = Callable[[float], object]

# The unknown is moved by this fraction of its size, or of 1, to see whether `update` reads it.
_NUDGE = 1e-3


class MoreDataMove(Exception):
    """`update` has set something that the system was built to hold fixed. On every rank."""


class UpdateCalls:
    """Outlives the systems that are built for it. All methods are collective.

    Each call starts from the values at the last `rebase`. So `if time > 5: k.value = 2` does not
    leak into earlier times, in whatever order they are asked for.

    Args:
        update: The user's function.
        t: Holds the time of a call while it runs.
        outputs: The Functions that the stepper writes.

    Attributes:
        moving: The C++ objects of the data that it is known to set.
    """

    def __init__(self, update: Update, t: fem.Constant, outputs: Sequence[fem.Function]) -> None:
        self.comm: MPI.Comm = outputs[0].function_space.mesh.comm
        self._update, self._t = update, t
        self._states = [function.x.array for function in outputs]
        meshes = dict.fromkeys(function.function_space.mesh for function in outputs)
        self._forbidden = [*self._states, *(mesh.geometry.x for mesh in meshes)]
        self.moving: list[Datum] = []
        self._fixed: list[Datum] = []
        self._base: list[np.ndarray] = []

    def sets(self, item: Datum) -> bool:
        """Whether it is known to set an item, which is watched from now on."""
        if item not in self.moving and item not in self._fixed:
            # It may write the values that are there already, so they are changed in the last bit.
            array = values_of(item)
            kept, array[:] = array.copy(), np.nextafter(array, np.inf)
            marked = array.copy()
            try:
                self._call(just_after(float(self._t.value)))
            finally:
                written = array.view(np.int64) != marked.view(np.int64)
                array[~written] = kept[~written]
            self._add(item, is_moving=on_any_rank(self.comm, written.any()))
        return item in self.moving

    def rebase(self) -> None:
        """Has later calls start from the present values."""
        self._base = [values_of(item).copy() for item in self.moving]

    def values(self) -> np.ndarray:
        """The present values of all moving items in one array."""
        return np.concatenate([np.empty(0), *map(values_of, self.moving)])

    def values_at(self, time: float) -> np.ndarray:
        """Those at a time. May raise `MoreDataMove`."""
        if self.show(time):
            raise MoreDataMove
        return self.values()

    def show(self, time: float) -> bool:
        """Leaves the data at a time; returns whether that has shown more of them to move."""
        for item, values in zip(self.moving, self._base, strict=True):
            values_of(item)[:] = values
        before = [values_of(item).copy() for item in self._fixed]
        self._call(time)
        flags = [differ(values_of(i), copy) for i, copy in zip(self._fixed, before, strict=True)]
        if not on_any_rank(self.comm, any(flags)):
            return False
        flags = np.any(self.comm.allgather(flags), axis=0).tolist()
        for item, copy, flag in zip(self._fixed.copy(), before, flags, strict=True):
            if flag:
                self._fixed.remove(item)
                self.moving.append(item)
                self._base.append(copy)
        return True

    def check(self, time: float) -> None:
        """Refuses a function whose result depends on the unknown, or on its earlier calls."""
        first = self.values_at(time)
        self._call(time)
        if on_any_rank(self.comm, differ(first, self.values())):
            raise OptionError(
                "update gives other data when it is called again with the same time. Make it a "
                "function of its argument alone: no counters, no `+=`, no random numbers."
            )
        kept = [state.copy() for state in self._states]
        try:
            for state in self._states:
                size = np.abs(state).max(initial=0.0) or 1.0
                state += _NUDGE * size * np.random.default_rng(0).uniform(0.5, 1, len(state))
            second = self.values_at(time)
        finally:
            for state, copy in zip(self._states, kept, strict=True):
                state[:] = copy
        if on_any_rank(self.comm, differ(first, second)):
            raise OptionError(
                "update computes data from the unknown, which it cannot know at the times that it "
                "is asked for. Write that dependence in the form, and drop any copy of the last "
                "step's solution."
            )

    def _add(self, item: Datum, *, is_moving: bool) -> None:
        (self.moving if is_moving else self._fixed).append(item)
        self.rebase()

    def _call(self, time: float) -> None:
        shown, copies = float(self._t.value), [array.copy() for array in self._forbidden]
        with raised_together(self.comm):
            self._t.value = time
            try:
                self._update(time)
            finally:
                self._t.value = shown
                altered = [differ(*pair) for pair in zip(self._forbidden, copies, strict=True)]
                for array, copy, is_altered in zip(self._forbidden, copies, altered, strict=True):
                    if is_altered:
                        array[:] = copy
            if any(altered):
                raise OptionError(
                    "update changes the unknown or moves the mesh. It may only set data; change "
                    "the state in the body of your loop, or in an event's callback."
                )
