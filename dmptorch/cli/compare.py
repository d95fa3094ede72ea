"""`dmptorch compare`."""

from __future__ import annotations

from argparse import Namespace

import pandas as pd

import dmptorch as dt
from dmptorch.cli import inputs
from dmptorch.cli.main import say
from dmptorch.io.tables import write_table


def run(options: Namespace) -> None:
    inputs.check_outputs(options)
    model, (cascades,), keywords = inputs.training(options)
    assert not isinstance(model, dt.Result)
    truth = inputs.truth(options, model)
    table = dt.compare(model, cascades, options.methods, truth=truth, log_dir=options.log_dir, **keywords)
    if options.out:
        write_table(table, options.out)
    show(table)


def show(table: pd.DataFrame) -> None:
    print(table.drop(columns="notes").round({"error": 4, "seconds": 1}).to_string(index=False, na_rep="-"), flush=True)
    for method, notes in zip(table["method"], table["notes"], strict=True):
        if notes:
            say(f"{method}: {notes}")
