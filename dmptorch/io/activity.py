"""Which column of a long table says whether a row is an event, as in a panel or in survival data."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError
from dmptorch.io.cells import codes, flags, key, yes_or_no
from dmptorch.io.dates import moments
from dmptorch.io.roles import bare

NAMES = re.compile(
    "(is|has)?(active|activated|adopt|adopted|adoption|infected|event|case|status|state|positive|result)"
)
_STATES = {"s": 0.0, "susceptible": 0.0} | dict.fromkeys(
    ["e", "i", "r", "exposed", "infected", "infectious", "recovered"], 1.0
)
_VAGUE = re.compile("status|state|result")  # names under which 0 and 1 may mean anything
_COUNT = re.compile("(new|num|n)?(cases|counts?|infections|incidence)")
_PANEL_REPEATS = 0.25  # of the rows, from which a table that repeats its nodes may be a panel
_LONG_SAMPLE = 1000  # rows, all of which may precede the first event of a panel that is sorted by time
_MOST = 0.8  # of the nodes or cascades


def activity(column: pd.Series, place: str) -> np.ndarray:
    """Yes or no, a state such as `I` or `S`, or a count."""

    def parse(cell: object) -> float | None:
        spelled = str(cell).strip().lower()
        return float(spelled) if re.fullmatch(r"[0-9]+(\.0+)?", spelled) else _STATES.get(spelled, yes_or_no(cell))

    return flags(column, place, parse)


def is_flag(column: pd.Series) -> bool:
    try:
        values = activity(column, "")
    except InputError:
        return False
    may_come_later = len(values) > _LONG_SAMPLE and (values == 0).any()
    return bool(np.isin(values[~np.isnan(values)], (0, 1)).all() and ((values == 1).any() or may_come_later))


def marks_events(column: pd.Series, found: Mapping[str, int], sample: pd.DataFrame, where: str) -> bool:
    """Whether the rows with 0 in this flag are no events. Outside a panel they then say when watching ended."""
    rows = _rows(found, sample)
    is_event = activity(column, "") > 0
    others = rows["time"][~is_event].dropna()
    if rows.duplicated(["cascade", "node"]).mean() >= _PANEL_REPEATS or others.empty or not is_event.any():
        return True
    events = rows["time"].where(is_event).groupby(rows["cascade"])
    is_vague = bool(_VAGUE.fullmatch(key(column.name))) and not column.astype(str).str.match("[Ss]").any()
    has_filler = not is_vague and len(others) > 1 and others.nunique() == 1  # such as a time of 0 for every non-case
    if has_filler or not (others < events.transform("max")[others.index]).any():
        return True
    begins_with_event = (events.min() <= rows["time"].groupby(rows["cascade"]).min()).mean() >= _MOST
    if begins_with_event != is_vague:
        return begins_with_event
    raise InputError(
        f"{where}: {column.name!r} may mark the events, or describe them; give --columns active={column.name} "
        "(columns=) if rows with 0 are no events, or active=none if every row is one"
    )


def refuse_panel(found: Mapping[str, int], sample: pd.DataFrame, others: Mapping[int, pd.Series], where: str) -> None:
    """A table with a row for each node at each time, and a column that changes when the node activates."""
    if not others:
        return
    rows = _rows(found, sample)
    is_later = rows.duplicated(["cascade", "node"]).to_numpy()
    if is_later.mean() < _PANEL_REPEATS:
        return
    for column in others.values():
        try:
            values = activity(column, "")
        except InputError:
            continue
        is_zero_at_first = np.mean(values[~is_later] == 0) >= 0.5 and (values[is_later] > 0).any()
        if is_zero_at_first or _COUNT.fullmatch(bare(column.name)):
            raise InputError(
                f"{where} has several rows for a node, and {column.name!r} may say in which it is active, as in a "
                f"panel or a table of counts; give --columns active={column.name} (columns=) if rows with 0 are no "
                "events, or active=none if every row is one"
            )
    pairs = [rows["cascade"], rows["node"]]
    first = rows["time"].groupby(pairs).min().dropna()
    starts_with_others = (first == first.groupby(level=0).transform("min")) & first.groupby(level=0).transform(
        "size"
    ).gt(1)
    if starts_with_others.mean() < _MOST:
        return
    changing = [c for c in others.values() if pd.Series(codes(c)).groupby(pairs).nunique().max() > 1]
    if changing:
        name = min(changing, key=lambda column: codes(column).max()).name
        raise InputError(
            f"{where} has rows for its nodes from the start on, as a panel does, and {name!r} may say in which they "
            f"are active; write it as 1 for active and 0 for not, and give --columns active={name} (columns=), or "
            "give active=none if every row is an event"
        )


def _rows(found: Mapping[str, int], sample: pd.DataFrame) -> pd.DataFrame:
    """Codes of the cascade and the node, and the time. That is NaN throughout if it needs an option to be read."""
    try:
        time, _ = moments(sample.iloc[:, found["time"]], "", None)
    except InputError:
        time = np.full(len(sample), np.nan)
    cascade = codes(sample.iloc[:, found["cascade"]]) if "cascade" in found else 0
    return pd.DataFrame({"cascade": cascade, "node": codes(sample.iloc[:, found["node"]]), "time": time})
