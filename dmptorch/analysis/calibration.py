"""Whether events happen as often as a model says."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dmptorch.data.dataset import Dataset
from dmptorch.data.sources import Sources
from dmptorch.models.process import Process
from dmptorch.models.simulation import replicate, why_not_replicated

if TYPE_CHECKING:
    import pandas as pd

_REPLICAS = 200  # of each cascade, which give a chance to within 0.035
_CELLS = 400_000  # cascades times nodes that are scored
_MISSING_PAIRS = 5.0  # of seen sources, that independence expects; to see none then has a chance below 1%
_EDGES = np.array([0.004, 0.012, 0.03, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9])  # finer where most chances lie


def shows_one_source(data: Dataset, sources: Sources) -> bool:
    """Whether the data show that each cascade has one source, which in some was hidden.

    Independent hidden sources would begin too few of the cascades that show none, and too many of the others. The sign
    is that no cascade shows two sources, although independent ones would: if node `i` is a source in `c_i` of `M`
    cascades, they give `sum_{i<j} c_i c_j / M` pairs. A source that is always the same node is no such sign.
    """
    if sources.hidden == 0 or not len(data.hidden) or data.observation.errs or data.from_first:
        return False
    is_source = data.events.last == 0
    seen = data.events.count_by_cascade(is_source)
    by_node = np.bincount(data.events.node[is_source]).astype(float)
    expected_pairs = (by_node.sum() ** 2 - by_node @ by_node) / (2 * len(data))
    return bool(not seen.all() and seen.max() == 1 and expected_pairs >= _MISSING_PAIRS)


def calibration(model: Process, data: Dataset, sources: Sources, seed: int) -> tuple[pd.DataFrame, float]:
    """The table of `Evaluation.calibration` and the Brier score, on as many evenly spaced cascades as is quick.

    Predictions are simulated twice. One set chooses the bin and the other is reported, so noise biases neither.
    """
    import pandas as pd

    if why_not_replicated(data):
        return pd.DataFrame({"predicted": [], "observed": [], "count": []}).astype({"count": int}), np.nan
    one_source = shows_one_source(data, sources)
    chosen = data.take(np.arange(0, len(data), 1 + len(data) * data.num_nodes // _CELLS))
    first, last = chosen.bounds()
    end = chosen.events.end[:, None]
    asked = (last > 0) & ((last < end) | (first == end))
    binning, predicted = (_chances(model, chosen, sources, one_source, 2 * seed + k)[asked] for k in range(2))
    observed = (last < end)[asked]
    cells = pd.DataFrame({"predicted": predicted, "observed": observed}).groupby(np.searchsorted(_EDGES, binning))
    brier = ((predicted - observed) * (binning - observed)).mean() if len(observed) else np.nan
    return cells.mean().assign(count=cells.size()).reset_index(drop=True), float(brier)


def _chances(model: Process, data: Dataset, sources: Sources, one_source: bool, seed: int) -> np.ndarray:
    events = replicate(model, data, sources, _REPLICAS * len(data), seed, one_source)
    origin = events.cascade % len(data)
    nodes = data.num_nodes
    hits = np.bincount(origin * nodes + events.node, events.first < data.events.end[origin], len(data) * nodes)
    return hits.reshape(-1, nodes) / _REPLICAS
