"""Runs of steps in which a node was seen to be in one state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dmptorch.data.observations.rows import Rows, coded, keys_of, meets
from dmptorch.data.wiring import pointers, spans


@dataclass(frozen=True, eq=False)
class Spells(Rows):
    """A node was seen to be in the `state` at all the steps `first..last`. The spells of a node do not overlap."""

    TYPES = (np.int32, np.int32, np.int32, np.str_)

    first: np.ndarray
    last: np.ndarray
    state: np.ndarray  # its name

    @property
    def content(self) -> tuple[Any, ...]:
        return (self.ptr, self.node, self.first, self.last, *coded(self.state))

    def until(self, end: np.ndarray) -> Spells:
        own_end = end[self.cascade]
        return replace(self, last=np.minimum(self.last, own_end - 1)).where(self.first < own_end)

    def later(self, steps: int) -> Spells:
        return replace(self, first=self.first + steps, last=self.last + steps)

    def at(self, steps: np.ndarray) -> Spells:
        """One spell of a single step for each of the sorted, distinct `steps` at which a node was seen."""
        begin = np.searchsorted(steps, self.first)
        count = np.searchsorted(steps, self.last, side="right") - begin
        time = steps[spans(begin, count)].astype(np.int32)
        return Spells(pointers(count)[self.ptr], np.repeat(self.node, count), time, time, np.repeat(self.state, count))

    def is_in(self, states: Sequence[str], cascade: np.ndarray, node: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Whether each node was seen in one of the `states`, in its cascade and at its time."""
        chosen = self.where(np.isin(self.state, np.array(states, dtype=str)))
        return meets(keys_of(cascade, node), time, time, (chosen.keys, chosen.first, chosen.last))
