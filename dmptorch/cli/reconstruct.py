"""`dmptorch reconstruct`."""

from __future__ import annotations

from argparse import Namespace

import dmptorch as dt
from dmptorch.cli import inputs
from dmptorch.cli.main import say
from dmptorch.io.tables import write_table


def run(options: Namespace) -> None:
    inputs.check_outputs(options)
    model = inputs.fitted(options)
    seen = inputs.cascades(options, model)
    sources = inputs.hidden_sources(options)
    found = dt.reconstruct(model, seen, options.cascade, hidden_sources=sources, seed=options.seed)
    write_table(found.to_frame().round(6), options.out)
    for note in found.notes:
        say(note)
