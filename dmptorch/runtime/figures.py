"""Figures of a fit. They use no pyplot state."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dmptorch.data.dataset import Dataset
from dmptorch.data.sources import Sources
from dmptorch.data.statistics import Schedule, tally
from dmptorch.models.process import Process
from dmptorch.models.simulation import replicate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_REPLICAS = 20_000  # simulated cascades, whose sampling error of at most 0.004 is about a dot's size
_POINTS = 20_000  # more would only cover each other


def against_diagonal(x: np.ndarray, y: np.ndarray, x_label: str, y_label: str, title: str) -> Figure:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.6, 4.6), dpi=100, layout="constrained")
    axes = figure.subplots()
    top = 1.03 * max(x.max(initial=1e-9), y.max(initial=1e-9))
    axes.plot([0, top], [0, top], color="0.6", linewidth=1)
    stride = 1 + len(x) // _POINTS
    axes.scatter(x[::stride], y[::stride], s=14, alpha=0.6, linewidths=0)
    axes.set(xlabel=x_label, ylabel=y_label, title=title, aspect="equal")
    return figure


def pixels(figure: Figure) -> np.ndarray:
    """`[height, width, 3]` bytes."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]


def marginals_figure(model: Process, data: Dataset, sources: Sources, seed: int) -> Figure:
    """Each visible node's chance of being active at each time: in the data, and in simulations from its sources."""
    seen = tally(data, sources, Schedule.of(data.events).common_times(strict=False))
    events = replicate(model, data, sources, _REPLICAS, seed)
    times = seen.times.numpy()
    counts = np.zeros(seen.marginals.shape)
    np.add.at(counts, (events.node, np.searchsorted(times, events.first)), 1 / _REPLICAS)
    empirical, modelled = (
        m.cumsum(axis=1)[seen.observed.numpy(), :-1].ravel() for m in (seen.marginals.numpy(), counts)
    )
    return against_diagonal(empirical, modelled, "empirical", "model", "P(active by time t), visible nodes")
