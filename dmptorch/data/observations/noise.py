"""Errors in recorded times."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from dmptorch.data.errors import real
from dmptorch.data.events import Events
from dmptorch.data.observations.base import Observation

_CELLS_AT_ONCE = 2_000_000  # cascades times nodes: 16 MB of times
_ROUNDING = 1e-18  # a chance that is lost when added to 1


@dataclass(frozen=True)
class PoissonNoise:
    """Errors in which each recorded time is off by a Poisson number of steps, early or late with equal chance.

    Args:
        mean: the mean size of the error.
        events_only: by default, as in the paper, "not active" is the time `T` and errs like any other, so events near
            the end get lost or invented. If true, only real events move, and they stay within `0..T-1`.

    Examples:
        >>> cascades.assume_noise(dt.PoissonNoise(0.1)).noise
        PoissonNoise(mean=0.1, events_only=False)
    """

    mean: float = 0.1
    events_only: bool = False

    def __post_init__(self) -> None:
        real("the noise's mean", self.mean, 0, 100)


class NoisyTimes(Observation):
    """The true time plus the error of `noise`, clipped to `0..horizon`, lies within the record."""

    errs = True

    def __init__(self, noise: PoissonNoise, horizon: int) -> None:
        self.noise = noise
        self.horizon = horizon
        # Entry k of each is about sizes below k. The last stands for no limit.
        sizes = np.arange(horizon + 1)
        self._below = np.concatenate([[0.0], special.pdtr(sizes, noise.mean), [1.0]])
        self._not_below = np.concatenate([[1.0], special.pdtrc(sizes, noise.mean), [0.0]])
        self.reach = int(np.count_nonzero(self._not_below)) - 1  # a larger error's chance is 0 in float64

    def true_end(self, end: np.ndarray) -> np.ndarray:
        return np.full_like(end, self.horizon)

    def true_range(self, first: np.ndarray, last: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        surely_inactive = self.noise.events_only & (first == self.horizon)
        earliest = np.where(surely_inactive, first, np.maximum(first - self.reach, 0))
        return earliest, np.where(last == end, self.horizon, np.minimum(last + self.reach, self.horizon))

    def likelihood(self, time: np.ndarray, first: np.ndarray, last: np.ndarray, end: np.ndarray) -> np.ndarray:
        horizon = self.horizon
        latest = horizon - self.noise.events_only  # to which a late error is clipped
        last = np.where(last == end, horizon, last)
        unlimited = horizon + 2
        least_error = np.where(first == 0, -unlimited, first - time)
        most_error = np.where(last >= latest, unlimited, last - time)
        chance = (self._size_within(least_error, most_error) + self._size_within(-most_error, -least_error)) / 2
        if self.noise.events_only:
            return np.where(time == horizon, last == horizon, chance * (first < horizon))
        return chance

    def _size_within(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The chance that the error's size is in `low..high`, from the tail in which nothing cancels."""
        top = len(self._below) - 1
        start = np.clip(low, 0, top)
        stop = np.clip(high + 1, start, top)
        in_upper_tail = start > self.noise.mean
        upper = self._not_below[start] - self._not_below[stop]
        return np.where(in_upper_tail, upper, self._below[stop] - self._below[start])

    def matrix(self) -> sparse.csr_array:
        """`[T + 1, T + 1]`: the probability of each recorded time (column) given the true time (row)."""
        first, chances = self._band()
        rows, width = chances.shape
        columns = (first[:, None] + np.arange(width)).ravel()
        return sparse.csr_array((chances.ravel(), columns, np.arange(rows + 1) * width), (rows, rows))

    def _band(self) -> tuple[np.ndarray, np.ndarray]:
        """For each true time, the first of a run of recorded times, and their chances. Others are lost to rounding."""
        times = np.arange(self.horizon + 1)
        reach = int(np.count_nonzero(self._not_below > _ROUNDING))
        width = min(2 * reach + 1, len(times))
        first = np.clip(times - reach, 0, len(times) - width)
        recorded = first[:, None] + np.arange(width)
        return first, self.likelihood(times[:, None], recorded, recorded, np.array(self.horizon))

    def corrupt(self, events: Events, visible: np.ndarray, rng: np.random.Generator) -> Events:
        """Replace each exact time by a draw of its record."""
        horizon = self.horizon
        first, chances = self._band()
        width = chances.shape[1]
        # Row t of the cumulative chances is raised by t, so that one sorted search serves all true times.
        cumulative = (chances.cumsum(axis=1).clip(max=1) + np.arange(horizon + 1)[:, None]).ravel()

        def recorded(true: np.ndarray) -> np.ndarray:
            place = np.searchsorted(cumulative, true + rng.random(true.shape), side="right")
            return (first[true] + np.clip(place - true.astype(np.int64) * width, 0, width - 1)).astype(np.int32)

        if chances[-1, -1] == 1 or not len(events.end):
            time = recorded(events.first)
            return events._replace(first=time, last=time)
        parts = []
        for block in events.blocks(1 + _CELLS_AT_ONCE // len(visible)):
            times = np.full((len(block.end), len(visible)), horizon)
            times[block.cascade, block.node] = block.first
            times = recorded(times)
            cascade, node = np.nonzero((times < horizon) & visible)
            parts.append(Events.collect(cascade, node, times[cascade, node], times[cascade, node], block.end))
        return Events.join(parts)
