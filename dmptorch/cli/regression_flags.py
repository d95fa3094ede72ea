"""The flags for covariates. Nothing heavy is imported until a file is read."""

from __future__ import annotations

import re
from argparse import ArgumentParser, Namespace
from typing import Any

import dmptorch as dt
from dmptorch.cli import cascade_flags, graph_flags, table_flags
from dmptorch.cli.speaking import say_once

_TABLES = ("nodes", "edges", "cascade_covariates", "step_covariates")
_MODELLING = ("formula", "varying", "tied_by", "background_formula", "background_varying")
_OF_NODES = {"susceptibility": "susceptibility", "recovery_formula": "recovery"}  # the argument that each flag gives


def add(parser: ArgumentParser) -> None:
    def names(text: str) -> list[str]:
        return [name.strip() for name in text.split(",")]

    group = parser.add_argument_group("covariates")
    group.add_argument(
        "--formula", action="append", metavar="TERMS", help="of the couplings, such as 'target_child + source_age'"
    )
    group.add_argument("--link", choices=("cloglog", "logit", "identity"), help="of every formula (default: cloglog)")
    group.add_argument(
        "--varying", type=names, metavar="A,B", help="random effects: edge, source, target, cascade, ..."
    )
    group.add_argument(
        "--tied-by",
        metavar="COLUMN",
        help="one coupling for each value of a column that a formula sees, or all for one",
    )
    group.add_argument(
        "--background-formula", metavar="TERMS", help="of the background, such as 'age + bs(step, df=4)'"
    )
    group.add_argument(
        "--background-varying", type=names, metavar="A,B", help="its random effects: node, step, cascade"
    )
    group.add_argument("--susceptibility", metavar="TERMS", help="scale every hazard on a node, such as 'vaccinated'")
    group.add_argument("--recovery-formula", metavar="TERMS", help="sir, sis, sirs: of the chance of recovering")
    group.add_argument("--nodes", metavar="FILE", help="a row for each node; a column x gives source_x and target_x")
    group.add_argument("--edges", metavar="FILE", help="a row for each edge; it can stand in for --graph")
    group.add_argument("--cascade-covariates", metavar="FILE", help="a row for each cascade")
    group.add_argument("--step-covariates", metavar="FILE", help="a row for each time on the cascades' calendar")


def given(options: Namespace) -> list[str]:
    """The flags with which a fit is one of a few shared parameters."""
    names = (*_MODELLING, *_OF_NODES, "link", "groups", "coordinates", *_TABLES)
    return [f"--{name.replace('_', '-')}" for name in names if getattr(options, name, None) is not None]


def arguments(options: Namespace, graph: dt.Graph, seen: dt.Cascades, background: Any, formula: int) -> dict[str, Any]:
    """Those of a process, with that one of the formulas."""
    has_couplings = options.formula is not None or options.varying is not None
    has_background = options.background_formula is not None or options.background_varying is not None
    if has_couplings + bool(options.tied) + (options.tied_by is not None) > 1:
        raise dt.InputError("--formula, --tied-by and --tied each decide the couplings; give one of them")
    if has_background and background is not None:
        raise dt.InputError(
            "--background-formula and --background-varying take the place of --background; leave it out"
        )
    of_nodes = {name: text for flag, name in _OF_NODES.items() if (text := getattr(options, flag)) is not None}
    used_tables = 2 if options.tied_by is not None else int(bool(of_nodes))
    for name in () if has_couplings or has_background else ("link", *_TABLES[used_tables:]):
        if getattr(options, name) is not None:
            raise dt.InputError(f"--{name.replace('_', '-')} is for a regression; add --formula, or leave it out")
    found = {
        "tied": options.tied or ("all" if (options.groups or options.coordinates) and not has_couplings else False),
        "background": background,
    }
    if not (has_couplings or has_background or options.tied_by or of_nodes):
        return found
    from dmptorch.data.graph import topology_of
    from dmptorch.models.regression import covariates

    nodes, edges, cascades, steps = _tables(options, seen.continuous)
    found |= {name: dt.Regression(text, nodes=nodes) for name, text in of_nodes.items()}
    shared = {"nodes": nodes, "cascades": cascades, "link": options.link or "cloglog"}
    if has_couplings:
        text = options.formula[formula] if options.formula else "1"
        found["alpha"] = dt.Regression(text, edges=edges, varying=options.varying or (), **shared)
    elif options.tied_by == "all":
        found["tied"] = "all"
    elif options.tied_by is not None:
        covariates.refuse_rival_names("nodes", nodes, [options.tied_by])
        column = covariates.look_up(covariates.of_edges(topology_of(graph), nodes, edges), options.tied_by)
        found["tied"] = column.read(options.tied_by, as_levels=True).tolist()
    if has_background:
        text, varying = options.background_formula or "1", options.background_varying or ()
        if steps is None and ("step" in varying or re.search(r"\bstep\b", text)):
            steps = _calendar(seen)
        found["background"] = dt.Regression(text, steps=steps, varying=varying, **shared)
    elif steps is not None:
        raise dt.InputError("--step-covariates is for the background; add --background-formula")
    return found


