"""Text files with one cascade a line: bare, or under a list of nodes as NetInf, NetRate and InfoPath write them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError
from dmptorch.io.atomic import PathLike
from dmptorch.io.cells import numbers
from dmptorch.io.delimited import COMMENT
from dmptorch.io.survey import SMALL

_TIME = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_NODE = re.compile(r"\d+,.*")
_NETINF = re.compile(rf"(?:([^,;]+);)?((?:\d+,{_TIME}(?:[,;]|$))*+)")
_SPACED = re.compile(rf"(?:[^\s,]+\s+)?(?:[^\s,]+\s+{_TIME}\s*(?:,\s*|$))++")  # seed u t,u t,
_PAIRED = re.compile(rf"(?:[^\s,]+\s+)?(?:[^\s,]+,{_TIME}(?:\s+|$))++")  # u,t u,t
_ALONE = re.compile(r"[^\s,]+,?")  # a source that reached nobody
_TOP = 1000  # lines that show the layout, unless a gap ends a list of nodes
_ORDERLY = 5  # lines in order of time, after which a last one out of order has been cut off
Event = tuple[int, str, str | None, str | None]  # line, cascade, node, time


def layout(text: str) -> str | None:
    """The name of the layout, if the text begins as one of these."""
    lines = _lines(text if re.search(r"\n\s*\n", text) else "\n".join(text.split("\n", _TOP)[:_TOP]))
    nodes, rest = _sections(lines)
    is_list = nodes and all(_NODE.fullmatch(line) for _, line in nodes[:50])
    if is_list and rest and (found := _NETINF.fullmatch(rest[0][1])) and found[2]:
        return "netinf"
    head = [line for _, line in lines if line and not _ALONE.fullmatch(line)][:5]
    for pattern, several in ((_SPACED, r"\s.*,"), (_PAIRED, r",.*\s.*,")):
        is_whole = all(pattern.fullmatch(line) for line in (head[:-1] if len(head) > 2 else head))  # or cut off
        if is_whole and any(re.search(several, line[:999]) for line in head):
            return "lines"
    return None


def read_netinf(text: str, path: PathLike) -> tuple[pd.DataFrame, list[str]]:
    """The events, and all the listed nodes."""
    listed, rest = _sections(_lines(text))
    for number, line in listed:
        if not _NODE.fullmatch(line):
            raise InputError(f"{path}, line {number}: {line[:60]!r} is not a node; write id,name")
    nodes = dict.fromkeys(line.partition(",")[0] for _, line in listed)

    def events() -> Iterator[Event]:
        for count, (number, line) in enumerate(rest):
            if not (found := _NETINF.fullmatch(line)):
                raise InputError(f"{path}, line {number}: {line[:60]!r} is not a cascade; write id,time,id,time")
            name, cells = found[1] or str(count), re.findall("[^,;]+", found[2])
            if not cells:
                yield number, name, None, None
            for node, time in zip(cells[::2], cells[1::2], strict=True):
                if node not in nodes:
                    raise InputError(f"{path}, line {number}: node {node} is not in the list at the top; add it")
                yield number, name, node, time

    return _table(events(), text, path), list(nodes)


def read_lines(text: str, path: PathLike, start: Any) -> tuple[pd.DataFrame, list[str]]:
    """The events, and notes. A line may begin with a node that has no time: its source.

    Such a source is put at 0, unless the times are on a calendar. It then has the time of its cascade's first event,
    and is marked in the column `untimed`.
    """
    lines = [(number, line) for number, line in _lines(text) if line]
    full = [line for _, line in lines if not _ALONE.fullmatch(line)]
    has_commas = any("," in line for _, line in lines)
    spaced, paired = (sum(bool(form.fullmatch(line)) for line in full[:100]) for form in (_SPACED, _PAIRED))
    form = _SPACED if spaced >= paired else _PAIRED  # one for the file, since a damaged line may fit the other
    seeds = []

    def events() -> Iterator[Event]:
        odd = len(lines[0][1].split()) % 2 if lines else 0
        for count, (number, line) in enumerate(lines):
            cells = re.findall(r"[^\s,]+", line)
            if not ((form.fullmatch(line) or _ALONE.fullmatch(line)) if has_commas else len(cells) % 2 == odd):
                raise InputError(f"{path}, line {number}: {line[:60]!r} is not a cascade; give each node one time")
            if len(cells) % 2:
                seeds.append(number)
                yield number, str(count), cells.pop(0), None
            yield from ((number, str(count), *pair) for pair in zip(cells[::2], cells[1::2], strict=True))

    table = _table(events(), text, path)
    if not seeds:
        return table, []
    if seeds == [lines[-1][0]] and len(lines) > _ORDERLY:
        raise InputError(
            f"{path}, line {seeds[0]}: only this last line has a node without a time; complete or remove it"
        )
    time = table["time"]
    by_cascade = time.groupby(table["cascade"].to_numpy())
    first = by_cascade.transform("min")
    is_calendar = time.min() > max(SMALL, (time - first).max()) or time.min() > max(1e8, time.max() / 3)
    if str(start) in ("0", "0.0") or not is_calendar:
        return table.assign(time=time.fillna(0)), [f"Sources without a time, put at 0: {len(seeds):,}."]
    note = (
        f"Sources without a time, put one step before their cascade's first event: {len(seeds):,}. "
        "If the times count from the source, give --start 0."
    )
    return table.assign(time=time.fillna(first).fillna(time.min()), untimed=time.isna()), [note]


def _lines(text: str) -> list[tuple[int, str]]:
    stripped = enumerate((line.strip() for line in text.split("\n")), 1)
    return [(number, line) for number, line in stripped if not COMMENT.match(line)]


def _sections(lines: list[tuple[int, str]]) -> tuple[list[tuple[int, str]], list[tuple[int, str]]]:
    """The lines before the first gap, and those after it."""
    gap = next((k for k in range(1, len(lines)) if lines[k - 1][1] and not lines[k][1]), len(lines))
    return [line for line in lines[:gap] if line[1]], [line for line in lines[gap:] if line[1]]


def _table(events: Iterator[Event], text: str, path: PathLike) -> pd.DataFrame:
    table = pd.DataFrame(events, columns=["line", "cascade", "node", "time"], dtype=object).set_index("line")
    table["time"] = np.asarray(numbers(table["time"], f"{path}, line"))
    if text[-1:].isdigit() and len(table):
        _refuse_cut_time(table, path)
    return table


def _refuse_cut_time(table: pd.DataFrame, path: PathLike) -> None:
    """For a file that ends in a digit. A number that lost digits is smaller than those before it."""
    time = table["time"].dropna()
    falls = np.flatnonzero((np.diff(time) < 0) & (np.diff(time.index.to_numpy(int)) == 0))
    if falls.tolist() == [len(time) - 2] and time.index[time.index.duplicated()].nunique() > _ORDERLY:
        raise InputError(
            f"{path}, line {time.index[-1]}: the last time, {time.iloc[-1]:.15g}, is the only one out of order, and "
            "the file ends there as if cut off; complete or remove the line, or end it with a line break"
        )
