"""`dmptorch scenario`."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import pandas as pd

import dmptorch as dt
from dmptorch.analysis.fitted import model_of
from dmptorch.cli import inputs, regression_flags
from dmptorch.cli.speaking import say
from dmptorch.io.cells import is_number
from dmptorch.io.writing import write_table

_FLAGS = {"nodes": "--nodes", "cut": "--cut", "isolate": "--isolate", "first_step": "--from"}


def run(options: Namespace) -> None:
    inputs.check_outputs(options)
    fitted = inputs.fit_or_model(options)
    inputs.require_fit(options, fitted)
    seen = inputs.cascades(options, model_of(fitted))
    found = dt.scenario(
        fitted,
        seen,
        nodes=_nodes(options, fitted.graph),
        scale=options.scale,
        cut=() if options.cut is None else dt.read_graph(options.cut, directed=True).edges,
        isolate=options.isolate,
        start=options.first_step,
        steps=options.steps,
        hidden_sources=inputs.hidden_sources(options),
        seed=options.seed,
    )
    write_table(found.summary().reset_index(), options.out)
    if options.total_out:
        write_table(found.to_frame(), options.total_out)
    for note in found.notes:
        say(note)
    if options.report and isinstance(fitted, dt.Result):
        dt.write_report(options.report, fitted, seen, scenarios={_title(options): found})


def _nodes(options: Namespace, graph: dt.Graph) -> pd.DataFrame | None:
    values: dict[str, Any] = {}
    for entry in options.set or ():
        name, _, value = (part.strip() for part in entry.partition("="))
        if not name or not value:
            raise dt.InputError(f"--set is {entry!r}; give a covariate and its value, such as vaccinated=1")
        values[name] = (
            pd.to_numeric(value) if is_number(value) else {"true": True, "false": False}.get(value.lower(), value)
        )
    table = regression_flags.by_label(options, "nodes", "nodes")
    if table is None and values:
        table = pd.DataFrame(index=pd.Index(graph.labels, tupleize_cols=False, name="node"))
    return None if table is None else table.assign(**values)


def _title(options: Namespace) -> str:
    given = [f"{flag} {value}" for name, flag in _FLAGS.items() if (value := getattr(options, name)) is not None]
    return ", ".join([*(options.set or ()), *[f"--scale {options.scale:g}"] * (options.scale != 1), *given])
