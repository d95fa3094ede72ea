"""The flags that hold for every table of a command. Nothing heavy is imported until a file is read."""

from __future__ import annotations

import os
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import dmptorch as dt

ROLES = {
    "cascades": ("cascade", "node", "time", "earliest", "end", "recovery", "earliest_recovery", "active"),
    "people": ("group", "time", "end", "infected", "index", "start", "node", "enter", "imported"),
    "tests": ("cascade", "node", "time", "result", "kind"),
    "states": ("cascade", "node", "time", "result", "kind"),
    "stays": ("cascade", "node", "enter", "leave"),
    "contacts": ("time", "source", "target", "end", "count"),
    "graph": ("source", "target"),
    "edges": ("source", "target"),
    "nodes": ("node",),
    "coordinates": ("node",),
    "cascade_covariates": ("cascade",),
    "step_covariates": ("time",),
    "targets": ("node", "time", "active"),
}
"""By the flag that names the file. With `--groups`, the cascades are `people`."""


def add(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("reading any table")
    text = "such as node=state,time=year; tests.time=day is for the file of --tests alone"
    group.add_argument("--columns", type=_columns, action="extend", metavar="ROLE=NAME,...", help=text)
    text = "what stands for a blank, such as -1, or age=99 for one column; give it again for further codes"
    group.add_argument("--missing", action="append", metavar="[COLUMN=]CODE", help=text)
    group.add_argument("--date-order", choices=("dmy", "mdy", "ymd"), help="for dates such as 01/02/2024")


def keywords(options: Namespace, table: str) -> dict[str, Any]:
    """The `columns`, `missing` and `date_order` of one table.

    A name that could be meant for several tables holds for those whose file has it.
    """
    paths = _paths(options) or {table: ""}
    columns = {}
    for meant, role, name in options.columns or ():
        able = [own for own in paths if role in ROLES[own] and meant in (None, "cascades" if own == "people" else own)]
        if not able:
            roles = ", ".join(dict.fromkeys(role for own in paths for role in ROLES[own]))
            raise dt.InputError(f"--columns names the role {role!r}, which no such table here has; choose from {roles}")
        if table in _having(name, able, paths):
            columns[role] = name
    missing: dict[str, list[str]] = {}
    for name, _, listed in (entry.rpartition("=") for entry in options.missing or ()):
        if not name or (table in paths and name in ROLES[table]) or table in _having(name, list(paths), paths):
            missing.setdefault(name or "*", []).extend(codes([listed]))
    return {"columns": columns or None, "missing": missing or None, "date_order": options.date_order}


def codes(entries: Iterable[str]) -> list[str]:
    return [code.strip() for entry in entries for code in entry.split(",")]


def _paths(options: Namespace) -> dict[str, str]:
    """Of the tables that the command was given. `inspect` has one, of whatever kind."""
    paths = {name: path for name in ROLES if isinstance(path := getattr(options, name, None), str)}
    if getattr(options, "groups", None) is not None and "cascades" in paths:
        return {"people": paths.pop("cascades")} | paths
    return paths


def _having(name: str, tables: list[str], paths: dict[str, str]) -> list[str]:
    """Those of the tables that have this name near their top, or else the first."""
    from dmptorch.io.cells import key
    from dmptorch.io.grids import grids_of
    from dmptorch.io.headers import TITLE_ROWS

    found = []
    for table in tables if len(tables) > 1 and not name.isdigit() else ():
        with suppress(dt.InputError):  # its own reader will say what is wrong
            grids = grids_of(paths[table]) if os.path.isfile(paths[table]) else []  # a pipe can be read only once
            found += [table] * any(key(name) in map(key, grid.spelled(TITLE_ROWS).to_numpy().flat) for grid in grids)
    return found or tables[:1]


def _columns(text: str) -> list[tuple[str | None, str, str]]:
    """The table if one is named, the role, and the name of its column."""
    found = []
    for role, _, name in (part.partition("=") for part in text.split(",")):
        table, _, role = role.strip().lower().replace("-", "_").rpartition(".")
        found.append((table or None, role, name.strip()))
    if not all(name for *_, name in found) or len({entry[:2] for entry in found}) < len(found):
        raise ArgumentTypeError(f"{text!r} is not like cascade=policy,node=state,time=year, with each role once")
    return found