def graph(options: Namespace) -> dt.Graph:
    """The one that `--edges` lists."""
    table = _edges(options.edges, options)
    pairs = list(zip(table["source"], table["target"], strict=True))
    listed = dict.fromkeys([*pairs, *(() if options.directed else (pair[::-1] for pair in pairs))])
    network = dt.Graph.from_edges(listed, directed=True)
    if options.directed is None and len(listed) > len(pairs):
        network.notes = (f"Each row of {options.edges} serves both directions; --directed changes that.",)
    return network


def _edges(path: str, options: Namespace) -> Any:
    from dmptorch.io.covariates import read_edges
    from dmptorch.io.graphs import by_role

    given = graph_flags.keywords(options, "edges" if path == options.edges else "graph")
    table, notes = read_edges(path, by_role(given["columns"]), options.reverse, missing=given["missing"])
    say_once(options, (f"In {path}: {note}" for note in notes))
    return table


def by_label(options: Namespace, table: str, kind: str) -> Any:
    """The frame of the flag `table`, if that was given, whose rows are of that `kind`."""
    from dmptorch.io.covariates import read_by_label

    if (path := getattr(options, table)) is None:
        return None
    frame, notes = read_by_label(path, kind, table.replace("_", "-"), **table_flags.keywords(options, table))
    say_once(options, (f"In {path}: {note}" for note in notes))
    return frame


def _tables(options: Namespace, continuous: bool) -> tuple[Any, Any, Any, Any]:
    nodes = by_label(options, "nodes", "nodes")
    if options.groups is not None:
        if nodes is not None:
            raise dt.InputError("with --groups, the columns of CASCADES are the covariates; leave out --nodes")
        nodes = cascade_flags.households(options.cascades, options, continuous).people
    is_of_edges = options.tied_by is not None and not re.fullmatch(r"all|(source|target)(_.*)?", options.tied_by)
    path = options.edges or (options.graph if is_of_edges else None)
    edges = None if path is None else _edges(path, options)
    return (
        nodes,
        edges,
        by_label(options, "cascade_covariates", "cascades"),
        by_label(options, "step_covariates", "steps"),
    )


def _calendar(seen: dt.Cascades) -> Any:
    """One row for each step from the earliest start to the latest end."""
    import numpy as np
    import pandas as pd

    from dmptorch.data.cascades import dataset_of
    from dmptorch.io.steps import duration

    data = dataset_of(seen)
    if (starts := data.node_starts or data.starts) is None:
        return range(int(data.horizon) + 1)
    length, unit = duration(data.step.length) if data.step else (1.0, None)
    count = int(((starts.times - starts.times.min()) / length + data.events.end).max()) + 2
    if unit is None:
        return starts.times.min() + length * np.arange(count)
    first = pd.Timestamp(starts.times.min(), unit="s")
    if np.isinf(starts.step or 1):
        months = round(length / duration("1mo")[0])
        return pd.DatetimeIndex([first + pd.DateOffset(months=months * step) for step in range(count)])
    return first + pd.to_timedelta(length * np.arange(count), unit="s")
