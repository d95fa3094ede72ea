"""Records without error: exact times, and the intervals that snapshots leave."""

from __future__ import annotations

import numpy as np

from dmptorch.data.observations.base import Observation


class Intervals(Observation):
    """The true time lies within the record."""

    errs = False

    def true_end(self, end: np.ndarray) -> np.ndarray:
        return end

    def true_range(self, first: np.ndarray, last: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return first, last

    def likelihood(self, time: np.ndarray, first: np.ndarray, last: np.ndarray, end: np.ndarray) -> np.ndarray:
        return ((first <= time) & (time <= last)).astype(np.float64)
