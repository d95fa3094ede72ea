"""The flags that say how to read a cascade file. Nothing heavy is imported until a file is read."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import dmptorch as dt
from dmptorch.cli import table_flags

if TYPE_CHECKING:
    from dmptorch.io.households import Households

_OPTIONS = ("step", "start", "end", "layout", "date_order")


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
    group.add_argument("--layout", choices=("long", "wide", "netinf", "lines"), help="(default: from the file)")
    group.add_argument(
        "--never", action="append", metavar="CODE|none", help="a time that stands for no event, such as -1"
    )
    group.add_argument(
        "--groups",
        metavar="COLUMN",
        help="CASCADES has one row a person, and this column names the households; --columns names "
        f"{', '.join(table_flags.ROLES['people'][1:])}",
    )
    group.add_argument(
        "--enrolment",
        choices=("first-case", "first-report", "any-case"),
        help="with --groups: through what each was enrolled (default: from the table)",
    )


def read(path: str, options: Namespace, continuous: bool) -> dt.Cascades:
    if options.groups is not None:
        return households(path, options, continuous).cascades
    if options.enrolment is not None:
        raise dt.InputError("--enrolment is about households; name their column with --groups, or leave it out")
    return dt.read_cascades(path, options.horizon, continuous=continuous, **keywords(options))


def keywords(options: Namespace) -> dict[str, Any]:
    given = table_flags.keywords(options, "cascades")
    missing = given.pop("missing") or {}
    missing["*"] = table_flags.codes(options.never or ()) or missing.get("*")
    return given | {name: getattr(options, name) for name in _OPTIONS} | {"never": missing}


def are_given(options: Namespace) -> bool:
    return any(getattr(options, name) is not None for name in ("end", "layout", "never", "groups", "horizon"))


def households(path: str | None, options: Namespace, continuous: bool) -> Households:
    """Each file is read once, however often it is asked for."""
    if path is None or getattr(options, "chunk_rows", None) is not None:
        raise dt.InputError("--groups names a column of CASCADES, which is read whole; give that, and no --chunk-rows")
    for name in (name for name in ("start", "end", "layout") if getattr(options, name) is not None):
        raise dt.InputError(f"--{name} does not apply to --groups; name a column with --columns start=NAME,end=NAME")
    if options.never is not None:
        raise dt.InputError("--never does not apply to --groups; give the code for a blank with --missing")
    read = vars(options).setdefault("households_read", {})
    if path not in read:
        given = table_flags.keywords(options, "people") | {"horizon": options.horizon, "step": options.step}
        read[path] = dt.read_households(
            path, options.groups, continuous=continuous, enrolment=options.enrolment, **given
        )
    return read[path]


def read_parts(path: str, options: Namespace, continuous: bool) -> Iterator[dt.Cascades]:
    return dt.read_chunks(path, options.horizon, options.chunk_rows, continuous=continuous, **keywords(options))
