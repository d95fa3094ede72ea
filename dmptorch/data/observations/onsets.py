"""Times that are entries into a state, such as onsets of symptoms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmptorch.data.observations.base import Observation


@dataclass(frozen=True)
class Onsets(Observation):
    """A node's first entry into the `state` is `recorded` as its activation would otherwise be.

    So the `likelihood` is about the time of that entry. The node activated then or earlier, and one without a record
    may have activated at any time.
    """

    state: str
    recorded: Observation

    errs = True

    def true_end(self, end: np.ndarray) -> np.ndarray:
        return end

    def true_range(self, first: np.ndarray, last: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros_like(first), self.recorded.true_range(first, last, end)[1]

    def likelihood(self, time: np.ndarray, first: np.ndarray, last: np.ndarray, end: np.ndarray) -> np.ndarray:
        return self.recorded.likelihood(time, first, last, end)
