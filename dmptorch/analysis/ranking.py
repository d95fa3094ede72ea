"""How well forecasts from the start of held-out cascades name the nodes that follow, and their number."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dmptorch.analysis import final_sizes
from dmptorch.analysis.forecasting import forecast_each
from dmptorch.data.cascades import as_cascades, dataset_of
from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import InputError, whole
from dmptorch.data.events import Events
from dmptorch.data.sources import HiddenSources
from dmptorch.fitting.result import Result
from dmptorch.models.process import Process

if TYPE_CHECKING:
    import pandas as pd

_CUTS = (1, 10, 100)  # the k of Hits@k


def score_forecasts(
    model: Process | Result, test: Dataset, train: Dataset, prefix: int, hidden_sources: HiddenSources, seed: int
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
    begun = dataset_of(as_cascades(test).truncate(prefix))
    found = forecast_each(model, begun, steps, hidden_sources, seed, counted=test.visible)
    gained, sizes = np.diff(later.ptr), found.sizes.numpy()
    popularity = np.broadcast_to(train.summary.activations, found.active.shape)
    rankings = {"fit": (found.active - found.present).numpy(), "popularity": popularity}
    growths, notes = {"fit": sizes[:, -1] - sizes[:, 0]}, list(found.notes)
    if reason := final_sizes.why_no_baselines(train, test):
        notes.append(f"no baseline forecasts the final size, as {reason}")
    else:
        known = train.events.where(test.visible[train.events.node])
        growths["popularity"] = final_sizes.mean_growth(known, prefix, steps)[:, None]
        growths["regression"] = final_sizes.regressed_growth(known, prefix, steps, np.diff(events.ptr) - gained)
    ranked = pd.DataFrame(
        [_ranking_scores(scores, test, later, seed) for scores in rankings.values()],
        list(rankings),
        [*(f"hits@{cut}" for cut in _CUTS), "map"],
    )
    sized = pd.DataFrame(
        [final_sizes.scores_of(draws, gained) for draws in growths.values()], list(growths), list(final_sizes.SCORES)
    )
    sized.loc["popularity", "coverage"] = np.nan  # it gives no interval
    went_on = np.count_nonzero(gained)
    note = f"forecasts saw {prefix} steps; {went_on:,} of the {len(test):,} cascades that were watched longer went on"
    return pd.concat([ranked, sized], axis=1).reset_index(names="model"), [note, *notes]


def _ranking_scores(scores: np.ndarray, test: Dataset, later: Events, seed: int) -> np.ndarray:
    """Hits@k and the mean average precision of `[M, N]` scores, among the visible nodes that had not yet activated."""
    events, tie_break, each = test.events, np.random.default_rng(seed).random(test.num_nodes), []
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
    return np.mean(each, axis=0)
