"""`dmptorch reconstruct`."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

import dmptorch as dt
from dmptorch.analysis.fitted import model_of
from dmptorch.analysis.reconstruction import Reconstruction
from dmptorch.cli import inputs, states
from dmptorch.cli.speaking import say
from dmptorch.data.cascades import dataset_of
from dmptorch.io.writing import write_table
from dmptorch.models.dynamics.staged import Staged

_SHOWN = 10  # rows on stderr


def run(options: Namespace) -> None:
    inputs.check_outputs(options)
    if (options.histories is None) != (options.histories_out is None):
        raise dt.InputError("--histories and --histories-out go together; give both")
    fitted = inputs.fit_or_model(options)
    seen = inputs.cascades(options, model_of(fitted))
    names = [dataset_of(seen).name(k) for k in range(len(seen))] if options.cascade is None else [options.cascade]
    found = dt.reconstruct(fitted, seen, names, hidden_sources=inputs.hidden_sources(options), seed=options.seed)

    def write(tables: Iterable[pd.DataFrame], path: str | None) -> None:
        table = _stacked("cascade", names, tables)
        write_table((table if options.cascade is None else table.drop(columns="cascade")).round(6), path)

    write((each.to_frame() for each in found), options.out)
    if options.states_out:
        write(map(_states, found), options.states_out)
    if options.prevalence_out:
        write(map(_prevalence, found), options.prevalence_out)
    if isinstance(model_of(fitted), Staged):
        last = _stacked("cascade", names, (_prevalence(each).tail(1) for each in found))
        say("the expected number that are infectious, and in each state, in the last step:")
        say(last.round(2).to_string(index=False, max_rows=_SHOWN))
    if options.histories is not None:
        drawn = ([history.to_frame() for history in each.sample(options.histories, options.seed)] for each in found)
        write((_stacked("history", range(options.histories), tables) for tables in drawn), options.histories_out)
    for note in dict.fromkeys(note for each in found for note in each.notes):
        say(note)


def _stacked(column: str, names: Iterable[Any], tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, keys=list(names), names=[column]).reset_index(level=0).reset_index(drop=True)


def _states(found: Reconstruction) -> pd.DataFrame:
    nodes, steps, _ = found.states.shape
    places = {
        "node": [label for label in found.graph.labels for _ in range(steps)],
        "time": np.tile(np.arange(steps), nodes),
    }
    return pd.DataFrame(places | states.by_state(found.state_names, found.states.flatten(0, 1).numpy().T))


def _prevalence(found: Reconstruction) -> pd.DataFrame:
    counts = found.states.sum(dim=0).numpy()
    can_infect = np.isin(list(found.state_names), found.infectious_states or found.state_names[1])
    columns = {"time": np.arange(len(counts)), "infectious": counts[:, can_infect].sum(axis=1)}
    return pd.DataFrame(columns | states.by_state(found.state_names, counts.T))
