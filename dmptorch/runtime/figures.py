"""The figures that compare a fit with its data and with the truth. Matplotlib loads only once one is drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dmptorch.data.dataset import Dataset
from dmptorch.data.sources import Sources
from dmptorch.data.statistics import Schedule, tally
from dmptorch.models.process import Process
from dmptorch.models.simulation import replicate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REPLICAS = 20_000  # simulated cascades, whose sampling error of at most 0.004 is about a dot's size
_FEW_CASCADES = 20  # under which one node's empirical chance takes too few values to be read
_GROUPS = 20


def truth_figure(true: np.ndarray, learned: np.ndarray) -> Axes:
    from dmptorch.drawing.diagonal import draw_pairs

    return draw_pairs(true, learned, "true", "learned", f"Couplings, mean error {np.abs(learned - true).mean():.3g}")


def marginals_figure(model: Process, data: Dataset, sources: Sources, seed: int) -> Axes:
    """Each visible node's chance of being active at each time: in the data, and in simulations from its sources."""
    from dmptorch.drawing.diagonal import draw_pairs

    seen = tally(data, sources, Schedule.of(data.events).common_times(strict=False))
    events = replicate(model, data, sources, _REPLICAS, seed)
    times = seen.times.numpy()
    counts = np.zeros(seen.marginals.shape)
    np.add.at(counts, (events.node, np.searchsorted(times, events.first)), 1 / _REPLICAS)
    empirical, modelled = (
        m.cumsum(axis=1)[seen.observed.numpy(), :-1].ravel() for m in (seen.marginals.numpy(), counts)
    )
    title = "P(active by time t), visible nodes"
    if len(data) < _FEW_CASCADES:
        order = np.argsort(modelled, kind="stable")
        groups = np.array_split(order, max(min(_GROUPS, len(order)), 1))
        empirical, modelled = (
            np.array([m[group].mean() for group in groups if len(group)]) for m in (empirical, modelled)
        )
        title += f",\nin {len(modelled)} groups of similar chance"
    return draw_pairs(empirical, modelled, "empirical", "model", title)
