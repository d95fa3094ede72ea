"""`dmptorch measure`."""

from __future__ import annotations

from argparse import Namespace

import pandas as pd

import dmptorch as dt
from dmptorch.analysis.fitted import model_of
from dmptorch.cli import inputs
from dmptorch.cli.speaking import say
from dmptorch.data.graph import topology_of
from dmptorch.io.writing import write_table


def run(options: Namespace) -> None:
    inputs.check_outputs(options)
    fitted = inputs.origin(options)
    model = model_of(fitted)
    common = {"num_cascades": options.num_cascades, "seed": options.seed}
    hidden = inputs.hidden(options)
    if options.nodes is not None:
        labels = topology_of(model.graph).labels
        barred = set(labels.take(labels.locate(hidden, "--hidden")))
        candidates = [label for label in model.graph.labels if label not in barred]
        plan = dt.choose_nodes(fitted, options.nodes, options.horizon, candidates=candidates, **common)
    else:
        plan = dt.choose_snapshots(fitted, options.times, options.horizon, hidden=hidden, **common)
    write_table(pd.DataFrame({"time" if options.nodes is None else "node": plan.chosen}), options.out)
    say(f"expected mean standard error of a coupling: {plan.stderr:.4f}")
    for note in plan.notes:
        say(note)
