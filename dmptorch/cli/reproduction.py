"""`dmptorch reproduction`."""

from __future__ import annotations

from argparse import Namespace

import dmptorch as dt
from dmptorch.analysis.fitted import model_of
from dmptorch.cli import inputs
from dmptorch.cli.speaking import say
from dmptorch.io.writing import write_table


def run(options: Namespace) -> None:
    inputs.check_outputs(options)
    fitted = inputs.fit_or_model(options)
    if options.cascades is None and options.tests is None:
        if options.report or options.by is not None:
            raise dt.InputError("--by and --report are for the number over time; give CASCADES")
        table = dt.reproduction(fitted, horizon=options.tries or options.horizon, seed=options.seed)
        write_table(table.reset_index(), options.out)
        return
    inputs.require_fit(options, fitted)
    seen, sources = inputs.cascades(options, model_of(fitted)), inputs.hidden_sources(options)
    table = dt.reproduction(
        fitted, seen, by=options.by, horizon=options.tries, hidden_sources=sources, seed=options.seed
    )
    write_table(table.reset_index(), options.out)
    for note in table.attrs["notes"]:
        say(note)
    if options.report and isinstance(fitted, dt.Result):
        dt.write_report(options.report, fitted, seen, reproduction=table)
