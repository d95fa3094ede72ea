"""`dmptorch predict`."""

from __future__ import annotations

from argparse import Namespace

import numpy as np
import pandas as pd
import torch

from dmptorch.cli import inputs, states
from dmptorch.data.graph import topology_of
from dmptorch.io.writing import write_table
from dmptorch.models.dynamics.rumour import Rumour
from dmptorch.models.dynamics.seir import SEIR
from dmptorch.models.dynamics.sir import SIR
from dmptorch.models.dynamics.staged import Staged

_STATES = {
    SIR: ("infected", "recovered"),
    SEIR: ("exposed", "infected", "recovered"),
    Rumour: ("spreading", "stopped"),
}


def run(options: Namespace) -> None:
    inputs.check_outputs(options)
    model = inputs.fitted(options)
    initial = torch.zeros(model.graph.num_nodes)
    initial[topology_of(model.graph).labels.locate(options.sources, "--sources")] = 1
    marginals = model(initial, options.horizon).detach()[:, :-1]
    bins = marginals.shape[1]
    times = np.linspace(0, options.horizon, bins) if model.continuous else np.arange(bins)
    index = pd.MultiIndex.from_product(
        [pd.Index(model.graph.labels, tupleize_cols=False), pd.Index(times)], names=["node", "time"]
    )
    columns = {"activates": marginals.flatten(), "active": marginals.cumsum(dim=1).flatten().clamp(max=1)}
    if isinstance(model, SIR | SEIR | Rumour):
        names = next(names for kind, names in _STATES.items() if isinstance(model, kind))
        columns |= dict(zip(names, model.states(initial, options.horizon).detach().flatten(0, 1).T[1:], strict=True))
    arrays = {name: column.numpy() for name, column in columns.items()}
    if isinstance(model, Staged):
        chances = model.states(initial, options.horizon).detach().flatten(0, 1)
        arrays |= states.by_state(model.state_names, chances.numpy().T)
    write_table(pd.DataFrame(arrays, index).round(12).reset_index(), options.out)
