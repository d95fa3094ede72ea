"""How well forecasts from the start of held-out cascades name the nodes that follow."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dmptorch.analysis.forecasting import forecast_each
from dmptorch.data.cascades import as_cascades, dataset_of
from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import InputError, whole
from dmptorch.data.sources import HiddenSources
from dmptorch.models.process import Process

if TYPE_CHECKING:
    import pandas as pd

_CUTS = (1, 10, 100)  # the k of Hits@k


def score_forecasts(
    model: Process, test: Dataset, train: Dataset, prefix: int, hidden_sources: HiddenSources, seed: int
) -> tuple[pd.DataFrame, list[str]]:
    """`Evaluation.forecasts`, and notes. Only visible nodes count."""
    import pandas as pd

    prefix = whole("prefix", prefix, 1)
    if not test.events.is_exact or test.observation.errs or not test.visible.any():
        raise InputError("forecasts are scored against exact times of visible nodes; leave out the prefix")
    test = test.take(np.flatnonzero(test.events.end >= prefix + 1))
    events = test.events
    later = events.where(events.first >= prefix)
    if not len(later.node):
        raise InputError(f"prefix is {prefix}, and no node activates from then on; give a shorter one")
    steps = np.floor(events.end - prefix).astype(np.int64)
    found = forecast_each(model, dataset_of(as_cascades(test).truncate(prefix)), steps, hidden_sources, seed)
    chances = (found.active - found.present).numpy() * test.visible
    growth = np.bincount(
        train.events.first[train.events.first >= prefix].astype(np.int64) - prefix, minlength=steps.max()
    )
    watched = (train.events.end[:, None] > prefix + np.arange(len(growth))).sum(axis=0)
    rivals = {
        "fit": (chances, chances.sum(axis=1)),
        "popularity": (
            np.broadcast_to(train.summary.activations, chances.shape),
            (growth / watched.clip(min=1)).cumsum()[steps - 1],
        ),
    }
    tie_break = np.random.default_rng(seed).random(test.num_nodes)
    rows = []
    for name, (scores, expected) in rivals.items():
        each = []
        for cascade in np.flatnonzero(np.diff(later.ptr)):
            own = slice(*later.ptr[cascade : cascade + 2])
            is_open = test.visible
            is_open[events.node[slice(*events.ptr[cascade : cascade + 2])]] = False
            is_open[later.node[own]] = True
            order = np.lexsort((tie_break, -scores[cascade]))
            rank = np.empty(test.num_nodes, dtype=np.int64)
            rank[order] = is_open[order].cumsum()
            ranks, is_next = rank[later.node[own]], later.first[own] == later.first[own].min()
            precision = (np.arange(1, len(ranks) + 1) / np.sort(ranks)).mean()
            each.append([*((ranks[is_next] <= cut).mean() for cut in _CUTS), precision])
        rows.append([name, *np.mean(each, axis=0), np.abs(expected - np.diff(later.ptr)).mean()])
    note = f"forecasts saw {prefix} steps; {len(each):,} of the {len(test):,} cascades that were watched longer went on"
    return pd.DataFrame(rows, columns=["model", *(f"hits@{cut}" for cut in _CUTS), "map", "size_error"]), [
        note,
        *found.notes,
    ]
