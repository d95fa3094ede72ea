"""Marginals pooled over cascades, and the chance that a node is a source."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from dmptorch.data.errors import InputError, Unsuited, real
from dmptorch.data.noise import PoissonNoise

if TYPE_CHECKING:
    from dmptorch.data.cascades import Cascades

CONTINUOUS_BINS = 20
_LONGEST_LEAD = 10


class Sources(NamedTuple):
    """The prior chance of being a source, for a node whose state at time 0 was not seen."""

    hidden: float  # a node that is hidden throughout
    visible: float  # any other
    lead: int = 0  # how many steps before time 0 a cascade may have begun among the hidden nodes

    def by_node(self, cascades: Cascades) -> np.ndarray:
        return np.where(cascades._visible, self.visible, self.hidden)


def source_probabilities(cascades: Cascades, hidden_sources: bool | float | None) -> Sources:
    """Hidden nodes are never sources if each cascade has exactly one visible source, and else as often as others."""
    events, visible = cascades._events, int(cascades._visible.sum())
    starts = events.first == 0
    certain = starts & (events.last == 0)
    unsure = starts & ~certain & (not cascades.continuous)
    team = cascades._team
    watched, sources = team.sum(np.array([len(cascades) * visible - unsure.sum(), certain.sum()])).tolist()
    rate = 1 / cascades.num_nodes if misses_time_zero(cascades) or not watched else sources / watched
    if cascades.noise is not None and not team.any(not cascades._is_exact) and watched:
        counts = team.sum(np.bincount(events.first, minlength=cascades.horizon + 1)).astype(float)
        counts[-1] = watched - counts.sum()
        rate = float(_denoise(counts / watched, cascades.noise)[0].clip(1 / watched, 1))
    unknown_start = cascades._from_first and len(cascades._hidden) and not (cascades.noise or cascades.continuous)
    if unknown_start and (hidden_sources is None or hidden_sources is True):
        rate = min(rate or 1 / cascades.num_nodes, 0.5)
        return Sources(rate, rate, min(cascades.horizon, _LONGEST_LEAD))
    if hidden_sources is None:
        per_cascade = np.bincount(events.cascade[certain], minlength=len(cascades))
        hidden_sources = bool(team.any((per_cascade != 1).any()))
    if not isinstance(hidden_sources, bool | np.bool_):
        chosen = real("hidden_sources", hidden_sources, 0, 1)
        return Sources(chosen, rate or chosen)
    rate = min(rate or 1 / cascades.num_nodes, 1 - 1 / (2 * cascades.num_nodes))
    return Sources(rate if hidden_sources else 0.0, rate)


def misses_time_zero(cascades: Cascades) -> bool:
    """Whether time 0 falls before the first snapshot."""
    events = cascades._events
    straddles = (events.first == 0) & (events.last > 0) & (events.last < events.event_end)
    return bool(cascades._team.any(straddles.any())) and not cascades.continuous


def _denoise(recorded: np.ndarray, noise: PoissonNoise) -> np.ndarray:
    """The distributions of true times, `[..., T + 1]`, that give those recorded."""
    return recorded @ np.linalg.pinv(noise._matrix(recorded.shape[-1] - 1), rcond=1e-3)


@dataclass(frozen=True, eq=False)
class Statistics:
    """Counts of activations in the bins that end at `times`. Those of two sets of cascades add with `+`.

    Attributes:
        times: `[K]`, the times at which every visible node's state is known; `0..T-1` for exact steps.
        activated: `[N, K]`, how often each node activated in each bin.
        at_risk: `[N, K]`, how often it entered the bin inactive and was watched to the bin's end.
    """

    times: torch.Tensor
    activated: torch.Tensor
    at_risk: torch.Tensor
    num_cascades: int
    horizon: float
    noise: PoissonNoise | None
    _sources: Sources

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
            seen = torch.full_like(self.marginals[:, 0], self._sources.visible)
        elif self.noise is not None:
            seen = torch.from_numpy(_denoise(self.marginals.numpy(), self.noise)[:, 0]).clamp(0, 1)
        else:
            seen = self.marginals[:, 0]
        return torch.where(self.observed, seen, self._sources.hidden)

    def __add__(self, other: Statistics) -> Statistics:
        ours, theirs = ((len(s.at_risk), s.times.tolist(), s.horizon, s.noise) for s in (self, other))
        if ours != theirs:
            raise InputError(f"cannot add statistics whose nodes, times, horizon or noise differ: {ours} and {theirs}")
        count = self.num_cascades + other.num_cascades
        share = self.num_cascades / count
        sources = (share * a + (1 - share) * b for a, b in zip(self._sources[:2], other._sources[:2], strict=True))
        return replace(
            self,
            activated=self.activated + other.activated,
            at_risk=self.at_risk + other.at_risk,
            num_cascades=count,
            _sources=Sources(next(sources), next(sources)),
        )


def common_times(cascades: Cascades) -> np.ndarray:
    """The times that no event's interval straddles, leaving aside those that allow any time at all."""
    events = cascades._events
    wide = (events.first < events.last) & ~((events.first == 0) & (events.last == events.event_end))
    first, last = np.sort(events.first[wide]), np.sort(events.last[wide])
    team = cascades._team
    end = max(team.gather(events.end.max(initial=0)))
    if not cascades.continuous:
        times = np.arange(end)
    elif team.any(wide.any()):
        times = np.unique(np.concatenate(team.gather(np.unique(np.concatenate([[0], first, last, events.end])))))
    else:
        times = np.linspace(0, end, CONTINUOUS_BINS + 1)
    begun = np.searchsorted(first, times, side="left" if cascades.continuous else "right")
    return times[~team.any(begun != np.searchsorted(last, times, side="right"))]


