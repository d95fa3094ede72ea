"""`dmptorch inspect`."""

from __future__ import annotations

import re
from argparse import Namespace
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

import dmptorch as dt
from dmptorch.cli import cascade_flags, graph_flags, states
from dmptorch.cli.outbreak_flags import STAY_COLUMNS, TEST_COLUMNS
from dmptorch.data.cascades import as_cascades, dataset_of
from dmptorch.data.contacts import calendar_of
from dmptorch.data.errors import some, whole
from dmptorch.data.graph import topology_of
from dmptorch.io.cascades import read_events
from dmptorch.io.cells import count, key
from dmptorch.io.frames import Options, from_records
from dmptorch.io.graphs import names_its_format, read_listing
from dmptorch.io.tables import read_table
from dmptorch.io.text import File
from dmptorch.io.wide import NotCascades

Description = tuple[dict[str, str], pd.DataFrame, tuple[str, ...]]  # facts, the first rows, and notes


def run(options: Namespace) -> None:
    whole("--rows", options.rows, 1)
    facts, rows, notes = _describe(File(options.file), options)
    for name, fact in facts.items():
        if fact:
            print(f"{name + ':':9}{fact}")
    print("\nfirst rows:")
    print(rows.astype(object).where(rows.notna(), "").to_string(index=False) if len(rows) else "none")
    print("\nassumed and left out:")
    print("\n".join(f"- {note}" for note in notes) or "nothing", flush=True)


def _describe(file: File, options: Namespace) -> Description:
    kind = options.kind or _kind_by_header(file, options)
    if kind in ("states", "tests"):
        return _results(file, options)
    if kind == "stays":
        return _stays(file, options)
    if kind == "contacts":
        return _contacts(options)
    if kind == "cascades" or (kind is None and cascade_flags.are_given(options)):
        return _cascades(file, options)
    if kind == "graph" or graph_flags.are_given(options) or names_its_format(file):
        return _graph(file, options)
    try:
        described = _cascades(file, options)
    except NotCascades as refusal:
        try:
            return _graph(file, options)
        except dt.InputError as other:
            raise dt.InputError(f"as a network, {other}. As cascades, {refusal}") from other
    except dt.InputError:
        if matrix := _adjacency(file, options):
            return matrix
        raise
    return (described[0]["layout"] == "wide" and _adjacency(file, options)) or described


def _kind_by_header(file: File, options: Namespace) -> str | None:
    """Only a text table with exactly the columns of tests or of stays is taken for those."""
    if cascade_flags.are_given(options) or graph_flags.are_given(options):
        return None
    header = file.head.partition(b"\n")[0].decode("utf-8-sig", "replace")
    names = {key(name.strip('" \r')) for name in re.split("[,;\t]", header)} - {"cascade"}
    return "tests" if names - {"kind"} == set(TEST_COLUMNS) else "stays" if names == set(STAY_COLUMNS) else None


def _results(file: File, options: Namespace) -> Description:
    """Tests or states. Its rows count the nodes with each result in each step, over all cascades."""
    table = read_table(file, wanted=TEST_COLUMNS)
    table.attrs["place"] = f"{file.path}, line"
    if (last := states.last_step(table)) is None:
        rows, clock = table, "not in steps, so the times are checked only beside their cascades"
    else:
        tests = dt.Cascades.from_tests(table, options.horizon or last + 1).tests
        assert tests is not None
        table, by_step = tests, pd.crosstab(tests["time"], tests["result"])
        rows = pd.DataFrame({"time": by_step.index} | states.by_state(list(by_step), by_step.to_numpy().T))
        clock = f"steps {by_step.index[0]} to {last}"
    facts = {
        "read as": "tests or states" + ", counted by step below" * (last is not None),
        "clock": clock,
        "counts": _row_counts(table, "result"),
        "results": some(table["result"].dropna().unique(), 64),
    }
    return facts, rows.head(options.rows), ()


