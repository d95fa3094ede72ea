"""`dmptorch inspect`."""

from __future__ import annotations

from argparse import Namespace
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

import dmptorch as dt
from dmptorch.cli import cascade_flags, graph_flags, states, table_flags
from dmptorch.data.cascades import as_cascades, dataset_of
from dmptorch.data.contacts import calendar_of
from dmptorch.data.errors import some, whole
from dmptorch.data.graph import topology_of
from dmptorch.io.cascades import read_events
from dmptorch.io.cells import count
from dmptorch.io.contacts import CONTACTS, contacts_in
from dmptorch.io.frames import Options, from_records
from dmptorch.io.graphs import names_its_format, read_listing
from dmptorch.io.grids import grids_of
from dmptorch.io.headers import find_header
from dmptorch.io.lab_tests import TESTS, Assay, read_tests, tested_only
from dmptorch.io.line_list import PEOPLE
from dmptorch.io.roles import Unfit, bare, is_named
from dmptorch.io.stays import STAYS
from dmptorch.io.tables import Table, read_table
from dmptorch.io.text import File

_OTHER_KINDS = "If it is none of these, give --as contacts, tests or stays."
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
        return _contacts(file, options)
    if kind == "cascades" or (kind is None and cascade_flags.are_given(options)):
        return _cascades(file, options)
    if kind == "graph" or graph_flags.are_given(options) or names_its_format(file):
        return _graph(file, options)
    try:
        described = _cascades(file, options)
    except Unfit as refusal:
        try:
            facts, rows, notes = _graph(file, options)
        except dt.InputError as other:
            raise dt.InputError(f"as a network, {other}. As cascades, {refusal}. {_OTHER_KINDS}") from other
        may_be_contacts = any(note.startswith("Ignored column") for note in notes)
        return facts, rows, notes + ("If its rows have times, give --as contacts.",) * may_be_contacts
    except dt.InputError:
        if matrix := _adjacency(file, options):
            return matrix
        raise
    return (described[0]["layout"] == "wide" and _adjacency(file, options)) or described


def _kind_by_header(file: File, options: Namespace) -> str | None:
    """Contacts, tests or stays, if the header or `--columns` names the roles that only those have."""
    if cascade_flags.are_given(options) or graph_flags.are_given(options) or names_its_format(file):
        return None
    given = {role for _, role, _ in options.columns or ()}
    for kind, own in (("tests", {"result"}), ("stays", {"enter", "leave"}), ("contacts", {"source", "time"})):
        if own <= given:
            return kind
    with suppress(dt.InputError):
        grid = grids_of(file)[0]
        for kind, form in (("stays", STAYS), ("contacts", CONTACTS), ("tests", TESTS)):
            header = find_header(grid, form, None)
            if header.fit >= len(form.needed) and (kind != "tests" or "result" in "".join(map(bare, header.names))):
                return kind
    return "cascades" if options.step or options.start or options.date_order or given - {"source", "target"} else None


def _results(file: File, options: Namespace) -> Description:
    """Tests or states. Its rows count the nodes with each result in each step, over all cascades."""
    table = read_tests(file, **table_flags.keywords(options, "tests"))
    cascades = as_cascades(*tested_only(table, options.horizon, None, Assay(), options.step, options.start))
    tests = cascades.tests
    assert tests is not None
    by_step = pd.crosstab(tests["time"], tests["result"])
    rows = pd.DataFrame({"time": by_step.index} | states.by_state(list(by_step), by_step.to_numpy().T))
    facts = {
        "read as": "tests or states, counted by step below",
        "clock": f"steps {by_step.index[0]} to {by_step.index[-1]}",
        "counts": _row_counts(table, "result"),
        "results": some(tests["result"].unique(), 64),
    }
    return facts, rows.head(options.rows), tuple(dict.fromkeys(table.notes))


def _stays(file: File, options: Namespace) -> Description:
    table = read_table(file, STAYS, **table_flags.keywords(options, "stays"))
    staying = np.isnan(table.times["leave"].first).sum()
    facts = {"read as": "stays", "counts": f"{_row_counts(table, 'stay')}; {staying:,} stay on"}
    notes = [
        "a node with no row is present throughout",
        *["the stays hold in every cascade"] * ("cascade" not in table),
    ]
    return facts, pd.DataFrame(table.columns).head(options.rows), (*table.notes, *notes)


def _row_counts(table: Table, noun: str) -> str:
    named = [count(table.columns[name].nunique(), name) for name in ("cascade", "node") if name in table]
    return ", ".join([count(len(table), noun), *named])


def _adjacency(file: File, options: Namespace) -> Description | None:
    """An adjacency table can pass for a wide table of cascades."""
    with suppress(dt.InputError):
        if (described := _graph(file, options))[0]["layout"] == "adjacency":
            return described
    return None


def _graph(file: File, options: Namespace) -> Description:
    listing = read_listing(
        file, relation=options.relation, format=options.graph_format, **graph_flags.keywords(options)
    )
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
        layout, kind, columns = (
            "a row for each person",
            "",
            {"group": options.groups} | (table_flags.keywords(options, "people")["columns"] or {}),
        )
        columns = {role: repr(name) for role, name in columns.items()}
    else:
        asked = Options(options.horizon, continuous=options.continuous, **cascade_flags.keywords(options))
        seen, layout, columns = read_events(file, asked)
        cascades, kind = as_cascades(*from_records(seen, asked)), "dates, " if seen.dated else "numbers, "
    data, notes = dataset_of(cascades), cascades.notes
    if is_named(columns.get("node"), PEOPLE.role("group")):
        notes += (f"If it has a row for each person in a household, give --groups {columns['node']}.",)
    start = "each cascade's first event" if data.from_first else "each group's own start"
    start = start if data.from_first or data.node_starts else options.start or "the file's 0"
    facts = {
        "read as": "cascades",
        "layout": layout,
        "columns": ", ".join(f"{role} = {name}" for role, name in columns.items()),
        "clock": f"{kind}{'unit' if data.continuous else 'step'} {data.step.length if data.step else 1}, "
        f"from {start}, horizon {data.horizon:g}",
        "counts": f"{count(len(data), 'cascade')}, {count(cascades.num_events, 'event')}, "
        f"{count(data.num_nodes, 'node')}",
    }
    return facts, cascades[: options.rows].to_frame().head(options.rows), notes


def _contacts(file: File, options: Namespace) -> Description:
    given = table_flags.keywords(options, "contacts")
    contacts = contacts_in(file, options.step, options.start, bool(options.directed), **given)
    calendar, graph = calendar_of(contacts), contacts.graph
    first = np.argsort(calendar.step, kind="stable")[: options.rows]
    facts = {
        "read as": "contacts",
        "clock": f"{count(contacts.num_steps, 'step')} of {options.step or 'the default length'}",
        "counts": f"{count(graph.num_nodes, 'node')}, {count(graph.num_edges, 'directed edge')}, "
        f"{count(calendar.tries.sum(), 'directed contact')}",
    }
    rows = _edges(graph, calendar.edge[first]).assign(step=calendar.step[first], contacts=calendar.tries[first])
    return facts, rows, contacts.notes
