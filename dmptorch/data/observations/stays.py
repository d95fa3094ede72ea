"""When nodes are present."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dmptorch.data.observations.rows import Rows, keys_of, meets

FOREVER = 2**30  # the `leave` of a node that stays on; a horizon can be added to it within 32 bits


@dataclass(frozen=True, eq=False)
class Stays(Rows):
    """A node is present at the steps `enter..leave` of each of its rows, and throughout if it has none.

    The stays of a node neither overlap nor touch. They may lie past the end. A node that is never present has one row,
    whose `enter` and `leave` are -1.
    """

    TYPES = (np.int32, np.int32, np.int32)

    enter: np.ndarray
    leave: np.ndarray

    def until(self, end: np.ndarray) -> Stays:
        """All of them, since a forecast follows those that lie ahead."""
        return self

    def later(self, steps: int) -> Stays:
        """A node that is present at time 0 was so before it too."""
        return replace(self, enter=self.enter + steps * (self.enter > 0), leave=self.leave + steps * (self.leave >= 0))

    def from_time_zero(self) -> Stays:
        """Without the steps before time 0."""
        keys, is_current = self.keys, self.leave >= 0
        first_rows = np.unique(keys, return_index=True)[1]
        marks_absence = np.zeros(len(keys), dtype=bool)
        marks_absence[first_rows] = ~np.isin(keys[first_rows], keys[is_current])
        enter = np.where(marks_absence, -1, self.enter.clip(min=0)).astype(np.int32)
        return Stays(self.ptr, self.node, enter, self.leave.clip(min=-1)).where(is_current | marks_absence)

    def is_present(self, cascade: np.ndarray, node: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Whether each node is present in its cascade at any of the watched steps `first..last`."""
        keys, listed = keys_of(cascade, node), self.keys
        return ~np.isin(keys, listed) | meets(keys, first, last, (listed, self.enter, self.leave))

    def describe(self, cascade: int, node: int, end: int) -> str:
        """When a node that has rows is present, for a message."""
        rows = np.flatnonzero((self.cascade == cascade) & (self.node == node) & (self.enter < end) & (self.leave >= 0))
        spans = [f"{self.enter[row]} to {min(self.leave[row], end - 1)}" for row in rows[:5]]
        return f"present only at the steps {', '.join(spans)}{', ...' * (len(rows) > 5)}" if spans else "never present"