def tally(cascades: Cascades, sources: Sources, *, strict: bool = True, times: np.ndarray | None = None) -> Statistics:
    """Unless `strict`, cascades with no observation time in common are counted at the end of each interval."""
    if not cascades._team.any(len(cascades) > 0):
        raise InputError("there are no cascades to take statistics of; give at least one")
    times = common_times(cascades) if times is None else times
    if not len(times) and strict:
        raise Unsuited("the cascades share no observation time, so they cannot be pooled; use the method 'em'")
    if not len(times):
        times = np.unique(np.concatenate(cascades._team.gather(np.unique(cascades._events.last))))
    events, nodes, bins = cascades._events, cascades.num_nodes, len(times)

    def count(node: np.ndarray, column: np.ndarray) -> np.ndarray:
        return np.bincount(node * np.int64(bins + 1) + column, minlength=nodes * (bins + 1)).reshape(nodes, -1)

    watched = np.searchsorted(times, events.end, side="right" if cascades.continuous else "left").astype(np.int32)
    until = np.repeat(watched, np.diff(events.ptr))
    column = np.searchsorted(times, events.last)
    unknown = (events.first == 0) & (events.last == events.event_end)
    happened = (column < until) & ~unknown
    # A node leaves the risk set at its cascade's end, unless its event makes it leave sooner.
    leaves = np.where(happened, column + 1, np.where(unknown, 0, until))
    leaving = np.bincount(watched, minlength=bins + 1) + count(events.node, leaves) - count(events.node, until)
    at_risk = (len(cascades) - leaving.cumsum(axis=1)[:, :-1]) * cascades._visible[:, None]
    activated = count(events.node[happened], column[happened])[:, :-1]
    return Statistics(
        times=torch.from_numpy(times),
        activated=cascades._team.sum(torch.from_numpy(activated).double()),
        at_risk=cascades._team.sum(torch.from_numpy(at_risk).double()),
        num_cascades=int(cascades._team.sum(len(cascades))),
        horizon=cascades.horizon,
        noise=cascades.noise,
        _sources=sources,
    )
