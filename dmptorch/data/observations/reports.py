"""Activations that are reported late, or never."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dmptorch.data.errors import InputError, distribution
from dmptorch.data.events import Events
from dmptorch.data.observations.base import Observation
from dmptorch.data.observations.detection import chance_or_learned


@dataclass(frozen=True)
class Reports(Observation):
    """An activation at `t` is recorded with `chance`, at `t + d` with the chance `delay[d]`, if that is before the end.

    A record at time 0 is an exact source. Without a `chance`, the model holds it.
    """

    delay: tuple[float, ...]
    chance: float | None

    errs = True

    @classmethod
    def checked(cls, delay: Any, chance: Any) -> Reports:
        if (chance := chance_or_learned("the chance of being reported", chance)) == 0:
            raise InputError("the chance of being reported is 0, so nothing is seen; give more, or hide the nodes")
        return cls(tuple(distribution("delay", delay, first=0).tolist()), chance)

    def true_end(self, end: np.ndarray) -> np.ndarray:
        return end

    def true_range(self, first: np.ndarray, last: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shortest, longest = np.flatnonzero(self.delay)[[0, -1]]
        may_be_unreported = last == end
        earliest = np.where(may_be_unreported & (self.chance != 1), 0, np.maximum(first - longest, 0))
        return earliest, np.where(may_be_unreported, end, np.maximum(last - shortest, 0))

    def likelihood(self, time: np.ndarray, first: np.ndarray, last: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Where the model holds the chance, it is given that a report is made at some time."""
        chance = self.chance or 1.0
        at_least = np.append(np.cumsum(self.delay[::-1])[::-1], 0.0)  # the chance of each delay, or a longer one

        def from_step(step: np.ndarray) -> np.ndarray:
            return at_least[np.clip(step - time, 0, len(self.delay))]

        recorded = chance * (from_step(first) - np.where(last == end, 0, from_step(last + 1)))
        return np.where(
            last == 0, time == 0, np.where(time == end, last == end, recorded + (last == end) * (1 - chance))
        )

    def draw(self, events: Events, rng: np.random.Generator) -> Events:
        """Replace each exact time but a source's by a draw of its record."""
        assert self.chance is not None
        is_source = events.first == 0
        time = events.first + rng.choice(len(self.delay), len(is_source), p=self.delay) * ~is_source
        time = time.astype(events.first.dtype)
        is_reported = is_source | (rng.random(len(time)) < self.chance)
        return events._replace(first=time, last=time).where(is_reported & (time < events.event_end))
