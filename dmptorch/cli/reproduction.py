"""`dmptorch reproduction`."""

from __future__ import annotations

from argparse import Namespace

import dmptorch as dt
from dmptorch.cli import inputs
from dmptorch.io.writing import write_table


def run(options: Namespace) -> None:
    inputs.check_outputs(options)
    table = dt.reproduction(inputs.fit_or_model(options), options.horizon, seed=options.seed)
    write_table(table.reset_index(), options.out)
