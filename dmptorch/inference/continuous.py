"""Sampling the unknown activations and recoveries of SIR in continuous time."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch

from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.engines.base import Sampler, Setting, never_struck
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels import continuous
from dmptorch.kernels.counting import SOURCELESS, UNCAUSED

MOST_HELD = 20_000_000
"""Cascades times nodes, at 100 bytes each."""
_PER_MOVE = 40  # operations, for the draws of one node


class ContinuousGibbs(Sampler):
    """Metropolis steps on each node's course. `times` is `[M, N, 2]`, and so holds every node of every cascade."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting, np.ones(setting.topology.num_nodes, dtype=bool))
        data = setting.evidence.data
        self.ends = data.events.end
        times = data.with_events(setting.evidence.true_events(data.events)).bounds()
        if data.recoveries is None:
            recoveries = 0 * times[0], np.broadcast_to(self.ends[:, None], times[0].shape)
        else:
            recoveries = data.with_events(data.recoveries).bounds()
        self.ranges = np.stack([*times, *recoveries], axis=-1)

    @cached_property
    def cost(self) -> float:  # type: ignore[override]
        earliest, latest, first_recovery, last_recovery = np.moveaxis(self.ranges, -1, 0)
        is_free = (earliest < latest) | ((earliest < self.ends[:, None]) & (first_recovery < last_recovery))
        degree = np.diff(self.setting.topology.wiring.ptr)
        moves = is_free.sum(axis=0) @ (_PER_MOVE + 4 * degree * (degree + 2))
        return float(moves + is_free.size + 4 * self.setting.evidence.data.summary.activations @ (degree + 1))

    def first_times(self, rng: np.random.Generator) -> np.ndarray:
        """Whatever surely activated does so at a uniform time, and recovers as late as it can."""
        earliest, latest, _, recovery = np.moveaxis(self.ranges, -1, 0)
        latest = np.minimum(latest, recovery)
        time = np.where(latest == self.ends[:, None], latest, earliest + rng.random(latest.shape) * (latest - earliest))
        return np.stack([time, recovery], axis=-1)

    def sweep(self, times: np.ndarray, rates: np.ndarray, sourceless: float, key: np.uint64, *sums: np.ndarray) -> None:
        """With the `rates` of `linked_cells`. The `sums` are the kernel's counts and totals."""
        continuous.sweep(self.setting.topology.wiring, self.ends, self.ranges, rates, sourceless, times, key, *sums)

    def infer(self, dynamics: Dynamics, query: Query) -> Posterior:
        assert query.key is not None
        rng = np.random.default_rng(query.key)
        if self.times is None:
            self.times = self.first_times(rng)
        rates = linked_cells(dynamics, self.setting.evidence.source_chance)
        counts, totals = np.zeros((len(rates), 2)), np.zeros(2)
        for _ in range(query.sweeps):
            self.sweep(self.times, rates, dynamics.sourceless, rng.integers(2**63, dtype=np.uint64), counts, totals)
        present = [True, dynamics.background is not None, True, dynamics.source is not None]
        own = np.repeat(present, [dynamics.hazard.numel(), *[len(self.receivers)] * 3])
        successes, failures = torch.from_numpy(counts[own] / query.sweeps).unbind(dim=1)
        uncaused, sourceless = totals[[UNCAUSED, SOURCELESS]] / query.sweeps
        found = Posterior(successes=successes, failures=failures, uncaused=uncaused, sourceless=sourceless)
        return found + never_struck(self.setting, self.receivers, dynamics, query)


def linked_cells(dynamics: Dynamics, source_chance: np.ndarray) -> np.ndarray:
    """The hazards, a background, any recoveries and the sources. `source_chance` serves if the dynamics have none."""
    hazard, background, recovery = dynamics.arrays()
    source = source_chance if dynamics.source is None else dynamics.source.numpy()
    return np.concatenate([hazard.ravel(), background if len(background) else 0 * source, recovery, source])
