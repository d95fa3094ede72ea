"""`dmptorch design`."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import pandas as pd

import dmptorch as dt
from dmptorch.cli import inputs, table_flags
from dmptorch.cli.speaking import say
from dmptorch.fitting.result import edge_table
from dmptorch.io.roles import NODE, TIME, Form, Role
from dmptorch.io.tables import read_table
from dmptorch.io.writing import write_table

_TARGETS = Form((NODE, TIME._replace(kind="number"), Role("active", "number")), "--columns targets.{role}=NAME")


def run(options: Namespace) -> None:
    inputs.check_outputs(options)
    model = inputs.fit_or_model(options)
    if options.seeds is not None:
        if options.sources:
            raise dt.InputError("--seeds chooses the sources; leave out --sources")
        design = dt.choose_seeds(model, options.seeds, options.horizon, seed=options.seed)
        table = pd.DataFrame({"node": design.chosen})
    elif options.weaken is not None:
        design = dt.choose_edges(
            model, options.sources, options.weaken, options.horizon, factor=options.factor, seed=options.seed
        )
        table = pd.DataFrame(design.chosen, columns=["source", "target"])
    else:
        if not options.sources:
            raise dt.InputError("--targets needs the nodes that start the spread; give --sources")
        design = dt.design_couplings(model, options.sources, _targets(options), seed=options.seed)
        table = edge_table(model.graph, alpha=design.model.alpha)
    write_table(table, options.out)
    say(design.table.round(4).to_string(index=False))


def _targets(options: Namespace) -> dict[Any, float]:
    table = read_table(options.targets, _TARGETS, **table_flags.keywords(options, "targets"))
    node, names = table.filled_labels("node")
    times = [int(time) if time.is_integer() else time for time in table.numbers("time").tolist()]
    keys = list(zip(names[node], times, strict=True))
    table.refuse(pd.Series(keys).duplicated(), "time", "this node and time have a target already; keep one")
    return dict(zip(keys, table.numbers("active").tolist(), strict=True))
