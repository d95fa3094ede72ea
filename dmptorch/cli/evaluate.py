"""`dmptorch evaluate`."""

from __future__ import annotations

from argparse import Namespace

import pandas as pd

import dmptorch as dt
from dmptorch.cli import inputs
from dmptorch.io.tables import write_table


def run(options: Namespace) -> None:
    inputs.check_outputs(options)
    model = inputs.fitted(options)
    truth, hidden = inputs.truth(options, model), inputs.hidden(options)
    guesses = {"fit": model.alpha, "constant 0.5": 0.5}
    errors = [dt.mean_error(model.graph, alpha, truth, hidden) for alpha in guesses.values()]
    write_table(pd.DataFrame({"model": list(guesses), "error": errors}), options.out)
