"""`dmptorch forecast`."""

from __future__ import annotations

from argparse import Namespace

import pandas as pd

import dmptorch as dt
from dmptorch.analysis.fitted import model_of
from dmptorch.analysis.forecasting import Forecast
from dmptorch.cli import inputs, states
from dmptorch.cli.speaking import say
from dmptorch.io.writing import write_table
from dmptorch.models.base import scheme_of

_SHOWN = 10  # rows on stderr


def run(options: Namespace) -> None:
    inputs.check_outputs(options)
    fitted = inputs.fit_or_model(options)
    seen = inputs.cascades(options, model_of(fitted))
    found = dt.forecast(fitted, seen, options.steps, hidden_sources=inputs.hidden_sources(options), seed=options.seed)
    write_table(found.to_frame().round(6), options.out)
    total, prevalence = found.total(), found.prevalence()
    if options.total_out:
        write_table(total, options.total_out)
    if options.prevalence_out:
        write_table(prevalence, options.prevalence_out)
    if options.states_out:
        write_table(_states(found).round(6), options.states_out)
    shown = {"have activated": total} | ({"are infectious": prevalence} if scheme_of(model_of(fitted)).moves_on else {})
    for what, table in shown.items():
        say(f"the number that {what} after {options.steps} more steps, with a 95% interval:")
        say(table[table["step"] == options.steps].round(2).to_string(index=False, max_rows=_SHOWN))
    if len(likeliest := found.likeliest(_SHOWN // 2)):
        say(f"the likeliest next nodes:\n{likeliest.round(3).to_string(index=False, max_rows=_SHOWN)}")
    for note in found.notes:
        say(note)


def _states(found: Forecast) -> pd.DataFrame:
    chances = states.by_state(found.state_names, found.states.flatten(0, 1).numpy().T)
    return pd.concat([found.to_frame()[["cascade", "node"]], pd.DataFrame(chances)], axis=1)
