"""Text files with one cascade a line: bare, or under a list of nodes as NetInf, NetRate and InfoPath write them."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError
from dmptorch.io.atomic import PathLike
from dmptorch.io.cells import numbers
from dmptorch.io.tables import COMMENT

_TIME = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_NODE = re.compile(r"\d+,.*")
_NETINF = re.compile(rf"(?:([^,;]+);)?((?:\d+,{_TIME}(?:[,;]|$))*+)")
_SPACED = re.compile(rf"(?:[^\s,]+\s+)?(?:[^\s,]+\s+{_TIME}\s*(?:,\s*|$))++|[^\s,]+,?")  # seed u t,u t,
_PAIRED = re.compile(rf"(?:[^\s,]+\s+)?(?:[^\s,]+,{_TIME}(?:\s+|$))++")  # u,t u,t
Event = tuple[int, str, str | None, str | None]  # line, cascade, node, time


def layout(text: str) -> str | None:
    """The name of the layout, if the text begins as one of these."""
    lines = _lines(text[: 2**24])
    nodes, rest = _sections(lines)
    is_list = nodes and all(_NODE.fullmatch(line) for _, line in nodes[:50])
    if is_list and rest and (found := _NETINF.fullmatch(rest[0][1])) and found[2]:
        return "netinf"
    head = [line for _, line in lines if line][:5]
    for pattern, several in ((_SPACED, r"\s.*,"), (_PAIRED, r",.*\s.*,")):
        if all(pattern.fullmatch(line) for line in head) and any(re.search(several, line[:999]) for line in head):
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

    return _table(events(), path), list(nodes)


def read_lines(text: str, path: PathLike) -> tuple[pd.DataFrame, list[str]]:
    """The events, and notes. A line may begin with a node that has no time: its source."""
    lines = [(number, line) for number, line in _lines(text) if line]
    has_commas = any("," in line for _, line in lines)
    seeds = []

    def events() -> Iterator[Event]:
        odd = len(lines[0][1].split()) % 2 if lines else 0
        for count, (number, line) in enumerate(lines):
            cells = re.findall(r"[^\s,]+", line)
            if not ((_SPACED.fullmatch(line) or _PAIRED.fullmatch(line)) if has_commas else len(cells) % 2 == odd):
                raise InputError(f"{path}, line {number}: {line[:60]!r} is not a cascade; give each node one time")
            if len(cells) % 2:
                seeds.append(number)
                yield number, str(count), cells.pop(0), None
            yield from ((number, str(count), *pair) for pair in zip(cells[::2], cells[1::2], strict=True))

    table = _table(events(), path)
    if not seeds:
        return table, []
    time = table["time"]
    if time.min() > max(1e8, time.max() / 3):  # Unix timestamps, so 0 would be decades earlier
        table["time"] = time.fillna(time.groupby(table["cascade"].to_numpy()).transform("min"))
        return table, [f"Sources without a time, put at their cascade's first event: {len(seeds):,}."]
    table["time"] = time.fillna(0)
    return table, [f"Sources without a time, put at 0: {len(seeds):,}."]


def _lines(text: str) -> list[tuple[int, str]]:
    stripped = enumerate((line.strip() for line in text.split("\n")), 1)
    return [(number, line) for number, line in stripped if not COMMENT.match(line)]


def _sections(lines: list[tuple[int, str]]) -> tuple[list[tuple[int, str]], list[tuple[int, str]]]:
    """The lines before the first gap, and those after it."""
    gap = next((k for k in range(1, len(lines)) if lines[k - 1][1] and not lines[k][1]), len(lines))
    return [line for line in lines[:gap] if line[1]], [line for line in lines[gap:] if line[1]]


def _table(events: Iterator[Event], path: PathLike) -> pd.DataFrame:
    table = pd.DataFrame(events, columns=["line", "cascade", "node", "time"], dtype=object).set_index("line")
    table["time"] = np.asarray(numbers(table["time"], f"{path}, line"))
    return table
