"""Running chains until they have forgotten where they began."""

from __future__ import annotations

import numpy as np

from dmptorch.inference.courses.gibbs import CourseGibbs
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.posterior import Query
from dmptorch.kernels.random import key

_FORGOTTEN = 0.15  # the correlation of a unit's size before and after some sweeps, beyond what chance gives
_LEAST_SPREAD = 0.5  # nodes, the standard deviation of that size below which the chains agree anyway


def forget_start(sampler: CourseGibbs, dynamics: Dynamics, sweeps: int, most: float, seed: int) -> bool:
    """Double the `sweeps` while the chains' numbers of active nodes recall those before, up to `most` in all.

    Returns whether they ceased to. Under thresholds a dense cluster is either mostly active or mostly not, and belief
    propagation, which starts the chains, misjudges the odds of the two.
    """
    layout = sampler.layout

    def sizes() -> np.ndarray:
        """`[chains, units]`, about their mean."""
        assert sampler.times is not None
        is_active = sampler.times[..., 0] < layout.units.end[layout.unit_of_item]
        found = np.stack([layout.by_unit(row) for row in is_active])
        return (found - found.mean(axis=0))[:, sampler.starts_roughly]

    sampler.infer(dynamics, Query(key=key(seed), sweeps=0))
    spent = 0
    while sampler.starts_roughly.any():
        before = sizes()
        sampler.infer(dynamics, Query(key=key(seed, sweeps), sweeps=sweeps))
        after, spent = sizes(), spent + sweeps
        variances = (before.var(axis=0) + after.var(axis=0)) / 2
        if variances.max(initial=0) < _LEAST_SPREAD**2:
            return True
        by_chance = 2 * np.linalg.norm(variances) / variances.sum() / np.sqrt(sampler.chains)
        if (before * after).mean(axis=0).sum() / variances.sum() < _FORGOTTEN + by_chance:
            return True
        if spent + 2 * sweeps > most:
            return False
        sweeps *= 2
    return True
