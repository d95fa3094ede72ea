"""Whether events happen as often as a model says."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dmptorch.data.cascades import Cascades
from dmptorch.data.statistics import Sources
from dmptorch.models.process import Process
from dmptorch.models.simulation import replicate

if TYPE_CHECKING:
    import pandas as pd

_REPLICAS = 200
_CELLS = 400_000  # cascades times nodes
_EDGES = np.array([0.004, 0.012, 0.03, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9])


def calibration(model: Process, cascades: Cascades, sources: Sources, seed: int) -> tuple[pd.DataFrame, float]:
    """The table of `Evaluation.calibration` and the Brier score, on as many evenly spaced cascades as is quick.

    Predictions are simulated twice. One set chooses the bin and the other is reported, so noise biases neither.
    """
    import pandas as pd

    chosen = cascades[:: 1 + len(cascades) * cascades.num_nodes // _CELLS]
    (first, last), end = chosen._bounds(), chosen._events.end[:, None]
    asked = (last > 0) & ((last < end) | (first == end))
    binning, predicted = (_chances(model, chosen, sources, 2 * seed + k)[asked] for k in range(2))
    observed = (last < end)[asked]
    cells = pd.DataFrame({"predicted": predicted, "observed": observed}).groupby(np.searchsorted(_EDGES, binning))
    brier = ((predicted - observed) * (binning - observed)).sum() / max(len(observed), 1)
    return cells.mean().assign(count=cells.size()).reset_index(drop=True), float(brier)


def _chances(model: Process, cascades: Cascades, sources: Sources, seed: int) -> np.ndarray:
    drawn = replicate(model, cascades, sources, _REPLICAS * len(cascades), seed)
    events = (drawn if cascades.noise is None else drawn.corrupt(cascades.noise, seed=seed))._events
    origin, nodes = events.cascade % len(cascades), cascades.num_nodes
    hits = np.bincount(origin * nodes + events.node, events.first < cascades._events.end[origin], len(cascades) * nodes)
    return hits.reshape(-1, nodes) / _REPLICAS