def _stays(file: File, options: Namespace) -> Description:
    table = read_table(file, wanted=STAY_COLUMNS)
    facts = {"read as": "stays", "counts": f"{_row_counts(table, 'stay')}; {table['leave'].isna().sum():,} stay on"}
    notes = [
        "a node with no row is present throughout",
        *["the stays hold in every cascade"] * ("cascade" not in table),
    ]
    return facts, table.head(options.rows), (*table.attrs["notes"], *notes)


def _row_counts(table: pd.DataFrame, noun: str) -> str:
    named = [count(table[name].nunique(), name) for name in ("cascade", "node") if name in table]
    return ", ".join([count(len(table), noun), *named])


def _adjacency(file: File, options: Namespace) -> Description | None:
    """An adjacency table can pass for a wide table of cascades."""
    with suppress(dt.InputError):
        if (described := _graph(file, options))[0]["layout"] == "adjacency":
            return described
    return None


def _graph(file: File, options: Namespace) -> Description:
    listing = read_listing(file, graph_flags.columns(options), options.relation, options.graph_format)
    graph = listing.graph(file.path, options.directed, options.reverse)
    topology = topology_of(graph)
    one_way = int((topology.find(topology.target, topology.source) < 0).sum())
    alone = graph.num_nodes - len(np.union1d(topology.source, topology.target))
    facts = {
        "read as": "a network",
        "layout": listing.format,
        "columns": ", ".join(f"{role} = {name}" for role, name in listing.columns.items()),
        "counts": f"{count(graph.num_nodes, 'node')} ({alone:,} without an edge), "
        f"{count(graph.num_edges, 'directed edge')} ({one_way:,} without a reverse)",
    }
    return facts, _edges(graph, np.arange(graph.num_edges)[: options.rows]), graph.notes


def _edges(graph: dt.Graph, numbers: np.ndarray) -> pd.DataFrame:
    topology = topology_of(graph)
    ends = {"source": topology.source, "target": topology.target}
    return pd.DataFrame({name: topology.labels.take(end[numbers]) for name, end in ends.items()})


def _cascades(file: File, options: Namespace) -> Description:
    columns: Any
    if options.groups is not None:
        cascades = cascade_flags.read(options.file, options, options.continuous)
        layout, kind, columns = "a row for each person", "", {"group": options.groups} | (options.columns or {})
    else:
        asked = Options(options.horizon, continuous=options.continuous, **cascade_flags.keywords(options))
        seen, notes, layout, columns = read_events(file, asked)
        cascades, kind = as_cascades(*from_records(seen, asked, notes)), "dates, " if seen.dated else "numbers, "
    data = dataset_of(cascades)
    start = "each cascade's first event" if data.from_first else "each group's own start"
    start = start if data.from_first or data.node_starts else options.start or "the file's 0"
    facts = {
        "read as": "cascades",
        "layout": layout,
        "columns": ", ".join(f"{role} = {name!r}" for role, name in columns.items()),
        "clock": f"{kind}{'unit' if data.continuous else 'step'} {data.step.length if data.step else 1}, "
        f"from {start}, horizon {data.horizon:g}",
        "counts": f"{count(len(data), 'cascade')}, {count(cascades.num_events, 'event')}, "
        f"{count(data.num_nodes, 'node')}",
    }
    return facts, cascades[: options.rows].to_frame().head(options.rows), cascades.notes


def _contacts(options: Namespace) -> Description:
    contacts = dt.read_contacts(options.file, options.step or 1, start=options.start, directed=bool(options.directed))
    calendar, graph = calendar_of(contacts), contacts.graph
    first = np.argsort(calendar.step, kind="stable")[: options.rows]
    facts = {
        "read as": "contacts",
        "clock": f"step {options.step or 1}, {count(contacts.num_steps, 'step')}",
        "counts": f"{count(graph.num_nodes, 'node')}, {count(graph.num_edges, 'directed edge')}, "
        f"{count(calendar.tries.sum(), 'directed contact')}",
    }
    rows = _edges(graph, calendar.edge[first]).assign(step=calendar.step[first], contacts=calendar.tries[first])
    return facts, rows, contacts.notes
