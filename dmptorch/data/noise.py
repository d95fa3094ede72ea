"""Errors in recorded times."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, xlogy

from dmptorch.data.errors import real


@dataclass(frozen=True)
class PoissonNoise:
    """Each recorded time is off by a Poisson number of steps, early or late with equal chance.

    Args:
        mean: the mean size of the error.
        events_only: by default, as in the paper, "not active" is the time `T` and errs like any other, so events
            near the end get lost or invented. If true, only real events move, and they stay within `0..T-1`.
    """

    mean: float = 0.1
    events_only: bool = False

    def __post_init__(self) -> None:
        real("the noise's mean", self.mean, 0, 100)

    def _matrix(self, horizon: int) -> np.ndarray:
        """`[T + 1, T + 1]`: the probability of each recorded time (column) given the true time (row)."""
        size = np.arange(int(self.mean + 12 * self.mean**0.5) + 30)
        half = 0.5 * np.exp(xlogy(size, self.mean) - self.mean - gammaln(size + 1))
        latest = horizon - self.events_only
        true = np.arange(latest + 1)[:, None]
        matrix = np.zeros((horizon + 1, horizon + 1))
        for sign in (-1, 1):
            np.add.at(matrix, (true, np.clip(true + sign * size, 0, latest)), half)
        if self.events_only:
            matrix[horizon, horizon] = 1
        return matrix
