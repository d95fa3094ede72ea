"""`dmptorch design`."""

from __future__ import annotations

from argparse import Namespace

import pandas as pd

import dmptorch as dt
from dmptorch.cli import inputs
from dmptorch.cli.main import say
from dmptorch.fitting.result import edge_table
from dmptorch.io.cells import numbers
from dmptorch.io.tables import read_table, write_table
from dmptorch.io.text import File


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
        design = dt.design_couplings(model, options.sources, _targets(options.targets), seed=options.seed)
        table = edge_table(model.graph, alpha=design.model.alpha)
    write_table(table, options.out)
    say(design.table.round(4).to_string(index=False))


def _targets(path: str) -> dict:
    table, place = read_table(File(path), wanted=("node", "time", "active")), f"{path}, line"
    keys = list(
        zip(
            table["node"],
            [int(t) if t.is_integer() else t for t in numbers(table["time"], place).tolist()],
            strict=True,
        )
    )
    if (again := pd.Series(keys).duplicated()).any():
        raise dt.InputError(
            f"{place} {table.index[again.argmax()]}: this node and time have a target already; keep one"
        )
    return dict(zip(keys, numbers(table["active"], place).tolist(), strict=True))
