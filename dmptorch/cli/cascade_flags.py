"""The flags that say how to read a cascade file. Nothing heavy is imported until a file is read."""

from __future__ import annotations

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import dmptorch as dt

if TYPE_CHECKING:
    from dmptorch.io.households import Households

_OPTIONS = ("step", "start", "end", "columns", "layout", "date_order", "never")
_ROLES_OF_PEOPLE = ("time", "end", "infected", "index", "start", "node")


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
    group.add_argument("--never", metavar="CODE|none", help="a time that stands for no event, such as -1")
    group.add_argument(
        "--groups",
        metavar="COLUMN",
        help="CASCADES has one row a person, and this column names the households; --columns names "
        f"{', '.join(_ROLES_OF_PEOPLE)}",
    )
    group.add_argument(
        "--missing", metavar="CODE", help="what stands for a blank there and among covariates, such as -1"
    )


def read(path: str, options: Namespace, continuous: bool) -> dt.Cascades:
    if options.groups is not None:
        return households(path, options, continuous).cascades
    return dt.read_cascades(path, options.horizon, continuous=continuous, **keywords(options))


def keywords(options: Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in _OPTIONS}


def are_given(options: Namespace) -> bool:
    return any(getattr(options, name) is not None for name in (*_OPTIONS, "groups", "horizon"))


def households(path: str | None, options: Namespace, continuous: bool) -> Households:
    """Each file is read once, however often it is asked for."""
    if path is None or getattr(options, "chunk_rows", None) is not None:
        raise dt.InputError("--groups names a column of CASCADES, which is read whole; give that, and no --chunk-rows")
    for name in (name for name in ("start", "end", "layout") if getattr(options, name) is not None):
        raise dt.InputError(f"--{name} does not apply to --groups; name a column with --columns start=NAME,end=NAME")
    if options.never is not None:
        raise dt.InputError("--never does not apply to --groups; give the code for a blank with --missing")
    for role in (role for role in options.columns or {} if role not in _ROLES_OF_PEOPLE):
        raise dt.InputError(f"--columns names the role {role!r}; with --groups they are {', '.join(_ROLES_OF_PEOPLE)}")
    read = vars(options).setdefault("households_read", {})
    if path not in read:
        given = {name: getattr(options, name) for name in ("missing", "horizon", "step", "date_order")}
        read[path] = dt.read_households(path, options.groups, continuous=continuous, **given, **options.columns or {})
    return read[path]


def read_parts(path: str, options: Namespace, continuous: bool) -> Iterator[dt.Cascades]:
    return dt.read_chunks(path, options.horizon, options.chunk_rows, continuous=continuous, **keywords(options))


def _columns(text: str) -> dict[str, str]:
    pairs = [part.partition("=") for part in text.split(",")]
    columns = {role.strip().lower(): name.strip() for role, _, name in pairs}
    if not all(columns.values()) or len(columns) < len(pairs):
        raise ArgumentTypeError(f"{text!r} is not like cascade=policy,node=state,time=year, with each role once")
    return columns
