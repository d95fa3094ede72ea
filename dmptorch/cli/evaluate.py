"""`dmptorch evaluate`."""

from __future__ import annotations

from argparse import Namespace

import pandas as pd

import dmptorch as dt
from dmptorch.analysis.fitted import model_of
from dmptorch.analysis.goodness import MISFIT
from dmptorch.analysis.validation import Evaluation
from dmptorch.cli import inputs
from dmptorch.cli.speaking import say
from dmptorch.io.writing import write_table


def run(options: Namespace) -> None:
    inputs.check_outputs(options)
    if (options.cascades is None and options.tests is None) == (options.truth is None):
        raise dt.InputError("give either held-out CASCADES or --truth")
    fitted = inputs.fit_or_model(options)
    model = model_of(fitted)
    if options.truth is not None:
        truth, hidden = inputs.truth(options, model), inputs.hidden(options)
        guesses = {"fit": model.alpha, "constant 0.5": 0.5}
        errors = [dt.mean_error(model.graph, alpha, truth, hidden) for alpha in guesses.values()]
        write_table(pd.DataFrame({"model": list(guesses), "error": errors}), options.out)
        return
    test = inputs.cascades(options, model)
    train = inputs.cascades(options, model, options.train) if options.train else None
    evaluation = dt.evaluate(
        fitted, test, train, hidden_sources=inputs.hidden_sources(options), prefix=options.prefix, seed=options.seed
    )
    if options.calibration_out:
        write_table(evaluation.calibration, options.calibration_out)
    write_table(evaluation.scores, options.out)
    if evaluation.forecasts is not None:
        say(evaluation.forecasts.round(4).to_string(index=False))
    if evaluation.fit_check is not None:
        say(evaluation.fit_check.round(1).to_string(index=False))
    for note in other_notes(evaluation):
        say(note)


def other_notes(evaluation: Evaluation) -> list[str]:
    """Than the one that has been shown as a warning."""
    return [note for note in evaluation.notes if MISFIT not in note]
