"""Marginals pooled over cascades."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import InputError, Unsuited
from dmptorch.data.events import Events
from dmptorch.data.observations.noise import PoissonNoise
from dmptorch.data.sources import Sources, denoise

CONTINUOUS_BINS = 20  # into which exact continuous times are pooled


@dataclass(frozen=True, eq=False)
class Statistics:
    """Counts of activations, pooled over cascades, from `Cascades.statistics`. Two of them add with `+`.

    Attributes:
        times: `[K]`, the ends of the bins, at which every visible node's state is known; `0..T-1` for exact steps.
        activated: `[N, K]`, how often each node activated in each bin.
        at_risk: `[N, K]`, how often it entered the bin inactive and was watched to the bin's end.

    Examples:
        >>> cascades.statistics().marginals.shape
        torch.Size([3, 6])
    """

    times: torch.Tensor
    activated: torch.Tensor
    at_risk: torch.Tensor
    num_cascades: int
    horizon: float
    noise: PoissonNoise | None
    sources: Sources

    @cached_property
    def observed(self) -> torch.Tensor:
        """`[N]`, whether each node was ever seen."""
        return self.at_risk[:, 0] > 0

    @cached_property
    def marginals(self) -> torch.Tensor:
        """`[N, K + 1]`, the chance of activating in each bin, or after the last; zeros for a hidden node.

        These are Kaplan-Meier estimates, which are plain frequencies when all cascades end together.
        """
        inactive = (1 - self.activated / self.at_risk.clamp_min(1)).cumprod(dim=1)
        ones = torch.ones_like(inactive[:, :1])
        return -torch.cat([ones, inactive, 0 * ones], dim=1).diff(dim=1) * self.observed[:, None]

    @cached_property
    def initial(self) -> torch.Tensor:
        """`[N]`, each node's chance of being a source."""
        if self.times[0] > 0 or (self.noise is not None and len(self.times) < self.horizon):
            seen = torch.full_like(self.marginals[:, 0], self.sources.visible)
        elif self.noise is not None:
            seen = torch.from_numpy(denoise(self.marginals.numpy(), self.noise)[:, 0]).clamp(0, 1)
        else:
            seen = self.marginals[:, 0]
        return torch.where(self.observed, seen, self.sources.hidden)

    def __add__(self, other: Statistics) -> Statistics:
        ours, theirs = ((len(s.at_risk), s.times.tolist(), s.horizon, s.noise) for s in (self, other))
        if ours != theirs:
            raise InputError(f"cannot add statistics whose nodes, times, horizon or noise differ: {ours} and {theirs}")
        count = self.num_cascades + other.num_cascades
        share = other.num_cascades / max(count, 1)
        hidden = self.sources.hidden + share * (other.sources.hidden - self.sources.hidden)
        visible = self.sources.visible + share * (other.sources.visible - self.sources.visible)
        return replace(
            self,
            activated=self.activated + other.activated,
            at_risk=self.at_risk + other.at_risk,
            num_cascades=count,
            sources=Sources(hidden, visible),
        )


class Schedule(NamedTuple):
    """When cascades were looked at, as sorted arrays."""

    first: np.ndarray  # of the events whose time is only known to lie in an interval
    last: np.ndarray
    ends: np.ndarray  # the distinct ends of the cascades

    @classmethod
    def of(cls, events: Events) -> Schedule:
        """Events that allow any time at all say nothing of the schedule."""
        wide = np.flatnonzero(events.first < events.last)
        wide = wide[~events.says_nothing[wide]] if len(wide) else wide
        last = events.last[wide]
        if events.end.dtype.kind == "f":  # an interval that stops just short of the end was seen at the end
            last = np.where(np.nextafter(last, np.inf) == events.event_end[wide], np.nextafter(last, np.inf), last)
        return cls(np.sort(events.first[wide]), np.sort(last), np.unique(events.end))

    @classmethod
    def join(cls, parts: list[Schedule]) -> Schedule:
        return cls(*(np.sort(np.concatenate(column)) for column in zip(*parts, strict=True)))

    def common_times(self, *, strict: bool = True) -> np.ndarray:
        """The times that no interval straddles. If there are none, the intervals' ends serve, unless `strict`."""
        if not len(self.ends):
            raise InputError("there are no cascades to take statistics of; give at least one")
        continuous = self.ends.dtype.kind == "f"
        if not continuous:
            times = np.arange(self.ends[-1])
        elif len(self.first):
            times = np.unique(np.concatenate([[0], *self]))
        else:
            times = np.linspace(0, self.ends[-1], CONTINUOUS_BINS + 1)
        begun = np.searchsorted(self.first, times, side="left" if continuous else "right")
        common = times[begun == np.searchsorted(self.last, times, side="right")]
        if len(common):
            return common
        if strict:
            raise Unsuited("the cascades share no observation time, so they cannot be pooled; use the method 'em'")
        return np.unique(self.last)


def tally(data: Dataset, sources: Sources, times: np.ndarray) -> Statistics:
    """Count the activations in the bins that end at `times`. An interval counts at its end."""
    events = data.events
    nodes = data.num_nodes
    bins = len(times)

    def count(node: np.ndarray, column: np.ndarray) -> np.ndarray:
        return np.bincount(node * np.int64(bins + 1) + column, minlength=nodes * (bins + 1)).reshape(nodes, -1)

    watched = np.searchsorted(times, events.end, side="right" if data.continuous else "left").astype(np.int32)
    until = np.repeat(watched, np.diff(events.ptr))
    column = np.searchsorted(times, events.last)
    unknown = events.says_nothing
    happened = (column < until) & ~unknown
    # A node leaves the risk set at its cascade's end, unless its event makes it leave sooner.
    leaves = np.where(happened, column + 1, np.where(unknown, 0, until))
    leaving = np.bincount(watched, minlength=bins + 1) + count(events.node, leaves) - count(events.node, until)
    at_risk = (len(data) - leaving.cumsum(axis=1)[:, :-1]) * data.visible[:, None]
    activated = count(events.node[happened], column[happened])[:, :-1]
    return Statistics(
        times=torch.from_numpy(times),
        activated=torch.from_numpy(activated).double(),
        at_risk=torch.from_numpy(at_risk).double(),
        num_cascades=len(data),
        horizon=data.horizon,
        noise=data.noise,
        sources=sources,
    )
