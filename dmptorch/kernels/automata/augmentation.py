"""Data augmentation for a chain whose history is the paths of automata."""

from __future__ import annotations

from typing import Any

import numpy as np

from dmptorch.kernels.augmentation import Links, State, set_cells, update
from dmptorch.kernels.automata import ridges
from dmptorch.kernels.automata.sampling import Schedule, Sweep, sample
from dmptorch.kernels.chains import SUREST
from dmptorch.kernels.counting import SOURCELESS, UNCAUSED
from dmptorch.kernels.jit import kernel

_LEAST = 1e-100  # chance, other than a hazard


@kernel
def advance(
    sweep: Sweep,
    links: Links,
    state: State,
    ridge: ridges.Ridge,
    hazards: int,
    baseline: np.ndarray,
    rng: Any,
    thinning: int,
    draws: np.ndarray,
) -> None:
    """As `kernels.augmentation.advance`. The sweep is of one history, and its tally's counts are the state's.

    Args:
        hazards: the number of cells that are those.
        baseline: `[cells]`, the failures at the nodes that are no items.
    """
    chance, task = sweep.process.chance, sweep.task
    for iteration in range(len(draws) * thinning):
        if len(ridge.differences):
            ridges.move(sweep, links, state, ridge, rng)
        sourceless = set_cells(links, state, False, chance)
        for cell, failures in enumerate(baseline):
            chance[cell] = min(max(chance[cell], _LEAST * (cell >= hazards)), SUREST)
            state.counts[cell, 0], state.counts[cell, 1] = 0.0, failures
        task.keys[0] = np.uint64(rng.random() * 2.0**53)
        task.uncaused.fill(0.0)
        sample(sweep, Schedule(1, 1.0, True, sourceless))
        state.totals.fill(0.0)
        for uncaused in task.uncaused[0]:
            state.totals[UNCAUSED] += uncaused
        for sources in task.sources[0]:
            state.totals[SOURCELESS] += sources == 0
        update(links, state, float(task.sources.shape[1]), rng, draws[iteration // thinning])
