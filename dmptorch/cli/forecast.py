"""`dmptorch forecast`."""

from __future__ import annotations

from argparse import Namespace

import dmptorch as dt
from dmptorch.analysis.fitted import model_of
from dmptorch.cli import inputs
from dmptorch.cli.main import say
from dmptorch.io.tables import write_table

_SHOWN = 10  # rows on stderr


def run(options: Namespace) -> None:
    inputs.check_outputs(options)
    fitted = inputs.fit_or_model(options)
    seen = inputs.cascades(options, model_of(fitted))
    found = dt.forecast(fitted, seen, options.steps, hidden_sources=inputs.hidden_sources(options), seed=options.seed)
    write_table(found.to_frame().round(6), options.out)
    total = found.total()
    if options.total_out:
        write_table(total, options.total_out)
    say(f"the number that have activated after {options.steps} more steps, with a 95% interval:")
    say(total[total["step"] == options.steps].round(2).to_string(index=False, max_rows=_SHOWN))
    if len(likeliest := found.likeliest(_SHOWN // 2)):
        say(f"the likeliest next nodes:\n{likeliest.round(3).to_string(index=False, max_rows=_SHOWN)}")
    for note in found.notes:
        say(note)
