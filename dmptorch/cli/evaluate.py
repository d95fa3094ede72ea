"""`dmptorch evaluate`."""

from __future__ import annotations

from argparse import Namespace

import pandas as pd

import dmptorch as dt
from dmptorch.cli import inputs
from dmptorch.cli.main import say
from dmptorch.io.tables import write_table


def run(options: Namespace) -> None:
    inputs.check_outputs(options)
    if (options.cascades is None and options.tests is None) == (options.truth is None):
        raise dt.InputError("give either held-out CASCADES or --truth")
    model = inputs.fitted(options)
    if options.truth is not None:
        truth, hidden = inputs.truth(options, model), inputs.hidden(options)
        guesses = {"fit": model.alpha, "constant 0.5": 0.5}
        errors = [dt.mean_error(model.graph, alpha, truth, hidden) for alpha in guesses.values()]
        write_table(pd.DataFrame({"model": list(guesses), "error": errors}), options.out)
        return
    test = inputs.cascades(options, model)
    train = inputs.cascades(options, model, options.train) if options.train else None
    evaluation = dt.evaluate(
        model, test, train, hidden_sources=inputs.hidden_sources(options), prefix=options.prefix, seed=options.seed
    )
    if options.calibration_out:
        write_table(evaluation.calibration, options.calibration_out)
    write_table(evaluation.scores, options.out)
    if evaluation.forecasts is not None:
        say(evaluation.forecasts.round(4).to_string(index=False))
    for note in evaluation.notes:
        say(note)
