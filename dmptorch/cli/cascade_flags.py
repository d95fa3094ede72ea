"""The flags that say how to read a cascade file. Nothing heavy is imported until a file is read."""

from __future__ import annotations

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterator

import dmptorch as dt

_OPTIONS = ("step", "start", "end", "columns", "layout", "date_order")


def add(parser: ArgumentParser) -> None:
    """`--horizon` is added elsewhere."""
    group = parser.add_argument_group("reading the cascades")
    group.add_argument("--step", metavar="LENGTH", help="a number, or such as 6h, 1d, 1mo, 1y (default: from the data)")
    group.add_argument(
        "--start", metavar="first|TIME", help="where cascades start (default: first, unless the times count from 0)"
    )
    group.add_argument(
        "--end", metavar="TIME|none", help="the last time watched on a shared calendar (default: the file's last)"
    )
    group.add_argument("--columns", type=_columns, metavar="ROLE=NAME,...", help="such as cascade=policy,time=year")
    group.add_argument("--layout", choices=("long", "wide", "netinf", "lines"), help="(default: from the file)")
    group.add_argument("--date-order", choices=("dmy", "mdy", "ymd"), help="for dates such as 01/02/2024")


def read(path: str, options: Namespace, continuous: bool) -> dt.Cascades:
    given = {name: getattr(options, name) for name in _OPTIONS}
    return dt.read_cascades(path, options.horizon, continuous=continuous, **given)


def read_parts(path: str, options: Namespace, continuous: bool) -> Iterator[dt.Cascades]:
    given = {name: getattr(options, name) for name in _OPTIONS}
    return dt.read_chunks(path, options.horizon, options.chunk_rows, continuous=continuous, **given)


def _columns(text: str) -> dict[str, str]:
    pairs = [part.partition("=") for part in text.split(",")]
    columns = {role.strip().lower(): name.strip() for role, _, name in pairs}
    if not all(columns.values()) or len(columns) < len(pairs):
        raise ArgumentTypeError(f"{text!r} is not like cascade=policy,node=state,time=year, with each role once")
    return columns
