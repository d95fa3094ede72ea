"""`dmptorch compare`."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import pandas as pd

import dmptorch as dt
from dmptorch.cli import inputs
from dmptorch.cli.parser import METHODS
from dmptorch.cli.speaking import say
from dmptorch.io.writing import write_table


def run(options: Namespace) -> None:
    inputs.check_outputs(options)
    model, (cascades,), keywords = inputs.training(options)
    assert not isinstance(model, dt.Result)
    if len(options.formula or ()) > 1:
        _compare_formulas(options, model, cascades, keywords)
        return
    truth = inputs.truth(options, model)
    table = dt.compare(model, cascades, options.methods, truth=truth, log_dir=options.log_dir, **keywords)
    if options.out:
        write_table(table, options.out)
    show(table)


def _compare_formulas(options: Namespace, first: dt.Process, cascades: dt.Cascades, keywords: dict[str, Any]) -> None:
    if options.truth or options.methods != list(METHODS[:3]):
        raise dt.InputError("several --formula are compared under the default method; leave out --methods and --truth")
    later = (inputs.training(options, number)[0] for number in range(1, len(options.formula)))
    models: dict[str, Any] = dict(zip(options.formula, (first, *later), strict=True))
    table = dt.compare(models, cascades, folds=options.folds, log_dir=options.log_dir, **keywords)
    if options.out:
        write_table(table, options.out)
    show(table.round(2))


def show(table: pd.DataFrame) -> None:
    print(table.drop(columns="notes").round({"error": 4, "seconds": 1}).to_string(index=False, na_rep="-"), flush=True)
    for method, notes in zip(table.iloc[:, 0], table["notes"], strict=True):
        if notes:
            say(f"{method}: {notes}")
